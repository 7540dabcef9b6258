// Holds a port to its rate limits. Dropping what exceeds them would stall TCP,
// so frames wait in a queue for each port and direction, on a veth; see shaper.go.
#pragma once

#include "verdict.h"

// The mark of a frame in a queue ends in the queue's number: twice the slot, plus 1 for inward.
#define MARK_QUEUED 0x77640000
#define QUEUE_BITS 0xffff
#define SHAPER_HANDLE 0x10000

static __noinline int enqueue(struct __sk_buff *skb, const struct port *port, bool inward)
{
	struct settings *host = host_settings();
	__u32 queue = port->slot * 2 + inward;

	if (!host || !host->shape_device)
		return drop(skb, port->slot, DROP_KERNEL_REFUSED);
	skb->mark = MARK_QUEUED | queue;
	skb->priority = SHAPER_HANDLE | queue;
	return bpf_redirect(host->shape_device, 0);
}

// Sends a frame that has waited on to where it was.
static __always_inline int dequeue(struct __sk_buff *skb)
{
	__u32 queue = skb->mark & QUEUE_BITS;
	struct port *port = bpf_map_lookup_elem(&ports, &(__u32){queue / 2});

	if ((skb->mark & ~QUEUE_BITS) != MARK_QUEUED || !port || !port->vni)
		return CONSUMED; // what the host's stack says on any new device
	skb->priority = 0;
	if (queue % 2)
		return hand(skb, port);
	skb->mark = MARK_SHAPED;
	return bpf_redirect(port->ifindex, BPF_F_INGRESS);
}
