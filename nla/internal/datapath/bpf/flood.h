// Copies a frame to a network's other members, once each.
#pragma once

#include "serve.h"
#include "tree.h"

// Which hosts a walk serves.
enum round {
	UNKNOWN_HOPS, // those whose next hop only the kernel can find
	KNOWN_HOPS, // the others, with the room for a header made
	KNOWN_HOPS_BY_KERNEL, // the same, for a frame that can't be given that room
};

// What the copies for other hosts have in common.
struct copies {
	struct ethernet inner aligned(8);
	struct label label;
	__u32 hash;
	enum round round;
};

// A walk goes through the set bits of a network's members.
struct walk {
	struct __sk_buff *skb;
	const struct members *members;
	struct copies copies;
	__u32 from; // the slot that gets no copy
	__u32 at;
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
		struct port *port = port_in(slot, w->copies.label.vni);

		if (port) {
			admit(w->skb, port);
			bpf_clone_redirect(w->skb, port->ifindex, 0);
		}
	}
	return w->at >= SLOTS ? STEP_DONE : STEP_ON;
}

// The function is global, so that the verifier walks it only once.
__noinline int copy_to(struct __sk_buff *skb, const struct copies *copies, __u32 host)
{
	if (!copies)
		return 0;

	struct choice c = choose_path(host, copies->hash);
	bool known_hop = c.path && c.path->ifindex;

	if (known_hop == (copies->round == UNKNOWN_HOPS))
		return 0;
	if (copies->round != KNOWN_HOPS) {
		const struct ends *ends = c.path ? &c.path->ends : bpf_map_lookup_elem(&hosts, &host);

		return bpf_clone_redirect(skb, address_by_kernel(skb, ends, &copies->label), 0);
	}
	if (!c.path)
		return 0;
	if (!mac_equal(&copies->inner.dst, &HOSTS_MAC)) // or beacons would keep every host busy
		count_use(skb, &c, host);
	bpf_clone_redirect(skb, stamp(skb, c.path, &copies->label, &copies->inner), 0);
	for (int i = 0; i < LABELS && skb->vlan_present; i++)
		bpf_skb_vlan_pop(skb);
	return 0;
}

static long copy_to_host(__u32 step, struct walk *w)
{
	int host = next_member(w, w->members->hosts, HOST_WORDS);

	if (host != NO_MEMBER)
		copy_to(w->skb, &w->copies, host);
	return w->at >= HOST_IDS ? STEP_DONE : STEP_ON;
}

// Copies a frame to the network's ports on this host.
static __noinline void flood_here(struct __sk_buff *skb, const struct members *members, __u32 vni, __u32 from)
{
	struct walk w = {.skb = skb, .members = members, .copies.label.vni = vni, .from = from, .at = members->start};

	bpf_loop(SLOTS, copy_to_slot, &w, 0);
	skb->mark = 0;
}

// Reports whether a group's packets go only to those who joined. A link's own
// groups go to all (RFC 4541, 2.1.2).
static __always_inline bool is_snooped(const struct ip *group)
{
	const __be32 *w = (const __be32 *)group;

	if (!ip_is_multicast(group))
		return false;
	return ip_is_mapped(group) ? bpf_ntohl(w[3]) >> 8 != 0xe00000 : (group->bytes[1] & 0xf) > 2;
}

// Returns who gets a frame that is for no one port; NULL if nobody does.
static __noinline struct members *audience_of(const struct frame *f)
{
	struct ip_key key = {.vni = f->label.vni};
	struct members *members = NULL;

	if (f->announces) {
		key.ip = ALL_ROUTERS;
		members = bpf_map_lookup_elem(&audiences, &key);
	} else if (is_ip(f) && !f->tag.type && mac_is_group(&f->eth.dst) && (is_report(f) || is_snooped(&f->dst))) {
		// A member that heard another's report would keep its own back.
		if (!is_report(f)) {
			key.ip = f->dst;
			members = bpf_map_lookup_elem(&audiences, &key);
			key.ip = (struct ip){};
		}
		return members ?: bpf_map_lookup_elem(&audiences, &key);
	}
	return members ?: bpf_map_lookup_elem(&networks, &key.vni);
}

// Copies a frame to the other ports of its network. The function is global, so
// that the verifier walks it only once.
__noinline int flood(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	if (!port || !f)
		return CONSUMED;

	struct members *members = audience_of(f);
	struct budget *budget = bpf_map_lookup_elem(&budgets, &(__u32){port->slot});

	if (!members || !budget)
		return is_report(f) ? CONSUMED : drop(skb, port->slot, DROP_NO_LISTENER);
	if (!spend(skb, is_snooped(&f->dst) ? &budget->multicast : &budget->broadcast, port->broadcast_interval, SECOND))
		return drop(skb, port->slot, DROP_BROADCAST_LIMIT);
	if (!mac_equal(&f->eth.dst, &HOSTS_MAC))
		flood_here(skb, members, f->label.vni, f->routed ? UPLINK_SLOT : port->slot);
	else if (!f->announces && port->slot != UPLINK_SLOT)
		return drop(skb, port->slot, DROP_FORBIDDEN);

	int verdict = members->tree ? send_by_tree(skb, port, f, members->tree) : NEXT;

	if (verdict != NEXT)
		return verdict;

	// A header can't come off again, so the copies that need none go first.
	struct walk w = {
		.skb = skb,
		.members = members,
		.copies = {.label = f->label, .hash = f->hash, .round = UNKNOWN_HOPS},
		.at = members->start,
	};

	bpf_loop(HOST_IDS, copy_to_host, &w, 0);
	w.copies.round = make_room(skb, port, f, &w.copies.inner) ? KNOWN_HOPS : KNOWN_HOPS_BY_KERNEL;
	w.at = members->start;
	bpf_loop(HOST_IDS, copy_to_host, &w, 0);
	return CONSUMED;
}
