// Learns the MACs that the directory doesn't know, as a switch does. The agent
// only forgets them; see learned.go.
#pragma once

#include "physical.h"

static __always_inline void recount(__u32 slot, __s32 change)
{
	__s32 *count = bpf_map_lookup_elem(&learned_counts, &slot);

	if (count && slot != UPLINK_SLOT)
		__sync_fetch_and_add(count, change);
}

// Notes that a frame from mac came from a slot or from a host. It returns
// DROP_SOURCE_MAC for a port's MAC or the gateway's, which no frame can move.
static __noinline enum drop_reason learn(__u32 vni, const struct mac *mac, struct sighting *now)
{
	struct mac_key key = {.vni = vni, .mac = *mac};

	if (mac_equal(mac, &GATEWAY_MAC) || bpf_map_lookup_elem(&places, &key))
		return DROP_SOURCE_MAC;

	struct sighting *last = bpf_map_lookup_elem(&learned, &key);
	__u32 slot = now->place.slot;

	now->seen = seconds();
	if (last && last->place.slot == slot && last->place.host == now->place.host && last->physical == now->physical) {
		if (last->seen != now->seen) // most frames leave the cache line clean
			last->seen = now->seen;
		return DROP_NONE;
	}

	__s32 *count = bpf_map_lookup_elem(&learned_counts, &slot);

	if (!count || *count >= (now->physical ? LEARNED_PER_SEGMENT : LEARNED_PER_PORT))
		return DROP_MAC_LIMIT;
	if (last)
		recount(last->place.slot, -1);
	if (!bpf_map_update_elem(&learned, &key, now, BPF_ANY))
		recount(slot, +1);
	return DROP_NONE;
}

// Returns where a MAC was last seen, or nowhere.
static __always_inline struct place last_seen(__u32 vni, const struct mac *mac)
{
	struct mac_key key = {.vni = vni, .mac = *mac};
	struct sighting *last = bpf_map_lookup_elem(&learned, &key);

	if (!last)
		return (struct place){};

	struct joiner *joiner = last->physical ? joiner_of(vni) : NULL;

	return joiner ? joiner->place : last->place;
}
