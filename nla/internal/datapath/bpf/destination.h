// Finds where a frame goes, and sends it there.
#pragma once

#include "flood.h"
#include "hint.h"
#include "learn.h"
#include "slowpath.h"

// Sends a guest's frame on its way.
static __always_inline int forward(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	if (unlikely(mac_is_group(&f->eth.dst)))
		return flood(skb, port, f);

	struct hints *hints = own_hints();
	__u32 vni = f->label.vni;
	const struct listing *known = hints ? listing_of(hints, vni, &f->eth.dst) : NULL;
	bool may_flood = !known && f->open;
	struct place to = {};

	if (likely(known))
		to = known->place;
	else if (may_flood)
		to = last_seen(vni, &f->eth.dst);

	if (to.host)
		return send_to_host(skb, port, f, to.host, known);
	if (unlikely(to.slot == port->slot && !f->routed))
		return port->flags & PORT_PHYSICAL ? CONSUMED : drop(skb, port->slot, DROP_SENT_TO_SELF);

	struct port *neighbour = port_in(to.slot, vni);

	if (likely(neighbour))
		return deliver(skb, neighbour);

	int verdict = miss(skb, port->slot, past_asking(port, f) || f->routed, may_flood, DROP_UNKNOWN_DESTINATION);

	return verdict == NEXT ? flood(skb, port, f) : verdict;
}

// A frame from another host.
struct arrival {
	struct ethernet eth aligned(8);
	__u32 vni;
	__be32 sender;
	__u8 tos, ttl; // of the outer header
	// What locate finds: the sender's id; and one port, the host that the port
	// has moved to, or else all of the network's ports.
	__u16 from, moved_to;
	struct port *port;
};

static __always_inline bool was_relayed(const struct arrival *a)
{
	return a->ttl <= TTL / 2;
}

// Finds the ports of an arrival whose sender and network are known.
static __always_inline enum drop_reason find_ports(struct hints *hints, struct arrival *a)
{
	const struct listing *known = listing_of(hints, a->vni, &a->eth.dst);
	bool open;

	trace(EVENT_ARRIVAL, a->from, a->vni);
	if (likely(known)) {
		a->port = port_in(known->place.slot, a->vni);
		if (unlikely(!a->port)) {
			a->moved_to = known->place.slot == DEPARTED ? known->place.host : 0;
			return DROP_NOT_HERE;
		}
		open = a->port->flags & PORT_OPEN;
	} else {
		struct members *members = bpf_map_lookup_elem(&networks, &a->vni);

		if (!members)
			return DROP_NOT_HERE;
		open = members->open;
		if (!mac_is_group(&a->eth.dst)) {
			if (!open)
				return DROP_NOT_HERE;
			a->port = port_in(last_seen(a->vni, &a->eth.dst).slot, a->vni);
			if (a->port && a->port->flags & PORT_PHYSICAL && a->ttl > TTL)
				a->port = NULL;
		}
	}
	if (open && !was_relayed(a) && !mac_is_group(&a->eth.src))
		learn(a->vni, &a->eth.src, &(struct sighting){.place.host = a->from, .physical = a->ttl > TTL});
	return DROP_NONE;
}

// Checks that a tunnel's packet comes from a cluster host, and finds its ports.
static __always_inline enum drop_reason locate(struct arrival *a)
{
	struct hints *hints = own_hints();

	if (!hints || !(a->from = sender_of(hints, a->sender)))
		return DROP_UNKNOWN_HOST;
	if (!a->vni) // that of probes, and of every empty slot
		return DROP_NOT_HERE;
	return find_ports(hints, a);
}

// Deals with an arrival that is for no one port. The function is global, so that the verifier walks it only once.
__noinline int spread(struct __sk_buff *skb, __u32 vni, bool physical)
{
	struct members *members = bpf_map_lookup_elem(&networks, &vni);
	struct frame f = {.label.vni = vni};

	if (!members || !parse_again(skb, &f))
		return CONSUMED;

	__u32 spared = physical ? members->physical : UPLINK_SLOT;

	f.open = members->open;
	if (members->managed && is_neighbour_discovery(&f) && !f.tag.type)
		overhear(skb, &f);
	if (!mac_equal(&f.eth.dst, &HOSTS_MAC)) {
		members = audience_of(&f);
		if (members)
			flood_here(skb, members, vni, spared);
	} else if (f.eth.type == bpf_htons(ETH_P_802_EX1)) {
		hear_beacon(skb, vni, FROM_TUNNEL, 0);
	}
	return CONSUMED;
}

// Gives a located arrival, without its header, to its ports.
static __always_inline int receive(struct __sk_buff *skb, const struct arrival *a)
{
	return likely(a->port) ? deliver(skb, a->port) : spread(skb, a->vni, a->ttl > TTL);
}
