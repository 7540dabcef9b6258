// Shows the agent dropped frames, while somebody follows them.
#pragma once

#include "tables.h"

// Each port has this budget for each reason and direction. So a guest's drops
// crowd out no other's, and what others send it doesn't crowd out its own.
#define REPORT_INTERVAL (SECOND / 5)
#define REPORT_BURST (10 * REPORT_INTERVAL)

struct drop_report {
	__u64 time; // of the monotonic clock
	struct drop_key key;
	__u32 len;
	__u16 tag_type, tag;
	__u8 head[128]; // reaches the ports of an IPv6 packet in a tunnel
};

// Not 0 while somebody follows.
TABLE(following, ARRAY, __u32, __u32, 1, 0);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 18);
} drop_reports SEC(".maps");

static __always_inline bool is_followed(void)
{
	__u32 *followed = bpf_map_lookup_elem(&following, &(__u32){0});

	return followed && *followed;
}

// Copies as much of a frame as there is, and as fits.
static __always_inline void load_head(struct __sk_buff *skb, void *head, const __u64 size)
{
	__u64 last = skb->len - 1;

	barrier_var(last); // the verifier must see the bound on this very register
	if (last >= size)
		last = size - 1;
	barrier_var(last);
	bpf_skb_load_bytes(skb, 0, head, last + 1);
}

static __always_inline void report_drop(struct __sk_buff *skb, __u32 slot, enum drop_reason reason,
					struct drop_count *count)
{
	bool inward = skb->mark == MARK_INSPECT || skb->mark == MARK_REINSPECT;

	if (!spend_time(inward ? &count->reported[1] : &count->reported[0], REPORT_INTERVAL, REPORT_BURST))
		return;

	struct drop_report *r = bpf_ringbuf_reserve(&drop_reports, sizeof(*r), 0);

	if (!r)
		return;
	r->time = bpf_ktime_get_ns();
	r->key = (struct drop_key){slot, reason};
	r->len = skb->len;
	r->tag_type = skb->vlan_present ? bpf_ntohs(skb->vlan_proto) : 0;
	r->tag = skb->vlan_tci;
	load_head(skb, r->head, sizeof(r->head));
	bpf_ringbuf_submit(r, BPF_RB_NO_WAKEUP); // the agent looks by its clock
}
