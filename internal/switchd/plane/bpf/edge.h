// What an edge does for a host's own frames (PortLand, section 3.2): they cross the
// fabric under their port's location address, so no other switch learns a MAC.
#pragma once

#include <linux/ipv6.h>

#include "plane.h"

// As plane.Addressing.
struct addressing {
	__u8 range, mask; // of an address's first byte
	__u8 prefix;
	__u8 zero;
	__u16 labelled;
};
TABLE(addressing, ARRAY, __u32, struct addressing, 1, 0);

// The MAC that was last heard on each port.
TABLE(host_macs, ARRAY, __u32, struct mac, PORTS, 0);

struct arp {
	__be16 hardware, protocol;
	__u8 hardware_len, protocol_len;
	__be16 operation;
	struct mac sender;
	__u16 sender_ip[2];
	struct mac target;
};

// RFC 4861, section 4.
enum { ROUTER_SOLICITATION = 133, ROUTER_ADVERTISEMENT, NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT };
enum { OPTION_SOURCE = 1, OPTION_TARGET };

struct nd_option {
	__u8 type, len;
	struct mac mac;
} __attribute__((aligned(4)));

#define ND_OFFSET (ETH_HLEN + sizeof(struct ipv6hdr))
#define ND_OPTIONS 8

static __always_inline bool in_range(const struct mac *m, const struct addressing *a)
{
	return (m->bytes[0] & a->mask) == a->range;
}

static __always_inline bool is_at(const struct mac *m, const struct place *here, __u8 port)
{
	return m->bytes[1] == here->pod && m->bytes[2] == here->position && m->bytes[3] == port;
}

static __always_inline void rewrite_nd(struct __sk_buff *skb, const struct mac *real, const struct mac *located)
{
	struct ipv6hdr *ip = header(skb, ETH_HLEN, sizeof(*ip) + 1);

	if (!ip || ip->nexthdr != IPPROTO_ICMPV6)
		return;

	__u8 type = *(__u8 *)(ip + 1);
	__u32 at = ND_OFFSET + (type == ROUTER_SOLICITATION ? 8 : type == ROUTER_ADVERTISEMENT ? 16 : 24);
	struct nd_option old, new;

	if (type < ROUTER_SOLICITATION || type > NEIGHBOUR_ADVERTISEMENT)
		return;
	for (int i = 0;; i++, at += 8 * old.len) {
		if (i == ND_OPTIONS || bpf_skb_load_bytes(skb, at, &old, sizeof(old)))
			return;
		if ((old.type == OPTION_SOURCE || old.type == OPTION_TARGET) && mac_equal(&old.mac, real))
			break;
	}
	new = (struct nd_option){old.type, old.len, *located};
	bpf_skb_store_bytes(skb, at, &new, sizeof(new), 0);
	bpf_l4_csum_replace(skb, ND_OFFSET + 2, 0, bpf_csum_diff((__be32 *)&old, sizeof(old), (__be32 *)&new, sizeof(new), 0), 0);
}

// Lets a frame of a host into the fabric, and only under that host's location.
static __always_inline int from_host(struct __sk_buff *skb, struct ethernet *eth, __u8 port)
{
	const struct addressing *a = bpf_map_lookup_elem(&addressing, &(__u32){0});
	const struct place *here = own_place();

	if (!a || !here)
		return drop(skb, DROP_KERNEL_REFUSED);
	// Labels count only in an untagged frame, and are for guests.
	if (a->labelled && eth->type == bpf_htons(a->labelled) && !skb->vlan_present)
		return is_a_hosts_own(&eth->src) || is_a_hosts_own(&eth->dst) ? drop(skb, DROP_SOURCE) : NEXT;
	if (!here->pod || !here->position || !a->prefix)
		return drop(skb, DROP_PORT_DISABLED);
	if (likely(in_range(&eth->src, a) && is_at(&eth->src, here, port))) {
		// The agent wrote these addresses, for a guest, which must not reach a host's stack.
		if (is_a_hosts_own(&eth->src) || (!mac_is_group(&eth->dst) && is_a_hosts_own(&eth->dst)))
			return drop(skb, DROP_SOURCE);
		return NEXT;
	}
	if (!mac_is_group(&eth->dst) && !in_range(&eth->dst, a))
		return drop(skb, DROP_NO_ROUTE);
	if (mac_is_group(&eth->src) || !(mac_is_group(&eth->dst) || is_a_hosts_own(&eth->dst)))
		return drop(skb, DROP_SOURCE);
	// An edge wrote this source. The frame has come back in, and would go round for ever.
	if (in_range(&eth->src, a) && is_a_hosts_own(&eth->src))
		return drop(skb, DROP_SOURCE);

	struct mac real = eth->src, located = {{a->prefix, here->pod, here->position, port, HOST_NUMBER >> 8}};
	struct mac *known = bpf_map_lookup_elem(&host_macs, &(__u32){port});

	if (known && !mac_equal(known, &real))
		*known = real;
	eth->src = located;
	if (eth->type == bpf_htons(ETH_P_ARP)) {
		struct arp *arp = header(skb, ETH_HLEN, sizeof(*arp));

		if (arp && mac_equal(&arp->sender, &real))
			arp->sender = located;
	} else if (eth->type == bpf_htons(ETH_P_IPV6)) {
		rewrite_nd(skb, &real, &located);
	}
	return NEXT;
}

// Gives a frame from one host to another the MAC that its receiver knows as its own.
static __always_inline void to_host(struct __sk_buff *skb, __u8 port)
{
	struct ethernet *eth = header(skb, 0, sizeof(*eth));

	if (likely(!eth || !is_a_hosts_own(&eth->src) || !is_a_hosts_own(&eth->dst) || mac_is_group(&eth->dst)))
		return;

	const struct mac *known = bpf_map_lookup_elem(&host_macs, &(__u32){port});

	if (!known)
		return;
	// After a reboot the port has heard nothing. A broadcast gets the host to answer.
	struct mac real = mac_equal(known, &(struct mac){}) ? (struct mac){{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}} : *known;

	eth->dst = real;
	if (eth->type == bpf_htons(ETH_P_ARP)) {
		struct arp *arp = header(skb, ETH_HLEN, sizeof(*arp));

		if (arp && is_a_hosts_own(&arp->target))
			arp->target = real;
	}
}
