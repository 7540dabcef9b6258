// Forwards by PMAC: up by the flow's hash, and then only down (PortLand, section
// 3.5). portland.Table.Forward is the same in Go.

#include "plane.h"

// The first byte of a PMAC, and the first two of a tree's address; see package lmac.
#define PMAC 0x7e
#define TREE 0x7f00

#define BROADCAST 0
#define AGGREGATION 1

// The loader sets the size. A trie takes no memory for entries that it doesn't have.
#define TRIE(name, key_type, value_type) TABLE(name, LPM_TRIE, key_type, value_type, 1, BPF_F_NO_PREALLOC)

struct destination {
	__u32 bits;
	__u8 pod, position;
	__u16 zero;
};

struct route {
	struct port_set down, up;
};
TRIE(routes, struct destination, struct route);

struct source {
	__u32 bits;
	__u8 tree[4];
	__u8 pod, position;
	__u16 zero;
};

struct branch {
	struct port_set ports;
	__u64 from;
};
TRIE(trees, struct source, struct branch);

static __always_inline bool is_own(const struct place *here, __u8 pod, __u8 position)
{
	return !here->level && pod == here->pod && position == here->position;
}

static __always_inline bool is_on(__u8 number, enum side side)
{
	const struct port *port = port_at(number);

	return port && port->side == side;
}

static __always_inline int route(struct __sk_buff *skb, const struct place *here, const struct mac *dst)
{
	struct destination to = {16, dst->bytes[1], dst->bytes[2]};
	__u8 in = arrival(skb), out = dst->bytes[3];

	if (is_own(here, to.pod, to.position))
		return out != in && is_on(out, SIDE_HOST) ? send(skb, out) : drop(skb, DROP_NO_ROUTE);

	const struct route *r = bpf_map_lookup_elem(&routes, &to);

	if (!r)
		return drop(skb, DROP_NO_ROUTE);

	// With the same bits at both levels, most cores would get no flow.
	__u32 hash = flow_hash(skb) >> (here->level == AGGREGATION ? 16 : 0);
	struct port_set down;

#pragma unroll
	for (int i = 0; i < PORTS / 64; i++)
		down.words[i] = r->down.words[i] & ~((__u64)(in / 64 == i) << in % 64);
	if ((out = pick(&down, hash)))
		return send(skb, out);
	return is_on(in, SIDE_UP) ? drop(skb, DROP_WRONG_WAY) : send(skb, pick(&r->up, hash));
}

static __always_inline int replicate(struct __sk_buff *skb, const struct place *here, const struct ethernet *eth)
{
	struct source from = {48, {BROADCAST}, eth->src.bytes[1], eth->src.bytes[2]};
	__u16 number = eth->src.bytes[4] << 8 | eth->src.bytes[5];
	__u8 in = arrival(skb);

	if (number != HOST_NUMBER) {
		// Any other number is a guest's, whose frame has no envelope to keep it in its network.
		if (number || (eth->dst.bytes[0] << 8 | eth->dst.bytes[1]) != TREE)
			return drop(skb, DROP_NO_GROUP);
		__builtin_memcpy(from.tree, &eth->dst.bytes[2], sizeof(from.tree));
	}

	const struct branch *b = bpf_map_lookup_elem(&trees, &from);

	if (!b)
		return drop(skb, DROP_NO_GROUP);

	struct port_set to = b->ports;

	if (is_on(in, SIDE_UP)) {
		// While a tree moves, both the old one and the new may bring a frame.
		if (in != b->from || is_own(here, from.pod, from.position))
			return drop(skb, DROP_WRONG_WAY);
#pragma unroll
		for (int i = 0; i < PORTS / 64; i++)
			to.words[i] &= ~here->up.words[i];
	}
	copy_to(skb, &to, in);
	return CONSUMED;
}

SEC("tc")
int forward(struct __sk_buff *skb)
{
	const struct place *here = own_place();
	const struct ethernet *eth = header(skb, 0, sizeof(*eth));

	if (!here || !eth)
		return drop(skb, DROP_MALFORMED);
	if (unlikely(mac_is_group(&eth->dst)))
		return replicate(skb, here, eth);
	return eth->dst.bytes[0] == PMAC ? route(skb, here, &eth->dst) : drop(skb, DROP_NO_ROUTE);
}
