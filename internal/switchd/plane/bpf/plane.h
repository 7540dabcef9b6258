// What a mode's program is given: the switch's place and ports, and the ends that
// a frame can come to. The program is named forward, and plane.c calls it.
#pragma once

#include "base.h"

// Ports are numbered from 1, in a byte.
#define PORTS 256

// The last two bytes of the location address of a host itself. No guest's port has that number.
#define HOST_NUMBER 0x8000

static __always_inline bool is_a_hosts_own(const struct mac *m)
{
	return ((const __be16 *)m)[2] == bpf_htons(HOST_NUMBER);
}

// As protocol.Side.
enum side { SIDE_UNDECIDED, SIDE_HOST, SIDE_DOWN, SIDE_UP, SIDE_MISWIRED };

struct port {
	__u32 ifindex;
	__u8 side;
	__u8 alive;
	__u16 zero;
};
TABLE(ports, ARRAY, __u32, struct port, PORTS, 0);

struct port_set {
	__u64 words[PORTS / 64];
};

struct place {
	struct port_set hosts, down, up, alive;
	__s8 level;
	__u8 root, pod, position;
	__u32 last_port;
};
TABLE(place, ARRAY, __u32, struct place, 1, 0);

enum drop_reason {
	DROP_MALFORMED,
	DROP_NO_MODE,
	DROP_PORT_DISABLED,
	DROP_LINK_LOCAL,
	DROP_PROTOCOL_LIMIT,
	DROP_SOURCE,
	DROP_NO_ROUTE,
	DROP_DEAD_PORT,
	DROP_WRONG_WAY,
	DROP_NO_GROUP,
	DROP_KERNEL_REFUSED,
	DROP_REASONS,
};

// By the port that the frames came in by.
struct drop_counts {
	__u64 by_reason[DROP_REASONS];
};
TABLE(drops, ARRAY, __u32, struct drop_counts, PORTS, 0);

// Returns the number of the port that the frame came in by.
static __always_inline __u8 arrival(const struct __sk_buff *skb)
{
	__u32 number;

	// Left to itself, clang keeps a pointer to the field, which the verifier refuses.
	asm volatile("%0 = *(u32 *)(%1 + %2)" : "=r"(number) : "r"(skb), "i"(offsetof(struct __sk_buff, cb)) : "memory");
	return number;
}

static __always_inline int drop(const struct __sk_buff *skb, enum drop_reason reason)
{
	struct drop_counts *counts = bpf_map_lookup_elem(&drops, &(__u32){arrival(skb)});

	if (counts && reason < DROP_REASONS)
		__sync_fetch_and_add(&counts->by_reason[reason], 1);
	return TC_ACT_SHOT;
}

static __always_inline const struct place *own_place(void)
{
	return bpf_map_lookup_elem(&place, &(__u32){0});
}

static __always_inline const struct port *port_at(__u8 number)
{
	const struct port *port = bpf_map_lookup_elem(&ports, &(__u32){number});

	return port && port->ifindex ? port : NULL;
}

// Reports whether a port can take a frame. One that is undecided or miswired can't.
static __always_inline bool is_alive(__u8 number)
{
	const struct port *port = port_at(number);

	return port && port->alive;
}

static __always_inline bool set_has(const struct port_set *set, __u8 number)
{
	return set->words[number / 64] >> (number % 64) & 1;
}

static __always_inline void set_add(struct port_set *set, __u8 number)
{
	set->words[number / 64] |= 1ULL << (number % 64);
}

static __always_inline void set_remove(struct port_set *set, __u8 number)
{
	set->words[number / 64] &= ~(1ULL << (number % 64));
}

// Hashes the frame's IP addresses and ports. Across a veth it would still have its sender's hash.
static __always_inline __u32 flow_hash(struct __sk_buff *skb)
{
	bpf_set_hash_invalid(skb);
	return bpf_get_hash_recalc(skb);
}

static __always_inline int send(struct __sk_buff *skb, __u8 number)
{
	const struct port *port = port_at(number);

	if (unlikely(!port || !port->alive))
		return drop(skb, port ? DROP_DEAD_PORT : DROP_NO_ROUTE);
	return bpf_redirect(port->ifindex, 0);
}

struct copying {
	struct __sk_buff *skb;
	struct port_set to;
	__u32 except;
};

static __attribute__((unused)) long copy_to_one(__u32 number, struct copying *c)
{
	// Indexing the stack by a variable would take Linux 6.1's verifier long.
	__u64 word = c->to.words[0];

	if (number % 64 == 63)
		c->to = (struct port_set){{c->to.words[1], c->to.words[2], c->to.words[3]}};
	if (!(word >> (number % 64) & 1) || number == c->except)
		return 0;

	const struct port *port = port_at(number);

	if (port && port->alive)
		bpf_clone_redirect(c->skb, port->ifindex, 0);
	return 0;
}

// Sends a copy out of each live port of a set but one. Pointers into the frame are void afterwards.
static __always_inline void copy_to(struct __sk_buff *skb, const struct port_set *set, __u8 except)
{
	struct copying c = {skb, *set, except};
	const struct place *here = own_place();

	if (here)
		bpf_loop(here->last_port + 1, copy_to_one, &c, 0);
}

// Returns the live port of a set that a hash falls on, counting upward; 0 if there is none.
// The function is global, so that the verifier walks it only once.
__noinline __attribute__((weak)) __u32 pick(const struct port_set *set, __u32 hash)
{
	const struct place *here = own_place();
	__u64 word = 0;
	__u32 count = 0, number = 0;

	if (!set || !here)
		return 0;
#pragma unroll
	for (int i = 0; i < PORTS / 64; i++)
		count += __builtin_popcountll(set->words[i] & here->alive.words[i]);
	if (!count)
		return 0;
	hash %= count;
#pragma unroll
	for (int i = 0; i < PORTS / 64; i++, number += 64) {
		word = set->words[i] & here->alive.words[i];
		count = __builtin_popcountll(word);
		if (hash < count)
			break;
		hash -= count;
	}
	// A binary search for the bit, with no branch for the verifier to follow.
#pragma unroll
	for (int width = 32; width; width /= 2) {
		count = __builtin_popcountll(word & ((1ULL << width) - 1));

		__u32 beyond = (__s32)(count - 1 - hash) >> 31;

		barrier_var(beyond);
		hash -= count & beyond;
		number += width & beyond;
		word >>= width & beyond;
	}
	return number;
}
