// Spares most frames every hash lookup. Each processor notes what the tables last
// gave, and believes a note only while it can see that it still holds.
#pragma once

#include "tables.h"

#define HINTS 2048
#define PLACE_HINTS 512

struct place_hint {
	struct mac_key key;
	__u32 edition;
	struct listing listing;
};

struct hints {
	__u16 devices[HINTS]; // slots
	__u16 senders[HINTS]; // hosts' ids
	struct place_hint places[PLACE_HINTS];
};
TABLE(hints, PERCPU_ARRAY, __u32, struct hints, 1, 0);

// The agent adds one whenever it has changed the tables that have no other check.
TABLE(edition, ARRAY, __u32, __u32, 1, 0);

static __always_inline __u32 current_edition(void)
{
	volatile __u32 *current = bpf_map_lookup_elem(&edition, &(__u32){0});

	return current ? *current : 0;
}

// Hashes a word to a number below n, a power of two.
static __always_inline __u32 spot(__u32 word, const __u32 n)
{
	return word * 0x9e3779b1 / (0x100000000 / n);
}

static __always_inline struct hints *own_hints(void)
{
	return bpf_map_lookup_elem(&hints, &(__u32){0});
}

// Returns the port of the guest's device that a frame is on.
static __always_inline struct port *port_of(const struct __sk_buff *skb)
{
	struct hints *h = own_hints();
	__u32 ifindex = skb->ifindex;

	if (!h)
		return NULL;

	__u16 *hint = &h->devices[ifindex % HINTS];
	struct port *port = bpf_map_lookup_elem(&ports, &(__u32){*hint});

	if (likely(port && port->ifindex == ifindex))
		return port;

	__u32 *slot = bpf_map_lookup_elem(&devices, &(__u32){ifindex});

	if (!slot)
		return NULL;
	*hint = *slot;
	port = bpf_map_lookup_elem(&ports, slot);
	return port && port->ifindex == ifindex ? port : NULL;
}

// Returns the id of the cluster host that has an address, or 0.
static __always_inline __u32 sender_of(struct hints *h, __be32 address)
{
	__u16 *hint = &h->senders[spot(address, HINTS)];
	__u32 id = *hint;
	struct ends *ends = bpf_map_lookup_elem(&hosts, &(__u32){id});

	if (likely(ends && ends->remote == address && address))
		return id;

	__u32 *found = bpf_map_lookup_elem(&senders, &(__be32){address});

	return found ? *hint = *found : 0;
}

// Returns where the directory has a MAC; NULL if it doesn't know it.
static __always_inline const struct listing *listing_of(struct hints *h, __u32 vni, const struct mac *mac)
{
	const __u16 *words = (const __u16 *)mac;
	struct place_hint *hint = &h->places[spot(vni ^ words[1] ^ (__u32)words[2] << 16, PLACE_HINTS)];
	__u32 edition = current_edition();

	if (likely(hint->edition == edition && hint->key.vni == vni && mac_equal(&hint->key.mac, mac)))
		return &hint->listing;

	struct mac_key key = {.vni = vni, .mac = *mac};
	struct listing *known = bpf_map_lookup_elem(&places, &key);

	if (!known)
		return NULL;
	*hint = (struct place_hint){key, edition, *known};
	return &hint->listing;
}
