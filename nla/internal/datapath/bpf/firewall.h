// Lets through a port's connections, and the new ones that its security groups allow.
#pragma once

#include "connection.h"
#include "partial.h"
#include "rules.h"
#include "serve.h"

// How a packet comes to the firewall.
enum passage {
	OUTWARD = 0,
	INWARD = 1,
	OUTSIDE = 2, // through the host's stack
	MASQUERADED = 4,
	REPLY_ONLY = 8, // it may open nothing
};

// In place of an echo's remote port: who asks.
enum { PING_OUT = 1, PING_IN = 2 };

#define FIRST_EPHEMERAL_PORT 32768

// Reports whether a frame is one without which the link doesn't work.
static __always_inline bool keeps_link(const struct frame *f, bool inward)
{
	if (f->fragment)
		return false;
	if (is_membership(f))
		return f->ttl == 1 && ip_is_multicast(&f->dst);
	if (is_icmp6(f))
		return f->ttl == 255 && f->icmp_type >= ND_ROUTER_SOLICITATION && f->icmp_type <= ND_REDIRECT;
	return inward ? is_dhcp_answer(f) : is_dhcp_question(f) && mac_is_group(&f->eth.dst);
}

// Fills in a flow's ports, from the first bytes of an upper header that travels inward or outward.
static __always_inline void set_ports(struct flow *flow, __u32 first_word, __u16 echo_id, bool inward)
{
	bool v4 = ip_is_mapped(&flow->local);
	__be16 src = first_word, dst = first_word >> 16;
	__u8 type = first_word;

	if (likely(has_ports(flow->proto))) {
		flow->local_port = inward ? dst : src;
		flow->remote_port = inward ? src : dst;
	} else if (flow->proto == (v4 ? IPPROTO_ICMP : IPPROTO_ICMPV6)) {
		bool asks = type == (v4 ? ICMP_ECHO : ICMPV6_ECHO_REQUEST);

		if (asks || type == (v4 ? ICMP_ECHO_REPLY : ICMPV6_ECHO_REPLY)) {
			flow->local_port = echo_id;
			flow->remote_port = asks == inward ? PING_IN : PING_OUT;
		}
	}
}

// Reports whether a port's groups allow a connection.
static __always_inline bool permits(const struct port *port, const struct flow *flow, bool inbound)
{
	return allows(inbound ? &port->policy.ingress : &port->policy.egress, &flow->remote, flow->proto,
		      bpf_ntohs(inbound ? flow->local_port : flow->remote_port));
}

// The same, for one that is open. It asks again whenever the rules have changed. A
// connection that they now forbid stays in the table, or its guest could open it anew by going on.
static __always_inline bool still_permits(const struct port *port, const struct flow *flow, struct connection *c)
{
	__u32 revision = port->policy.revision;

	if (likely(c->revision == revision))
		return true;
	if (!permits(port, flow, c->flags & CONNECTION_INBOUND))
		return false;
	c->revision = revision;
	return true;
}

// Fills in the flow of the packet that an ICMP error quotes. The function is
// global, so that the verifier walks it only once.
__noinline bool read_quote(struct __sk_buff *skb, const struct frame *f, bool inward, struct flow *flow)
{
	if (!f || !flow)
		return false;

	struct ip *src = &flow->local, *dst = &flow->remote;
	__u32 upper[2], at = f->payload;

	if (is_ip4(f)) {
		struct iphdr ip;

		if (bpf_skb_load_bytes(skb, at, &ip, sizeof(ip)) || ip.frag_off & bpf_htons(IP_OFFSET_BITS))
			return false;
		ip_map4(src, inward ? ip.saddr : ip.daddr);
		ip_map4(dst, inward ? ip.daddr : ip.saddr);
		flow->proto = ip.protocol;
		at += ip.ihl * 4;
	} else {
		const __u32 from = offsetof(struct ipv6hdr, saddr), to = offsetof(struct ipv6hdr, daddr);

		if (bpf_skb_load_bytes(skb, at + offsetof(struct ipv6hdr, nexthdr), &flow->proto, 1) ||
		    bpf_skb_load_bytes(skb, at + (inward ? from : to), src, sizeof(*src)) ||
		    bpf_skb_load_bytes(skb, at + (inward ? to : from), dst, sizeof(*dst)))
			return false;
		at += sizeof(struct ipv6hdr);
		if (flow->proto == IPPROTO_FRAGMENT) {
			if (bpf_skb_load_bytes(skb, at, &flow->proto, 1))
				return false;
			at += sizeof(struct extension);
		}
	}
	// An error goes to the packet's sender, or it would be a way to anyone.
	if (bpf_skb_load_bytes(skb, at, upper, sizeof(upper)) || !ip_equal(&flow->local, inward ? &f->dst : &f->src) ||
	    (!inward && !ip_equal(&flow->remote, &f->dst)))
		return false;
	set_ports(flow, upper[0], upper[1], !inward);
	return true;
}

