// Finds where a frame goes, and sends it there.
#pragma once

#include "flood.h"
#include "learn.h"
#include "slowpath.h"

// Sends a guest's frame on its way.
static __always_inline int forward(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	if (unlikely(mac_is_group(&f->eth.dst)))
		return flood(skb, port, f);

	struct mac_key key = {.vni = port->vni, .mac = f->eth.dst};
	struct place *known = bpf_map_lookup_elem(&places, &key);
	bool may_flood = !known && port->flags & PORT_OPEN;
	struct place to = {};

	if (likely(known))
		to = *known;
	else if (may_flood)
		to = last_seen(&key);

	if (to.host)
		return send_to_host(skb, port, f, to.host);
	if (to.slot == port->slot)
		return drop(port->slot, DROP_SENT_TO_SELF);

	struct port *neighbour = port_in(to.slot, port->vni);

	if (likely(neighbour))
		return deliver(skb, neighbour);

	int verdict = miss(skb, port->slot, f->replayed, may_flood, DROP_UNKNOWN_DESTINATION);

	return verdict == NEXT ? flood(skb, port, f) : verdict;
}

// A frame from another host.
struct arrival {
	struct ethernet eth aligned(8);
	__u32 vni;
	__be32 sender;
	__u8 ttl; // of the outer header
	// What locate finds: the sender's id; and one port, the host that the port
	// has moved to, or else all of the network's ports.
	__u16 from, moved_to;
	struct port *port;
	struct members *members;
};

// Each host that relays a packet halves its TTL. So it shows that it has been
// relayed, and can't be for ever.
static __always_inline bool was_relayed(const struct arrival *a)
{
	return a->ttl <= TTL / 2;
}

// Checks that an arrival comes from a cluster host, and finds its ports.
static __always_inline enum drop_reason locate(struct arrival *a)
{
	__u32 *sender = bpf_map_lookup_elem(&senders, &a->sender);

	if (!sender)
		return DROP_UNKNOWN_HOST;
	a->from = *sender;
	if (!a->vni) // that of probes, and of every empty slot
		return DROP_NOT_HERE;

	struct mac_key key = {.vni = a->vni, .mac = a->eth.dst};
	struct place *known = bpf_map_lookup_elem(&places, &key);
	bool open;

	if (likely(known)) {
		a->port = port_in(known->slot, a->vni);
		if (unlikely(!a->port)) {
			a->moved_to = known->slot == DEPARTED ? known->host : 0;
			return DROP_NOT_HERE;
		}
		open = a->port->flags & PORT_OPEN;
	} else {
		a->members = bpf_map_lookup_elem(&networks, &a->vni);
		if (!a->members)
			return DROP_NOT_HERE;
		open = a->members->open;
		if (!mac_is_group(&a->eth.dst)) {
			if (!open)
				return DROP_NOT_HERE;
			a->port = port_in(last_seen(&key).slot, a->vni);
		}
	}
	if (open && !was_relayed(a) && !mac_is_group(&a->eth.src))
		learn(a->vni, &a->eth.src, UPLINK_SLOT, a->from);
	return DROP_NONE;
}

// Gives a located arrival, without its header, to its ports.
static __always_inline int receive(struct __sk_buff *skb, const struct arrival *a)
{
	if (likely(a->port))
		return deliver(skb, a->port);
	if (a->members)
		flood_here(skb, a->members, a->vni, UPLINK_SLOT);
	return CONSUMED;
}
