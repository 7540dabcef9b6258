// Hands the agent the frames that the tables can't settle. They cross a TAP in
// a VLAN tag, which says where they came from and why; slowpath.go reads it.
#pragma once

#include "verdict.h"

// The tag's priority field.
enum errand {
	ERRAND_MISS, // ask the directory, then replay the frame
	ERRAND_TOO_BIG, // fragment it, or answer with ICMP
	ERRAND_DELIVER, // from the agent: give the frame to the guest
	ERRAND_PROBE, // from the agent: see probe.h
};

#define TAG_SLOT_BITS 0xfff
#define TAG_ERRAND_SHIFT 13

#define SLOW_PATH_INTERVAL (SECOND / 1000)
#define SLOW_PATH_BURST (256 * SLOW_PATH_INTERVAL)

// Sends the agent a copy of the frame, or says why it could not.
static __noinline enum drop_reason ask_agent(struct __sk_buff *skb, __u32 slot, enum errand errand)
{
	struct budget *budget = bpf_map_lookup_elem(&budgets, &(__u32){slot});
	struct settings *host = host_settings();

	if (!budget || !host || !spend(skb, &budget->slow_path, SLOW_PATH_INTERVAL, SLOW_PATH_BURST))
		return DROP_SLOW_PATH_LIMIT;
	if (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), slot | errand << TAG_ERRAND_SHIFT))
		return DROP_KERNEL_REFUSED;
	skb->mark = MARK_PASSED;
	// The TAP has no queueing discipline, so this fails if nobody reads it.
	long refused = bpf_clone_redirect(skb, host->slow_device, 0);

	skb->mark = 0;
	bpf_skb_vlan_pop(skb);
	return refused ? DROP_AGENT_DOWN : DROP_NONE;
}

// Deals with a frame for which the tables had no entry. It goes to the agent,
// once. If that is of no help, the frame goes on where it may be flooded, and
// is dropped elsewhere.
static __always_inline int miss(struct __sk_buff *skb, __u32 slot, bool replayed, bool may_flood,
				enum drop_reason reason)
{
	if (!replayed) {
		reason = ask_agent(skb, slot, ERRAND_MISS);
		if (!reason)
			return CONSUMED;
	}
	return may_flood ? NEXT : drop(slot, reason);
}
