// Has the agent ask the directory before a frame is judged by what the tables
// lack. They hold only some ports of a large network.
#pragma once

#include "learn.h"
#include "neighbour.h"
#include "prefix.h"

// Reports whether the tables say where a MAC is.
static __always_inline bool is_placed(__u32 vni, const struct mac *mac)
{
	struct mac_key key = {.vni = vni, .mac = *mac};

	return bpf_map_lookup_elem(&places, &key) || bpf_map_lookup_elem(&learned, &key);
}

// Holds a frame whose guest takes an address that is free only if no port has
// it: a further MAC, or a link-local one. The function is global, so that the
// verifier walks it only once.
__noinline int vouch(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	if (!port || !f || past_asking(port, f))
		return NEXT;

	bool managed = port->flags & PORT_MANAGED, doubtful = false;

	if (!mac_equal(&f->eth.src, &port->mac)) {
		struct mac_key key = {.vni = port->vni, .mac = f->eth.src};
		struct sighting *last = bpf_map_lookup_elem(&learned, &key);

		doubtful = !(managed && port->flags & PORT_ENFORCED) && !mac_is_group(&key.mac) &&
			   !(last && last->place.slot == port->slot) && !bpf_map_lookup_elem(&places, &key);
	} else if (managed && port->flags & PORT_CHECKED && is_ip(f) && !is_ip4(f)) {
		struct ip target;

		doubtful = ip_is_from_mac(&f->src) && !owner_of(port->vni, &f->src);
		if (!doubtful && is_icmp6(f) && f->icmp_type == ND_ADVERTISEMENT &&
		    !bpf_skb_load_bytes(skb, f->upper + offsetof(struct nd, target), &target, sizeof(target)))
			doubtful = ip_is_from_mac(&target) && !owner_of(port->vni, &target);
	}
	return doubtful ? punt(skb, port->slot, ERRAND_MISS) : NEXT;
}

// Reports whether an address may be that of a group's member which the tables
// lack. The function is global, so that the verifier walks it only once.
__noinline bool is_stranger(const struct port *port, const struct ip *ip)
{
	if (!port || !ip)
		return false;

	__u32 vni = port->vni;

	if (!ip_is_from_mac(ip)) {
		struct way way = way_to(port, ip);

		if (way.kind != WAY_CONNECTED)
			return false;
		vni = way.vni;
	}

	struct owner *owner = owner_of(vni, ip);

	// Of those who share an address, the tables may have only some.
	return !owner || owner->reply == REPLY_SHARED;
}
