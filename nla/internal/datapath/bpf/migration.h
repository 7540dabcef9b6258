// What a live migration needs on each side: word of the guest's first frame at
// its new host, and a way on for the frames that still go to its old one.
#pragma once

#include "destination.h"

#define STRAGGLER_INTERVAL (SECOND / 10)

static __noinline void announce_arrival(struct __sk_buff *skb, const struct port *port)
{
	if (spend_slow_path(skb, port->slot, false))
		notify(&(struct notice){NOTICE_ARRIVAL, .place.slot = port->slot});
}

// Sends a frame on to the host that its port has moved to, and has the agent
// correct its sender. Stragglers are few, so the kernel's device does the work.
static __noinline int relay(struct __sk_buff *skb, const struct arrival *a)
{
	struct ends *ends = bpf_map_lookup_elem(&hosts, &(__u32){a->moved_to});
	struct host_budget *budget = bpf_map_lookup_elem(&host_budgets, &(__u32){a->from});

	if (budget && spend_time(&budget->stragglers, STRAGGLER_INTERVAL, SECOND))
		notify(&(struct notice){NOTICE_STRAGGLER, .place.host = a->from, .to = {.vni = a->vni, .mac = a->eth.dst}});
	// Two hosts may each take the other for the owner.
	if (!ends || !ends->remote || a->ttl < 2 || (was_relayed(a) && a->from == a->moved_to))
		return drop(skb, UPLINK_SLOT, DROP_NOT_HERE);

	struct label label = {a->vni, a->tos, (a->ttl < TTL ? a->ttl : TTL) / 2};
	__u32 device = address_by_kernel(skb, ends, &label);

	return device ? bpf_redirect(device, 0) : drop(skb, UPLINK_SLOT, DROP_KERNEL_REFUSED);
}
