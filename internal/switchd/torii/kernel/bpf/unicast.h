// Torii's addresses, and the way of a frame for one host. The Go in ../.. does the same.
#pragma once

#include "plane.h"

#define PREFIXES 64

// As protocol.Level.
enum level { LEVEL_EDGE, LEVEL_AGGREGATION, LEVEL_CORE };

// As torii.Table, which says what each is.
struct torii_table {
	struct port_set hosts, pods, positions;
	__u8 up[PREFIXES], choices[PREFIXES];
	__u8 down[256], below[256];
	__u8 placed, level, pod, position;
	__u32 count;
};
TABLE(torii, ARRAY, __u32, struct torii_table, 1, 0);

struct hlmac {
	__u8 first; // a prefix, and then the bits "local" and "multicast"
	__u8 pod, position, port;
	__be16 number;
};

struct hlmacs {
	struct hlmac to, from;
};

static __always_inline const struct torii_table *own_table(void)
{
	return bpf_map_lookup_elem(&torii, &(__u32){0});
}

static __always_inline bool is_hlmac(const struct hlmac *a)
{
	return (a->first & 3) == 2;
}

static __always_inline __u8 first_byte(__u32 prefix)
{
	return prefix << 2 | 2;
}

// The verifier must see the bound on the very register that indexes.
static __always_inline __u8 entry(const __u8 *array, __u64 index, const __u32 len)
{
	barrier_var(index);
	return array[index % len];
}

#define ENTRY(array, index) entry(array, index, sizeof(array))

static __always_inline bool is_here(const struct torii_table *t, const struct hlmac *a)
{
	return a->pod == t->pod && a->position == t->position;
}

// Spreads the frames that have no flow, such as ARP.
static __always_inline __u32 weight(const struct hlmac *a)
{
	return (__u32)(a->pod << 16 | a->position << 8 | a->port) * 0x9e3779b1 >> 16;
}

static __always_inline __u8 choose_prefix(const struct torii_table *t, __u32 hash)
{
	return ENTRY(t->choices, t->count ? hash % t->count : 0);
}

// Counts the prefixes, from one on, before the first that leads up by another port
// than one; PREFIXES if none does. It is global, so that the verifier walks it only once.
__noinline __attribute__((weak)) __u32 prefixes_to_skip(__u32 prefix, __u32 except)
{
	const struct torii_table *t = own_table();

	for (__u32 i = 0; t && i < PREFIXES; i++) {
		__u8 port = ENTRY(t->up, prefix + i);

		if (port && port != except)
			return i;
	}
	return PREFIXES;
}

// Turns the source's prefix on by some steps, unless that reaches the one with which the frame set out.
static __always_inline bool turn(struct hlmacs *a, __u32 steps)
{
	__u32 turned = (__u8)(a->from.first - a->to.first) >> 2;

	a->from.first += steps << 2;
	return turned + steps < PREFIXES;
}

static __always_inline __u8 way_up(const struct torii_table *t, const struct hlmacs *a)
{
	return ENTRY(t->up, a->from.first >> 2);
}

static __always_inline __u8 down_or_back(const struct torii_table *t, __u8 in, struct hlmacs *a, __u8 number)
{
	return ENTRY(t->down, number) ?: turn(a, 1) ? in : 0;
}

// Returns the port for a unicast frame, or 0. A switch that can't go on turns the source's
// prefix to the next, and the frame goes back toward its source until it meets that tree.
static __always_inline __u8 route_hlmacs(const struct torii_table *t, __u8 in, struct hlmacs *a)
{
	__u8 up = way_up(t, a);

	if (t->level == LEVEL_EDGE) {
		if (is_here(t, &a->to))
			return a->to.port != in && set_has(&t->hosts, a->to.port) ? a->to.port : 0;
		if (!is_here(t, &a->from))
			return 0;
		if (likely(up && up != in))
			return up;
		return turn(a, 1 + prefixes_to_skip((a->from.first >> 2) + 1, 0)) ? way_up(t, a) : 0;
	}
	if (t->level == LEVEL_AGGREGATION) {
		if (a->to.pod == t->pod)
			return down_or_back(t, in, a, a->to.position);

		bool blocked = up == in || (!up && ENTRY(t->below, in));

		if (a->from.pod != t->pod || (blocked && !turn(a, 1)))
			return 0;
		return way_up(t, a) ?: ENTRY(t->down, a->from.position);
	}
	if (ENTRY(t->below, in) == a->from.pod)
		return down_or_back(t, in, a, a->to.pod);
	return ENTRY(t->down, a->from.pod);
}

static __always_inline int forward_unicast(struct __sk_buff *skb, const struct torii_table *t, struct hlmacs *a,
					   struct hlmacs *written)
{
	__u8 in = arrival(skb);
	bool own = a->from.number == bpf_htons(HOST_NUMBER);

	if (unlikely(own) && set_has(&t->hosts, in))
		a->from.first = a->to.first = first_byte(choose_prefix(t, flow_hash(skb) + weight(&a->from) + weight(&a->to)));

	__u8 out = route_hlmacs(t, in, a);

	if (unlikely(!out))
		return drop(skb, DROP_NO_ROUTE);
	if (unlikely(own) && set_has(&t->hosts, out))
		a->from.first = a->to.first = first_byte(0);
	written->from.first = a->from.first;
	written->to.first = a->to.first;
	return send(skb, out);
}
