// Algorithm 2: a new route for a frame whose next port is dead. lmac.Reroute says the same more plainly.
#pragma once

#include "labels.h"

#define LESS_ROOTS 64
#define LESS_WAYS 32 // as less.MostWays

// An address or a route: up to seven numbers, the first in the lowest byte, and their count in the highest.
typedef __u64 chain;

#define COUNT_SHIFT 56

// The switch's addresses under one root, its own before the deflected ones, up to the
// first that is empty. Each ends with the port by which it enters the switch.
struct ways {
	chain held[LESS_WAYS];
};
// By the root's number, less one.
TABLE(lmacs, ARRAY, __u32, struct ways, LESS_ROOTS, 0);

static __always_inline __u32 count(chain c)
{
	return c >> COUNT_SHIFT;
}

static __always_inline __u8 number(chain c, __u32 i)
{
	return c >> 8 * i;
}

static __always_inline chain extended(chain c, __u8 n)
{
	return (c | (chain)n << 8 * count(c)) + (1ULL << COUNT_SHIFT);
}

// Leaves the last number in place, where nothing reads it.
static __always_inline chain shortened(chain c)
{
	return c - (1ULL << COUNT_SHIFT);
}

static __always_inline chain address_of(const struct mac *mac)
{
	chain c = mac->bytes[0] >> 2 ?: LESS_ROOTS;

	for (int i = 1; i < ETH_ALEN; i++)
		c |= (chain)mac->bytes[i] << 8 * i;
	return c | (c >> 32 ? 6ULL : c >> 16 ? 4ULL : 2ULL) << COUNT_SHIFT;
}

// The functions that follow are global, so that the verifier walks each only once.

// Measures the common prefix, up to the last switch that both ways enter.
__noinline __u32 shared_length(chain a, chain b)
{
	__u32 n = 0;

	while (n < ETH_ALEN && n < count(a) && n < count(b) && number(a, n) == number(b, n))
		n++;
	return n ? n - 1 + n % 2 : 0;
}

// Algorithm 1, from a switch. The route is empty unless the two share a root.
__noinline chain walk(chain from, chain host)
{
	__u32 shared = shared_length(from, host);
	chain route = 0;

	if (!shared)
		return 0;
	for (int i = ETH_ALEN; i > 0; i -= 2)
		if (i < count(from) && i > shared)
			route = extended(route, number(from, i));
	for (int i = 1; i < ETH_ALEN; i += 2)
		if (i < count(host) && i >= shared)
			route = extended(route, number(host, i));
	return route;
}

__noinline bool is_dead(__u8 port)
{
	return !takes(port, false) && !takes(port, true);
}

struct search {
	chain best;
	__u32 shared;
	bool blocked; // the host's address itself has a dead port of this switch
};

__noinline int consider(struct search *s, chain from, chain host)
{
	__u32 shared = shared_length(from, host);
	chain route = walk(from, host);

	if (!s || !route)
		return 0;
	if (is_dead(number(route, 0))) {
		s->blocked |= shared == count(from);
	} else if (shared > s->shared || (shared == s->shared && count(route) < count(s->best))) {
		s->best = route;
		s->shared = shared;
	}
	return 0;
}

// Finds the route by the address that has the most in common with a host's.
__noinline int nearest(struct search *s, chain host)
{
	const struct ways *ways = bpf_map_lookup_elem(&lmacs, &(__u32){number(host, 0) - 1});

	for (int i = 0; ways && i < LESS_WAYS && ways->held[i]; i++)
		consider(s, ways->held[i], host);
	return 0;
}

// A detour's way back to the source's edge switch, which may be empty, and its way on.
struct detour {
	chain back, onward;
};

static __always_inline __u32 hops(const struct detour *d)
{
	return count(d->back) + count(d->onward);
}

// Returns 0 past the end.
static __always_inline __u8 hop(const struct detour *d, __u32 i)
{
	return i < count(d->back) ? number(d->back, i) : i < hops(d) ? number(d->onward, i - count(d->back)) : 0;
}

// Reports whether an alternative is of use.
__noinline bool plan(struct detour *d, chain src, const struct pair *alternative)
{
	if (!d || !alternative)
		return false;

	chain dst = address_of(&alternative->dst);
	struct search direct = {}, back = {};

	nearest(&direct, dst);
	*d = (struct detour){.onward = direct.best};
	if (!direct.best) {
		nearest(&back, src);
		if (back.best)
			*d = (struct detour){shortened(back.best), walk(shortened(address_of(&alternative->src)), dst)};
	}
	return !direct.blocked && d->onward && !is_dead(hop(d, 0));
}

// Writes the nth label of what is left of a detour after this switch.
__noinline bool write_label(struct __sk_buff *skb, const struct detour *d, __u32 n)
{
	if (!d)
		return false;

	__u32 first = 1 + n * LABEL_HOPS, left = hops(d) - first;
	struct label label = {{hop(d, first), hop(d, first + 1), hop(d, first + 2)}, left > LABEL_HOPS ? LABEL_HOPS : left | LABEL_BOTTOM};

	return !bpf_skb_store_bytes(skb, label_at(n), &label, sizeof(label), 0);
}

// Gives a frame the addresses of one of its alternatives, which that uses up, and the labels of a detour.
__noinline bool divert(struct __sk_buff *skb, const struct shim *s, __u32 used, const struct detour *d)
{
	struct pair pair;

	if (!s || !d || bpf_skb_load_bytes(skb, alternative_at(s, used), &pair, sizeof(pair)) ||
	    bpf_skb_store_bytes(skb, 0, &pair, sizeof(pair), 0))
		return false;
	if (hops(d) == 1)
		return drop_shim(skb, s);

	// Those that were of no use here may be at another switch.
	for (int i = MOST_ALTERNATIVES - 1; i > 0; i--)
		if (i <= used && (bpf_skb_load_bytes(skb, alternative_at(s, i - 1), &pair, sizeof(pair)) ||
				  bpf_skb_store_bytes(skb, alternative_at(s, i), &pair, sizeof(pair), 0)))
			return false;

	__u32 labels = (hops(d) - 1 + LABEL_HOPS - 1) / LABEL_HOPS;

	if (!cut(skb, alternative_at(s, 1) - label_at(labels)))
		return false;
	for (int n = 0; n < MOST_LABELS && n < labels; n++)
		if (!write_label(skb, d, n))
			return false;
	return set_type(skb, ETH_P_MPLS_UC);
}

// Sends a frame on by the first of its alternatives that is of use. It has ever fewer, and so can't loop.
static __noinline int reroute(struct __sk_buff *skb, const struct shim *s)
{
	struct pair pair;
	struct detour d = {};

	if (bpf_skb_load_bytes(skb, 0, &pair, sizeof(pair)))
		return drop(skb, DROP_MALFORMED);

	chain src = address_of(&pair.src);

	for (int i = 0; i < MOST_ALTERNATIVES && i < s->alternatives; i++) {
		if (bpf_skb_load_bytes(skb, alternative_at(s, i), &pair, sizeof(pair)))
			return drop(skb, DROP_MALFORMED);
		// The edge has checked only the frame's first addresses.
		if (is_a_hosts_own(&pair.src) || is_a_hosts_own(&pair.dst))
			continue;
		if (plan(&d, src, &pair) && takes(hop(&d, 0), hops(&d) == 1))
			return divert(skb, s, i, &d) ? send(skb, hop(&d, 0)) : drop(skb, DROP_KERNEL_REFUSED);
	}
	return drop(skb, DROP_DEAD_PORT);
}
