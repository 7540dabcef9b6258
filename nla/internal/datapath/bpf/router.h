// Routes what a guest sends to its gateway, straight into the next network (RFC 1812).
#pragma once

#include "outside.h"

#define GATEWAY_TTL 64
#define NEIGHBOUR_RETRY 3
#define NEIGHBOUR_TRIES 3

// Answers a ping, so that the gateway is there while the agent isn't. The rest is for the agent.
static __noinline int meet_gateway(struct __sk_buff *skb, const struct port *port, struct frame *f)
{
	bool v4 = is_ip4(f);

	if (!is_icmp(f) || f->icmp_type != (v4 ? ICMP_ECHO : ICMPV6_ECHO_REQUEST) || f->fragment)
		return punt(skb, port->slot, ERRAND_SERVE);

	__u8 type = v4 ? ICMP_ECHO_REPLY : ICMPV6_ECHO_REPLY;

	f->eth.dst = f->eth.src;
	f->eth.src = GATEWAY_MAC;
	// Two addresses that change places leave every checksum as it is.
	if (!put_address(skb, v4, ETH_HLEN, true, &f->dst, 0) || !put_address(skb, v4, ETH_HLEN, false, &f->src, 0) ||
	    bpf_skb_store_bytes(skb, f->upper, &type, sizeof(type), 0) ||
	    bpf_l4_csum_replace(skb, f->upper + ICMP_CHECKSUM, f->icmp_type, type, sizeof(__u16)) ||
	    !set_ttl(skb, f, GATEWAY_TTL) || !set_macs(skb, f))
		return drop(skb, port->slot, DROP_KERNEL_REFUSED);
	return hand(skb, port);
}

enum hop {
	HOP_KNOWN,
	HOP_NOBODY,
	HOP_UNHEARD,
	HOP_UNPLACED, // it was overheard, from a MAC that only the directory may know
};

// Finds the MAC of a next hop. One that is only overheard is asked for again from time to time.
static __always_inline enum hop find_hop(struct __sk_buff *skb, const struct port *port, const struct ip_key *hop,
					 bool open, struct mac *mac)
{
	struct owner *owner = bpf_map_lookup_elem(&owners, hop);

	if (likely(owner && owner->reply == REPLY_WEFT)) {
		*mac = owner->mac;
		return HOP_KNOWN;
	}
	if (owner ? owner->reply != REPLY_SHARED : !open)
		return HOP_NOBODY;

	struct neighbour *n = bpf_map_lookup_elem(&neighbours, hop);
	__u32 now = seconds();

	if (!n)
		return HOP_UNHEARD;
	*mac = n->mac;
	if (now >= n->due) {
		if (n->unanswered >= NEIGHBOUR_TRIES) {
			bpf_map_delete_elem(&neighbours, hop);
			return HOP_UNHEARD;
		}
		n->due = now + NEIGHBOUR_RETRY;
		n->unanswered += !ask_agent(skb, port->slot, ERRAND_STALE);
	}
	return port->flags & PORT_PARTIAL && !is_placed(hop->vni, mac) ? HOP_UNPLACED : HOP_KNOWN;
}

// Where a router sends a packet. It is found before the firewall, and taken after it.
struct course {
	__u8 passage;
	__u8 hop;
	union {
		struct ip outside; // the packet's new source
		struct {
			__u32 vni;
			struct mac mac;
			__u16 mtu;
			bool open;
		};
	};
};

// The function is global, so that the verifier walks it only once.
__noinline int find_course(struct __sk_buff *skb, const struct port *port, struct frame *f, struct course *course)
{
	if (!port || !f || !course)
		return CONSUMED;
	if (!is_ip(f) || f->malformed || f->tag.type)
		return drop(skb, port->slot, DROP_MALFORMED);

	struct way way = way_to(port, &f->dst);

	trace(EVENT_WAY, way.kind, way.vni);
	if (unlikely(way.kind == WAY_GATEWAY))
		return meet_gateway(skb, port, f);
	if (unlikely(ip_is_link_local(&f->src) || ip_is_unspecified(&f->src) || ip_is_multicast(&f->dst)))
		return refuse(skb, port->slot, ERRAND_NO_ROUTE, DROP_NO_ROUTE);
	if (likely(way.kind != WAY_OUT && !ip_is_link_local(&f->dst))) {
		struct ip_key next = {.vni = way.vni, .ip = way.kind == WAY_VIA ? way.via : f->dst};

		*course = (struct course){.vni = way.vni, .mtu = way.mtu, .open = way.open};
		course->hop = find_hop(skb, port, &next, way.open, &course->mac);
		// The appliance that a route points at has the way outside for that route.
		if (likely(way.kind != WAY_VIA || way.vni != port->vni || !mac_equal(&course->mac, &f->eth.src)))
			return NEXT;
	}
	return find_exit(skb, port, f, &course->outside, &course->passage);
}

// Makes the frame one of the next network, or returns its verdict. The function
// is global, so that the verifier walks it only once.
__noinline int take_course(struct __sk_buff *skb, const struct port *port, struct frame *f, const struct course *course)
{
	if (!port || !f || !course)
		return CONSUMED;
	if (unlikely(f->ttl <= 1))
		return refuse(skb, port->slot, ERRAND_EXPIRED, DROP_TTL_EXCEEDED);
	if (course->passage & OUTSIDE)
		return leave(skb, port, f, &course->outside);

	int verdict = unlikely(course->mtu < port->mtu) ? fit_mtu(skb, port, f, course->mtu) : NEXT;

	if (verdict != NEXT)
		return verdict;
	if (unlikely(course->hop != HOP_KNOWN)) {
		// What a real segment sends into a large network needs the directory too.
		bool asked = port->flags & PORT_PARTIAL ? f->replayed : past_asking(port, f);

		verdict = miss(skb, port->slot, asked, true, DROP_UNKNOWN_ADDRESS);
		if (verdict != NEXT)
			return verdict;
		if (course->hop == HOP_UNHEARD)
			return punt(skb, port->slot, ERRAND_NO_NEIGHBOUR);
		if (course->hop == HOP_NOBODY)
			return refuse(skb, port->slot, ERRAND_NO_NEIGHBOUR, DROP_UNKNOWN_ADDRESS);
	}

	f->eth.dst = course->mac;
	f->eth.src = GATEWAY_MAC;
	f->label.vni = course->vni;
	f->label.ttl = TTL; // it is the gateway's frame now, even if it came from a real segment
	f->open = course->open;
	f->routed = true;
	return set_ttl(skb, f, f->ttl - 1) && set_macs(skb, f) ? NEXT : drop(skb, port->slot, DROP_KERNEL_REFUSED);
}

// Takes a frame through its port's firewall, and through its router if it is for that.
static __always_inline int guard_and_route(struct __sk_buff *skb, const struct port *port, struct frame *f)
{
	if (!mac_equal(&f->eth.dst, &GATEWAY_MAC) || !port->router)
		return guard(skb, port, f, OUTWARD);

	struct course course = {};
	int verdict = find_course(skb, port, f, &course);

	if (verdict == NEXT)
		verdict = guard(skb, port, f, course.passage);
	return verdict == NEXT ? take_course(skb, port, f, &course) : verdict;
}
