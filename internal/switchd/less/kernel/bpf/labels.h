// Reads and writes what stands between a frame's EtherType and its IPv4 header:
// labels of three ports each (section IV-B), and then alternatives (section V-A).
#pragma once

#include "plane.h"

#define LABEL_HOPS 3
#define LABEL_BOTTOM 0x80
#define MOST_LABELS 3 // for the longest detour
#define MOST_ALTERNATIVES 3
#define IPV4_LEN 20

struct label {
	__u8 ports[LABEL_HOPS];
	__u8 ttl; // how many of them there are, and LABEL_BOTTOM
};

struct pair {
	struct mac dst, src;
};

struct shim {
	struct label top;
	__u32 labels, alternatives; // how many
};

static __always_inline __u32 label_at(__u32 n)
{
	return ETH_HLEN + n * sizeof(struct label);
}

static __always_inline __u32 alternative_at(const struct shim *s, __u32 n)
{
	return label_at(s->labels) + n * sizeof(struct pair);
}

static __always_inline bool read_shim(struct __sk_buff *skb, struct shim *s)
{
	struct label label = {};

	for (s->labels = 0; !(label.ttl & LABEL_BOTTOM); s->labels++) {
		if (s->labels == MOST_LABELS || bpf_skb_load_bytes(skb, label_at(s->labels), &label, sizeof(label)))
			return false;
		if (!s->labels)
			s->top = label;
	}
	for (s->alternatives = 0; s->alternatives < MOST_ALTERNATIVES; s->alternatives++) {
		__u8 first;

		// An LMAC starts as a local unicast MAC does, and an IPv4 header doesn't.
		if (bpf_skb_load_bytes(skb, alternative_at(s, s->alternatives), &first, 1) || (first & 3) != 2)
			break;
	}

	__u8 hops = s->top.ttl & ~LABEL_BOTTOM;

	return hops >= 1 && hops <= LABEL_HOPS && skb->len >= alternative_at(s, s->alternatives) + IPV4_LEN;
}

static __always_inline bool set_type(struct __sk_buff *skb, __u16 type)
{
	return !bpf_skb_store_bytes(skb, offsetof(struct ethernet, type), &(__be16){bpf_htons(type)}, sizeof(__be16), 0);
}

// Takes out the bytes that follow the Ethernet header, and leaves the frame of type IPv4.
//
// The helper shortens only what the kernel takes for IP, and the kernel looks at
// the type again only when it takes a VLAN tag out. The first tag is never put in.
static __noinline bool cut(struct __sk_buff *skb, __s32 len)
{
	const __be16 vlan = bpf_htons(ETH_P_8021Q);

	return set_type(skb, ETH_P_IP) && !bpf_skb_vlan_push(skb, vlan, 0) && !bpf_skb_vlan_push(skb, vlan, 0) &&
	       !bpf_skb_vlan_pop(skb) && !bpf_skb_vlan_pop(skb) && !bpf_skb_adjust_room(skb, -len, BPF_ADJ_ROOM_MAC, 0);
}

// Leaves plain IPv4.
static __always_inline bool drop_shim(struct __sk_buff *skb, const struct shim *s)
{
	return cut(skb, alternative_at(s, s->alternatives) - ETH_HLEN);
}

static __always_inline bool is_last_hop(const struct shim *s)
{
	return s->top.ttl == (LABEL_BOTTOM | 1);
}

// Takes the first port off a frame's route, by Table I.
static __always_inline bool pop(struct __sk_buff *skb, const struct shim *s)
{
	if (is_last_hop(s)) // Last Hop
		return drop_shim(skb, s);
	if (s->top.ttl == 1) // Last Port
		return cut(skb, sizeof(struct label)) && set_type(skb, ETH_P_MPLS_UC);

	// Last LSP, Top LSP
	struct label shifted = {{s->top.ports[1], s->top.ports[2]}, s->top.ttl - 1};

	return !bpf_skb_store_bytes(skb, label_at(0), &shifted, sizeof(shifted), 0);
}

// Reports whether a port works, and leads where a hop must: the last to a host, and any other to a switch.
static __always_inline bool takes(__u8 number, bool last)
{
	const struct port *port = port_at(number);

	return port && port->alive && (last ? port->side == SIDE_HOST : port->side == SIDE_UP || port->side == SIDE_DOWN);
}
