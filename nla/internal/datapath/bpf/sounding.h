// Soundings are the probes of weft doctor. They have any size, and take a path's
// very headers, in VNI 0. The far kernel answers each with a small one, so what
// is lost for its size was lost on the way there.
#pragma once

#include "probe.h"

#define SOUNDING_TYPE bpf_htons(0x88b6) // IEEE 802's second for experiments

// The ways to go there and back; the sounding package describes each.
enum sounding_course {
	COURSE_PATH,
	COURSE_THEIR_STACK,
	COURSE_OUR_STACK,
	COURSE_ROUTED,
};

// It follows an Ethernet header.
struct sounding {
	__u8 answer;
	__u8 course;
	__u8 lane, back; // the asker's, and the answerer's to use
	__u32 host; // the answerer, as the asker numbers it
	__u32 size; // only the agent gives it a meaning
};

// What a host has answered. The agent adds the entry, and removes it.
struct depths {
	__u32 passed[PATHS]; // the largest size, by lane
	__u32 returned; // a bit for each lane that has brought an answer
	__u32 courses; // and for each course
};
TABLE(depths, HASH, __u32, struct depths, HOST_IDS, BPF_F_NO_PREALLOC);

static __always_inline bool is_sounding(struct __sk_buff *skb)
{
	__be16 type;

	return !bpf_skb_load_bytes(skb, offsetof(struct wrapped, inner.type), &type, sizeof(type)) && type == SOUNDING_TYPE;
}

// Sends a frame that has room for a header. A lane is a path, and where the
// switches hash frames that have no header, also one of several flows on it.
static __noinline int send_on_lane(struct __sk_buff *skb, __u32 host, __u32 lane)
{
	const __u32 port_at = offsetof(struct wrapped, udp.source);
	const struct ethernet eth aligned(8) = {.type = SOUNDING_TYPE};
	const struct path *path = path_to(host, lane);
	__u32 device = path ? stamp(skb, path, &(struct label){.ttl = TTL}, &eth) : 0;
	__be16 port;

	if (device && path->rewrites && !bpf_skb_load_bytes(skb, port_at, &port, sizeof(port))) {
		port ^= bpf_htons(lane % PATHS * PATHS);
		bpf_skb_store_bytes(skb, port_at, &port, sizeof(port), 0);
	}
	return device ? bpf_redirect(device, 0) : CONSUMED;
}

// Sends a question that the agent has written.
static __noinline int sound(struct __sk_buff *skb)
{
	struct sounding s;

	if (bpf_skb_load_bytes(skb, sizeof(struct wrapped), &s, sizeof(s)))
		return drop(skb, UPLINK_SLOT, DROP_MALFORMED);
	return send_on_lane(skb, s.host, s.lane);
}

// Sends a packet back the way that it came, which needs no path.
static __always_inline int reflect(struct __sk_buff *skb)
{
	struct wrapped *w = linear(skb, 0, sizeof(*w));

	if (!w)
		return CONSUMED;

	struct mac mac = w->eth.src;
	__be32 address = OUTER_IP(w)->saddr;

	w->eth.src = w->eth.dst;
	w->eth.dst = mac;
	OUTER_IP(w)->saddr = OUTER_IP(w)->daddr;
	OUTER_IP(w)->daddr = address;
	return bpf_redirect(skb->ifindex, 0);
}

static __always_inline void note_depth(__u32 host, const struct sounding *s)
{
	struct depths *d = bpf_map_lookup_elem(&depths, &host);

	if (!d)
		return;
	__sync_fetch_and_or(&d->courses, 1 << s->course % 32);
	if (s->course != COURSE_PATH)
		return;
	__sync_fetch_and_or(&d->returned, 1 << s->back % PATHS);
	if (s->size > d->passed[s->lane % PATHS])
		d->passed[s->lane % PATHS] = s->size;
}

// Deals with a sounding from a cluster host. One that has climbed the host's stack has lost its header.
static __noinline int receive_sounding(struct __sk_buff *skb, __u32 host, bool climbed, bool rerouted)
{
	struct sounding s;

	if ((climbed && bpf_skb_change_head(skb, HEADER_LEN, 0)) ||
	    bpf_skb_load_bytes(skb, sizeof(struct wrapped), &s, sizeof(s)))
		return drop(skb, UPLINK_SLOT, DROP_MALFORMED);
	if (!climbed && s.course == (s.answer ? COURSE_OUR_STACK : COURSE_THEIR_STACK))
		return TC_ACT_UNSPEC;
	if (s.answer) {
		note_depth(host, &s);
		return CONSUMED;
	}
	if (rerouted && s.course == COURSE_PATH) // a switch has taken it off its path
		return CONSUMED;
	s.answer = true;
	if (bpf_skb_store_bytes(skb, sizeof(struct wrapped), &s, sizeof(s), 0))
		return CONSUMED;
	if (s.course == COURSE_ROUTED)
		return climbed ? CONSUMED : reflect(skb);
	if (!path_to(host, s.back)) {
		note_lag(host);
		return CONSUMED;
	}
	return bpf_skb_change_tail(skb, sizeof(struct wrapped) + sizeof(s), 0) ? CONSUMED : send_on_lane(skb, host, s.back);
}

// Only types that something refers to are generated into Go.
const enum sounding_course *unused_sounding_course __attribute__((unused));
const struct sounding *unused_sounding __attribute__((unused));
