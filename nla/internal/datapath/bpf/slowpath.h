// Hands the agent the frames that the tables can't settle. They cross a TAP in
// a VLAN tag, which says where they came from and why; slowpath.go reads it.
#pragma once

#include "parse.h"
#include "verdict.h"

// The tag's upper four bits; slowpath.go describes each.
enum errand {
	ERRAND_MISS, // from the agent: replay the frame
	ERRAND_TOO_BIG,
	ERRAND_SERVE,
	ERRAND_EXPIRED,
	ERRAND_NO_ROUTE,
	ERRAND_NO_NEIGHBOUR,
	ERRAND_FORBIDDEN,
	ERRAND_MEMBERSHIP,
	ERRAND_STALE,
	// These come only from the agent.
	ERRAND_DELIVER,
	ERRAND_SEND,
	ERRAND_PROBE,
	ERRAND_BEACON,
	ERRAND_STRANGER, // from the agent: inspect the frame again
};

#define TAG_SLOT_BITS 0xfff
#define TAG_ERRAND_SHIFT 12

#define SLOW_PATH_INTERVAL (SECOND / 1000)
#define SLOW_PATH_BURST (256 * SLOW_PATH_INTERVAL)

static __always_inline bool spend_slow_path(const struct __sk_buff *skb, __u32 slot, bool stranger)
{
	struct budget *budget = bpf_map_lookup_elem(&budgets, &slot);

	return budget && spend(skb, stranger ? &budget->strangers : &budget->slow_path, SLOW_PATH_INTERVAL, SLOW_PATH_BURST);
}

// Sends the agent a copy of the frame, or says why it could not.
static __noinline enum drop_reason ask_agent(struct __sk_buff *skb, __u32 slot, enum errand errand)
{
	struct settings *host = host_settings();

	if (!host || !spend_slow_path(skb, slot, errand == ERRAND_STRANGER))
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

// Leaves a frame to the agent.
static __always_inline int punt(struct __sk_buff *skb, __u32 slot, enum errand errand)
{
	enum drop_reason reason = ask_agent(skb, slot, errand);

	return reason ? drop(skb, slot, reason) : CONSUMED;
}

// Drops a packet, and has the agent tell its sender.
static __always_inline int refuse(struct __sk_buff *skb, __u32 slot, enum errand errand, enum drop_reason reason)
{
	ask_agent(skb, slot, errand);
	return drop(skb, slot, reason);
}

// Reports whether the directory has no more to say about a port's frame. A real
// segment carries too much that is none of its business.
static __always_inline bool past_asking(const struct port *port, const struct frame *f)
{
	return f->replayed || port->flags & PORT_PHYSICAL;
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
	return may_flood ? NEXT : drop(skb, slot, reason);
}