// Reports whether an ICMP error is about one of the port's connections. It spoils the flow.
static __always_inline bool is_related(struct __sk_buff *skb, const struct port *port, const struct frame *f,
				       bool inward, struct flow *flow)
{
	struct connection *c = read_quote(skb, f, inward, flow) ? connection_of(flow) : NULL;

	return c && !has_expired(c) && still_permits(port, flow, c);
}

static __always_inline bool is_syn(const struct frame *f)
{
	return (f->tcp_flags & (TCP_SYN | TCP_ACK)) == TCP_SYN;
}

// Decides about a packet that belongs to no connection.
static __noinline enum drop_reason open_connection(const struct port *port, const struct frame *f,
						   const struct flow *flow, enum passage passage)
{
	if (passage & REPLY_ONLY)
		return DROP_NO_CONNECTION;

	bool inward = passage & INWARD, inbound = inward;

	// A guest's word that a connection is older than its groups doesn't make it the opener.
	if (!inward && flow->proto == IPPROTO_TCP && !is_syn(f) && !(passage & MASQUERADED)) {
		__u16 local = bpf_ntohs(flow->local_port);

		inbound = local < FIRST_EPHEMERAL_PORT && local < bpf_ntohs(flow->remote_port);
		if (inbound && !permits(port, flow, false))
			return DROP_SECURITY_GROUP;
	}

	struct connection c = {
		.revision = port->policy.revision,
		.moment = moment() - 1,
		.flags = (inbound ? CONNECTION_INBOUND : 0) | (passage & MASQUERADED ? CONNECTION_NAT : 0),
		.slot = port->slot,
	};

	if (!permits(port, flow, inbound))
		return DROP_SECURITY_GROUP;
	// Nothing answers a group's packets as that group, nor an answer.
	if (mac_is_group(&f->eth.dst) || (is_icmp(f) && flow->remote_port != (inward ? PING_IN : PING_OUT) && !(passage & MASQUERADED)))
		return DROP_NONE;
	advance(&c, f, inward);

	struct connection *old = bpf_map_lookup_elem(&connections, flow);

	if (old) {
		if (c.flags & ~old->flags & CONNECTION_NAT && !has_room(port, &c))
			return DROP_CONNECTION_LIMIT;
		c.flags |= old->flags & CONNECTION_NAT; // the host may still have its entry
		charge(old, -1);
		*old = c;
		charge(&c, +1);
		return DROP_NONE;
	}
	// A flood from others must not use the quota up.
	if (inbound && is_crowded(port)) {
		sweep_if_overdue(seconds());
		return bpf_map_update_elem(&overflow, flow, &c, BPF_ANY) ? DROP_CONNECTION_LIMIT : DROP_NONE;
	}
	return remember(port, flow, &c);
}

// Reports whether a packet begins a connection anew, between the ports of one that is known.
static __always_inline bool reopens(const struct connection *c, const struct frame *f, enum passage passage)
{
	if (passage & MASQUERADED && !(c->flags & CONNECTION_NAT))
		return true;
	return is_syn(f) && ((passage & INWARD) != (c->flags & CONNECTION_INBOUND) || is_closed(c->flags));
}

