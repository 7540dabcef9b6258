// Says which host joins a network to its real segment: the one whose beacons
// have the highest term. Its agent sends them, through the tunnels and on the
// segment; see the joiner package.
//
// Two hosts that can't hear each other either way may both join, and that makes no loop:
// what has come from the segment is never sent to it, by any host.
#pragma once

#include "tables.h"

// The beacon follows an Ethernet header, and is little-endian.
struct beacon {
	__u64 term;
	__u32 vni;
	__u16 host;
	__u16 version;
};

#define BEACON_VERSION 1

struct joiner {
	__u64 term;
	__u64 heard, tunnelled; // when last, and when last through a tunnel, in nanoseconds of the monotonic clock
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

enum channel { FROM_AGENT, FROM_TUNNEL, FROM_SEGMENT };

// Takes in a beacon, and reports whether its sender is now the joiner. That of this host's agent is for a slot.
static __noinline bool hear_beacon(struct __sk_buff *skb, __u32 vni, enum channel channel, __u16 slot)
{
	struct beacon beacon;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &beacon, sizeof(beacon)) || beacon.version != BEACON_VERSION ||
	    beacon.vni != vni || beacon.host >= HOST_IDS)
		return false;

	struct joiner now = {.term = beacon.term, .heard = bpf_ktime_get_ns(), .place = {slot, slot ? 0 : beacon.host}};
	struct joiner *last = joiner_of(vni);

	now.tunnelled = channel != FROM_SEGMENT ? now.heard : last ? last->tunnelled : 0;
	if (!last)
		return !bpf_map_update_elem(&joiners, &vni, &now, BPF_NOEXIST);
	if (now.term < last->term && now.heard < last->heard + JOINER_SILENCE)
		return false;
	if (now.term == last->term && last->place.slot && !slot) // the segment has sent our own back
		return false;
	*last = now;
	return true;
}

// Reports whether a frame speaks to a real switch itself: spanning tree, LACP,
// LLDP, and Cisco's own. One of them could have it shut the host's port.
static __always_inline bool addresses_switch(const struct mac *dst)
{
	struct mac group = *dst;

	group.bytes[5] &= 0xf0;
	return mac_equal(&group, &(struct mac){{0x01, 0x80, 0xc2}}) ||
	       mac_equal(&group, &(struct mac){{0x01, 0x00, 0x0c, 0xcc, 0xcc, 0xc0}});
}

// Decides whether a frame from a real segment is for this host to pass on.
static __noinline int from_segment(struct __sk_buff *skb, const struct port *port)
{
	struct ethernet *eth = header(skb, 0, sizeof(*eth));

	if (!eth || !mac_equal(&eth->dst, &HOSTS_MAC))
		return stands_by(port) ? CONSUMED : NEXT;
	if (eth->type == bpf_htons(ETH_P_802_EX1))
		hear_beacon(skb, port->vni, FROM_SEGMENT, 0);
	return CONSUMED;
}
