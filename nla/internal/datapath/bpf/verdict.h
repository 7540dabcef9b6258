// The ends that a frame can come to, each of them counted, and the rate limits.
#pragma once

#include "report.h"

static __always_inline struct drop_count *drop_count(__u32 slot, enum drop_reason reason)
{
	struct drop_key key = {.slot = slot, .reason = reason};
	struct drop_count *count = bpf_map_lookup_elem(&drops, &key);

	if (count)
		return count;
	bpf_map_update_elem(&drops, &key, &(struct drop_count){}, BPF_NOEXIST);
	return bpf_map_lookup_elem(&drops, &key);
}

static __noinline int drop(struct __sk_buff *skb, __u32 slot, enum drop_reason reason)
{
	struct drop_count *count = drop_count(slot, reason);

	trace(EVENT_DROP, slot, reason);
	if (count) {
		__sync_fetch_and_add(&count->dropped, 1);
		if (unlikely(is_followed()))
			report_drop(skb, slot, reason, count);
	}
	return TC_ACT_SHOT;
}

static __always_inline void log_violation(__u32 slot, enum drop_reason reason)
{
	struct drop_count *count = drop_count(slot, reason);

	if (count)
		__sync_fetch_and_add(&count->logged, 1);
}

static __always_inline void count_sent(const struct __sk_buff *skb, __u32 slot)
{
	struct traffic *t = bpf_map_lookup_elem(&traffic, &slot);

	if (t) {
		t->sent_packets++;
		t->sent_bytes += skb->len;
	}
}

static __always_inline void count_received(const struct __sk_buff *skb, __u32 slot)
{
	struct traffic *t = bpf_map_lookup_elem(&traffic, &slot);

	if (t) {
		t->received_packets++;
		t->received_bytes += skb->len;
	}
}

// Marks a frame that is about to go to a guest. Most ports leave to_guest nothing to do.
static __always_inline void admit(struct __sk_buff *skb, const struct port *port)
{
	if (unlikely(port->flags & (PORT_FILTERED | PORT_LIMITED_IN | PORT_PHYSICAL))) {
		skb->mark = MARK_INSPECT;
	} else {
		count_received(skb, port->slot);
		skb->mark = MARK_PASSED;
	}
}

static __always_inline int deliver(struct __sk_buff *skb, const struct port *port)
{
	admit(skb, port);
	return bpf_redirect(port->ifindex, 0);
}

// Gives a guest a frame that needs no inspection.
static __always_inline int hand(struct __sk_buff *skb, const struct port *port)
{
	count_received(skb, port->slot);
	skb->mark = MARK_PASSED;
	return bpf_redirect(port->ifindex, 0);
}

// Takes a frame from a budget that allows one in each interval. A frame that
// will be segmented pays for each segment.
static __always_inline bool spend(const struct __sk_buff *skb, __u64 *spent, __u64 interval, __u64 burst)
{
	__u32 segment = skb->gso_size;

	return spend_time(spent, interval * (segment ? skb->len / segment + 1 : 1), burst);
}