static __always_inline enum drop_reason check_flow(const struct port *port, const struct frame *f,
						   const struct flow *flow, enum passage passage)
{
	struct connection *c = connection_of(flow);
	bool inward = passage & INWARD;

	if (unlikely(!c || has_expired(c) || reopens(c, f, passage)))
		return open_connection(port, f, flow, passage);
	if (unlikely(passage & REPLY_ONLY && inward == (c->flags & CONNECTION_INBOUND)))
		return DROP_NO_CONNECTION;
	trace(EVENT_CONNECTION, c->flags, 0);
	if (!still_permits(port, flow, c))
		return DROP_SECURITY_GROUP;
	advance(c, f, inward);
	return DROP_NONE;
}

// The function is global, so that the verifier walks it only once.
__noinline enum drop_reason filter(struct __sk_buff *skb, const struct port *port, const struct frame *f,
				   enum passage passage)
{
	if (!port || !f || f->malformed)
		return DROP_MALFORMED;

	bool inward = passage & INWARD;

	trace(EVENT_FILTER, port->slot, inward);
	if (unlikely(!is_ip(f))) {
		bool open = !inward && !(port->policy.egress.words[0] | port->policy.egress.words[1]);

		return open || f->eth.type == bpf_htons(ETH_P_ARP) ? DROP_NONE : DROP_SECURITY_GROUP;
	}
	if (unlikely(f->proto != IPPROTO_TCP && !(passage & OUTSIDE) && keeps_link(f, inward))) {
		trace(EVENT_EXEMPT, 0, 0);
		return DROP_NONE;
	}

	struct flow flow = {.vni = port->vni, .mac = port->mac};
	enum drop_reason reason = DROP_NONE;

	if (unlikely(is_icmp_error(f))) {
		if (is_related(skb, port, f, inward, &flow)) {
			trace(EVENT_RELATED, 0, 0);
			return DROP_NONE;
		}
		// The host would take one for news of another guest's connection.
		if (passage & OUTSIDE)
			return DROP_NO_CONNECTION;
		flow.local_port = flow.remote_port = 0;
	}
	flow.local = inward ? f->dst : f->src;
	flow.remote = inward ? f->src : f->dst;
	if (likely(!f->later_fragment)) {
		flow.proto = f->proto;
		set_ports(&flow, f->first_word, f->echo_id, inward);
		reason = check_flow(port, f, &flow, passage);
	}
	if (likely(!f->fragment) || reason)
		return reason;

	// Later fragments have no ports, and share the fate of the first.
	__u32 now = seconds();

	flow.proto = inward;
	flow.local_port = f->fragment_id;
	flow.remote_port = f->fragment_id >> 16;
	if (!f->later_fragment)
		return bpf_map_update_elem(&fragments, &flow, &now, BPF_ANY) ? DROP_KERNEL_REFUSED : DROP_NONE;

	__u32 *first = bpf_map_lookup_elem(&fragments, &flow);

	if (first && now - *first <= FRAGMENT_LIFETIME)
		return DROP_NONE;
	// One that has overtaken the first passes if any packet would.
	flow.proto = flow.local_port = flow.remote_port = 0;
	return !(passage & REPLY_ONLY) && permits(port, &flow, inward) ? DROP_NONE : DROP_NO_CONNECTION;
}

// Applies a port's security groups, and tracks what passes through the host's stack even without any.
static __always_inline int guard(struct __sk_buff *skb, const struct port *port, const struct frame *f,
				 enum passage passage)
{
	enum drop_reason reason = port->flags & PORT_FILTERED || passage & OUTSIDE ? filter(skb, port, f, passage) : DROP_NONE;

	if (likely(!reason))
		return NEXT;
	if (passage & REPLY_ONLY && !(passage & INWARD))
		return refuse(skb, port->slot, ERRAND_FORBIDDEN, DROP_FORBIDDEN);
	if (port->flags & PORT_CURIOUS && (reason == DROP_SECURITY_GROUP || reason == DROP_NO_CONNECTION) &&
	    !(passage & OUTSIDE) && !f->replayed && is_ip(f) && is_stranger(port, passage & INWARD ? &f->src : &f->dst))
		return punt(skb, port->slot, passage & INWARD ? ERRAND_STRANGER : ERRAND_MISS);
	return drop(skb, port->slot, reason);
}
