// Copies a frame to a network's other members, once each.
#pragma once

#include "tunnel.h"

// A walk goes through the set bits of a network's members.
struct walk {
	struct __sk_buff *skb;
	const struct members *members;
	const struct frame *frame;
	__u32 vni;
	__u32 from; // the slot that gets no copy
	__u32 at;
	bool known_hop; // serve the hosts whose next hop is known, or else the others
	bool has_room; // for a header, before the frame
};

enum step { STEP_ON, STEP_DONE };

#define NO_MEMBER (-1)

// Tests one bit and moves past it, or past the whole word if no bit is left there.
static __always_inline int next_member(struct walk *w, const __u64 *words, const __u32 count)
{
	__u32 at = w->at;
	__u64 word = at / 64;

	barrier_var(word); // the verifier must see this very register checked
	__u64 rest = word < count ? words[word] >> at % 64 : 0;

	w->at = rest ? at + 1 : (at | 63) + 1;
	return rest & 1 ? at : NO_MEMBER;
}

static long copy_to_slot(__u32 step, struct walk *w)
{
	int slot = next_member(w, w->members->slots, SLOT_WORDS);

	if (slot != NO_MEMBER && slot != w->from) {
		struct port *port = port_in(slot, w->vni);

		if (port) {
			admit(w->skb, port);
			bpf_clone_redirect(w->skb, port->ifindex, 0);
		}
	}
	return w->at >= SLOTS ? STEP_DONE : STEP_ON;
}

static long copy_to_host(__u32 step, struct walk *w)
{
	int host = next_member(w, w->members->hosts, HOST_WORDS);
	struct path *path = bpf_map_lookup_elem(&paths, &(__u32){host});

	if (path && path->address && !!path->ifindex == w->known_hop) {
		if (!w->has_room)
			bpf_clone_redirect(w->skb, address_by_kernel(w->skb, path, w->vni, TTL), 0);
		else if (stamp(w->skb, path, w->vni, w->frame))
			bpf_clone_redirect(w->skb, path->ifindex, 0);
	}
	return w->at >= HOST_IDS ? STEP_DONE : STEP_ON;
}

// Copies a frame to the network's ports on this host.
static __noinline void flood_here(struct __sk_buff *skb, const struct members *members, __u32 vni, __u32 from)
{
	struct walk w = {.skb = skb, .members = members, .vni = vni, .from = from};

	bpf_loop(SLOTS, copy_to_slot, &w, 0);
	skb->mark = 0;
}

// Copies a guest's frame to every other port of its network.
static __noinline int flood(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	struct members *members = bpf_map_lookup_elem(&networks, &port->vni);
	struct budget *budget = bpf_map_lookup_elem(&budgets, &(__u32){port->slot});

	if (!members || !budget)
		return drop(port->slot, DROP_NOT_BOUND);
	if (!spend(skb, &budget->broadcast, port->broadcast_interval, SECOND))
		return drop(port->slot, DROP_BROADCAST_LIMIT);
	flood_here(skb, members, port->vni, port->slot);

	// A header can't come off again, so the copies that need none go first:
	// those for hosts whose next hop only the kernel can find.
	struct walk w = {.skb = skb, .members = members, .frame = f, .vni = port->vni};

	bpf_loop(HOST_IDS, copy_to_host, &w, 0);
	w.has_room = make_room(skb, f);
	w.known_hop = true;
	w.at = 0;
	bpf_loop(HOST_IDS, copy_to_host, &w, 0);
	return CONSUMED;
}
