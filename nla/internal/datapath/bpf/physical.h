// Says which host joins a network to its real segment: the one whose beacons
// have the highest term. Its agent sends them; see the joiner package.
//
// Two hosts that can't hear each other may both join, and that makes no loop:
// what has come from the segment is never sent to it, by any host.
#pragma once

#include "tables.h"

// The beacon follows an Ethernet header, and is little-endian.
struct beacon {
	__u64 term;
	__u64 version;
};

#define BEACON_VERSION 1

struct joiner {
	__u64 term;
	__u64 heard; // nanoseconds of the monotonic clock
	struct place place;
	__u32 zero;
};
TABLE(joiners, HASH, __u32, struct joiner, 4096, BPF_F_NO_PREALLOC);

// After such a silence any term will do, since terms start over when all hosts do.
#define JOINER_SILENCE (SECOND * 3 / 10)

static __always_inline struct joiner *joiner_of(__u32 vni)
{
	return bpf_map_lookup_elem(&joiners, &vni);
}

// Reports whether a port is a real segment that another host joins, or none.
static __always_inline bool stands_by(const struct port *port)
{
	if (likely(!(port->flags & PORT_PHYSICAL)))
		return false;

	struct joiner *joiner = joiner_of(port->vni);

	return !joiner || joiner->place.slot != port->slot;
}

// Takes in a beacon from a slot or from a host, and reports whether that is now the joiner.
static __noinline bool hear_beacon(struct __sk_buff *skb, __u32 vni, __u16 slot, __u16 host)
{
	struct beacon beacon;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &beacon, sizeof(beacon)) || beacon.version != BEACON_VERSION)
		return false;

	struct joiner now = {beacon.term, bpf_ktime_get_ns(), {slot, host}}, *last = joiner_of(vni);

	if (!last)
		return !bpf_map_update_elem(&joiners, &vni, &now, BPF_NOEXIST);
	if (now.term < last->term && now.heard < last->heard + JOINER_SILENCE)
		return false;
	*last = now;
	return true;
}
