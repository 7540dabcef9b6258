// Picks a flow's path. The agent decides what that should be; see the steer package.
#pragma once

#include "tables.h"

static __always_inline __u32 microseconds(void)
{
	return bpf_ktime_get_ns() / 1000;
}

// Packets that are further apart than two paths differ can't overtake each other.
static __noinline void change_at_gap(struct bucket *bucket)
{
	__u32 now = microseconds();

	if (now - bucket->last_sent >= bucket->gap)
		bucket->path = bucket->wanted;
	bucket->last_sent = now;
}

static __noinline void note_use(struct steering *s, __u32 host, __u32 bit)
{
	if (!__sync_fetch_and_or(&s->used, bit) && !s->watched)
		notify(&(struct notice){NOTICE_TRAFFIC, .place.host = host});
}

// A choice is the path for one frame.
struct choice {
	const struct path *path; // NULL if the host has none
	struct steering *steering;
	struct bucket *bucket;
	__u32 bit;
};

static __always_inline struct choice choose_path(__u32 host, __u32 hash)
{
	struct route *route = bpf_map_lookup_elem(&routes, &host);
	struct steering *s = bpf_map_lookup_elem(&steering, &host);

	if (!route || !s || !route->count)
		return (struct choice){};

	__u32 number = hash / (0x100000000 / BUCKETS);
	struct bucket *bucket = &s->buckets[number];

	if (unlikely(bucket->path != bucket->wanted))
		change_at_gap(bucket);

	__u32 n = bucket->path - 1;

	if (unlikely(n >= route->count))
		n = number % route->trusted;
	barrier_var(n); // the verifier must see the bound on this very register
	n %= PATHS;
	return (struct choice){&route->paths[n], s, bucket, 1 << n};
}

// Notes that a frame takes the path that was chosen for it.
static __always_inline void count_use(const struct __sk_buff *skb, const struct choice *c, __u32 host)
{
	trace(EVENT_PATH, host, c->bit);
	c->bucket->bytes += skb->len;
	if (unlikely(!(c->steering->used & c->bit)))
		note_use(c->steering, host, c->bit);
}

// Notes that a packet from a host has come by one of its paths.
static __always_inline void count_heard(__u32 host, __u32 path)
{
	struct steering *s = bpf_map_lookup_elem(&steering, &host);

	if (s)
		s->heard[path % PATHS]++;
}

#define NO_PATH (-1)

// Notes that this host's path to another is broken, and that a switch carries its
// frames on another path, or on NO_PATH of the pair's. They are not counted as heard.
static __noinline void note_rerouted(__u32 host, __u32 path, __s32 onto)
{
	struct steering *s = bpf_map_lookup_elem(&steering, &host);

	if (!s)
		return;
	path %= PATHS;
	s->detours[path] = onto;
	if (!__sync_fetch_and_or(&s->rerouted, 1 << path) && !s->watched)
		notify(&(struct notice){NOTICE_TRAFFIC, .place.host = host});
}

// Notes a packet's arrival, where each path is the reverse of the peer's with the same number.
static __always_inline void note_arrival(__u32 host, __u32 path, bool rerouted)
{
	if (unlikely(rerouted))
		note_rerouted(host, path, NO_PATH);
	else
		count_heard(host, path);
}
