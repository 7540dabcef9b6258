// The way between a guest and the world, through the host's stack. The stack
// never sees a tenant's address, only a public one, or one that stands for it
// on this host alone, and which the host masquerades; see the outside package.
#pragma once

#include "firewall.h"
#include "mtu.h"
#include "rewrite.h"
#include "shape.h"

// Reports whether a packet could enter a tunnel, or go elsewhere than its destination says.
static __always_inline bool is_devious(const struct frame *f, const struct settings *host)
{
	__u32 plain = ETH_HLEN + sizeof(struct iphdr);

	if (!is_ip4(f))
		plain = ETH_HLEN + sizeof(struct ipv6hdr) + (f->fragment && !f->later_fragment ? sizeof(struct extension) : 0);
	return f->upper != plain || f->proto == IPPROTO_IPIP || (f->proto == IPPROTO_UDP && f->dst_port == host->cluster_port);
}

// Reports whether the host would tell a packet's connections apart by more than the quota does.
static __always_inline bool evades_quota(const struct frame *f)
{
	if (is_icmp(f) && !is_icmp_error(f))
		return (__u16)f->first_word != (is_ip4(f) ? ICMP_ECHO : ICMPV6_ECHO_REQUEST); // and code 0
	return f->proto == IPPROTO_GRE || f->proto == IPPROTO_UDPLITE || f->proto == IPPROTO_DCCP;
}

// Finds a packet's way out: the address that it is to have, and its passage through the firewall.
static __always_inline int find_exit(struct __sk_buff *skb, const struct port *port, const struct frame *f,
				     struct ip *address, __u8 *passage)
{
	struct settings *host = host_settings();

	if (!host)
		return CONSUMED;

	struct mapping *found = mapping_of(port, &f->src), m = {};

	if (found)
		m = *found;
	barrier();
	if (m.slot != port->slot || ip_is_unspecified(&m.outside) || !host->outside_device) {
		int verdict = miss(skb, port->slot, past_asking(port, f), true, DROP_NO_ROUTE);

		return verdict == NEXT ? refuse(skb, port->slot, ERRAND_NO_ROUTE, DROP_NO_ROUTE) : verdict;
	}

	struct prefix key = prefix_of((struct set){}, &f->dst);
	bool barred = bpf_map_lookup_elem(&forbidden, &key);

	// A public address may answer whoever has called it.
	if (is_devious(f, host) || (!m.public && (barred || evades_quota(f))))
		return refuse(skb, port->slot, ERRAND_FORBIDDEN, DROP_FORBIDDEN);
	*address = m.outside;
	*passage = OUTSIDE | (m.public ? 0 : MASQUERADED) | (barred ? REPLY_ONLY : 0);
	return NEXT;
}

// Hands a packet to the host's stack, on a device that has the gateway's MAC.
static __always_inline int leave(struct __sk_buff *skb, const struct port *port, struct frame *f, const struct ip *address)
{
	struct settings *host = host_settings();

	if (!host || !set_ttl(skb, f, f->ttl - 1) || !translate(skb, f, true, address))
		return drop(skb, port->slot, DROP_KERNEL_REFUSED);
	return bpf_redirect(host->outside_device, BPF_F_INGRESS);
}

// Takes a packet from the host's stack to its guest.
static __always_inline int enter(struct __sk_buff *skb)
{
	struct frame f = {};

	if (!parse_again(skb, &f) || !is_ip(&f) || ip_is_multicast(&f.dst))
		return CONSUMED; // what the host's stack says on any new device

	struct mapping *found = bpf_map_lookup_elem(&entrances, &f.dst), m = {};

	if (found)
		m = *found;
	barrier();

	struct port *port = m.vni && ip_equal(&m.outside, &f.dst) ? port_in(m.slot, m.vni) : NULL;

	if (!port)
		return drop(skb, UPLINK_SLOT, DROP_NOT_HERE);
	if (f.malformed)
		return drop(skb, port->slot, DROP_MALFORMED);
	// Its groups would take such a source for one of its neighbours.
	if (m.public && !is_icmp_error(&f) && (way_to(port, &f.src).kind == WAY_CONNECTED || ip_is_link_local(&f.src)))
		return drop(skb, port->slot, DROP_SOURCE_IP);
	f.eth.dst = port->mac;
	f.eth.src = GATEWAY_MAC;
	if (!set_macs(skb, &f) || !translate(skb, &f, false, &m.inside))
		return drop(skb, port->slot, DROP_KERNEL_REFUSED);

	int verdict = guard(skb, port, &f, INWARD | OUTSIDE | (m.public ? 0 : REPLY_ONLY));

	if (verdict != NEXT)
		return verdict;
	if (f.tcp_flags & TCP_SYN)
		clamp_mss(skb, &f, port->mtu);
	return port->flags & PORT_LIMITED_IN ? enqueue(skb, port, true) : hand(skb, port);
}
