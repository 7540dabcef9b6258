// A broadcast takes one root's tree. Where that has a dead branch, one copy goes
// round for just that branch. See ../../broadcast.go, which does the same.
#pragma once

#include "unicast.h"

// Whom a copy is still for. Between switches it stands in place of the source's number.
#define SCOPE(pod, position) ((pod) << 8 | (position))
#define EVERYONE 0
#define WHOLE_POD(pod) SCOPE(pod, 0)
#define BY_NEAREST_TREE(pod) SCOPE(0, pod)

static __noinline void mark_copy(struct __sk_buff *skb, __u32 prefix, __u32 scope)
{
	struct hlmacs *a = header(skb, 0, sizeof(*a));

	if (a) {
		a->from.first = first_byte(prefix);
		a->from.number = bpf_htons(scope ^ HOST_NUMBER);
	}
}

static __always_inline int send_copy(struct __sk_buff *skb, __u8 port, __u32 prefix, __u32 scope)
{
	mark_copy(skb, prefix, scope);
	return send(skb, port);
}

struct covering {
	struct __sk_buff *skb;
	struct hlmac from;
	bool pods; // or else the positions in this one
};

// Sends a copy down to one pod or position, or else back to find another way there.
static long cover_one(__u32 index, struct covering *c)
{
	const struct torii_table *t = own_table();
	__u8 number = index;

	if (!t || !set_has(c->pods ? &t->pods : &t->positions, number))
		return 0;
	if (c->pods ? number == c->from.pod : c->from.pod == t->pod && number == c->from.position)
		return 0;

	__u8 out = ENTRY(t->down, number);
	__u32 prefix = c->from.first >> 2, scope = EVERYONE;

	if (c->pods && t->level != LEVEL_CORE)
		prefix = 0, scope = WHOLE_POD(number);
	else if (!out && c->pods)
		scope = BY_NEAREST_TREE(number);
	else if (!out)
		prefix = 0, scope = SCOPE(t->pod, number);

	const struct port *port = port_at(scope == EVERYONE ? out : arrival(c->skb));

	if (port && port->alive) {
		mark_copy(c->skb, prefix, scope);
		bpf_clone_redirect(c->skb, port->ifindex, 0);
	}
	return 0;
}

static __always_inline int cover(struct __sk_buff *skb, const struct hlmac *from, bool pods)
{
	struct covering c = {skb, *from, pods};

	bpf_loop(256, cover_one, &c, 0);
	return CONSUMED;
}

static __always_inline int deliver_to_hosts(struct __sk_buff *skb, const struct torii_table *t)
{
	mark_copy(skb, 0, EVERYONE);
	copy_to(skb, &t->hosts, arrival(skb));
	return CONSUMED;
}

// Sends the frame up the first tree, from its own on, that it has not come by. It returns NEXT if there is none.
static __always_inline int take_nearest(struct __sk_buff *skb, const struct torii_table *t, const struct hlmac *from, __u32 scope)
{
	__u32 prefix = from->first >> 2, skipped = prefixes_to_skip(prefix, arrival(skb));

	return skipped < PREFIXES ? send_copy(skb, ENTRY(t->up, prefix + skipped), prefix + skipped, scope) : NEXT;
}

static __always_inline int begin_broadcast(struct __sk_buff *skb, const struct torii_table *t, const struct hlmac *from)
{
	__u8 prefix = choose_prefix(t, flow_hash(skb) + weight(from)), out = ENTRY(t->up, prefix);

	deliver_to_hosts(skb, t);
	return out ? send_copy(skb, out, prefix, EVERYONE) : CONSUMED;
}

static __always_inline int follow_tree(struct __sk_buff *skb, const struct torii_table *t, const struct hlmac *from)
{
	if (t->level == LEVEL_EDGE)
		return is_here(t, from) ? drop(skb, DROP_WRONG_WAY) : deliver_to_hosts(skb, t);
	if (t->level == LEVEL_AGGREGATION) {
		bool rising = ENTRY(t->below, arrival(skb));

		if (rising != (from->pod == t->pod))
			return drop(skb, DROP_WRONG_WAY);
		cover(skb, from, false);

		int verdict = rising ? take_nearest(skb, t, from, EVERYONE) : CONSUMED;

		if (verdict != NEXT)
			return verdict;
	}
	return cover(skb, from, true);
}

static __always_inline int try_nearest(struct __sk_buff *skb, const struct torii_table *t, const struct hlmac *from, __u8 pod)
{
	if (t->level == LEVEL_CORE) {
		__u8 out = ENTRY(t->down, pod);

		return send_copy(skb, out ?: arrival(skb), out ? from->first >> 2 : 0, WHOLE_POD(pod));
	}
	if (t->level != LEVEL_AGGREGATION)
		return drop(skb, DROP_WRONG_WAY);

	int verdict = take_nearest(skb, t, from, BY_NEAREST_TREE(pod));

	return verdict != NEXT ? verdict : send_copy(skb, ENTRY(t->down, from->position), 0, WHOLE_POD(pod));
}

static __always_inline int forward_broadcast(struct __sk_buff *skb, const struct torii_table *t, struct hlmacs *a)
{
	__u16 scope = bpf_ntohs(a->from.number) ^ HOST_NUMBER;

	if (set_has(&t->hosts, arrival(skb)))
		return scope == EVERYONE ? begin_broadcast(skb, t, &a->from) : drop(skb, DROP_SOURCE);
	if (scope == EVERYONE)
		return follow_tree(skb, t, &a->from);
	a->to = (struct hlmac){first_byte(0), .pod = scope >> 8, .position = scope};
	if (!a->to.pod)
		return try_nearest(skb, t, &a->from, a->to.position);
	if (t->level == LEVEL_EDGE && is_here(t, &a->to))
		return deliver_to_hosts(skb, t);
	if (t->level == LEVEL_AGGREGATION && scope == WHOLE_POD(t->pod))
		return cover(skb, &a->from, false);

	// It goes as unicast for its scope, and has set out with prefix 0.
	__u8 out = route_hlmacs(t, arrival(skb), a);

	return send_copy(skb, out, a->from.first >> 2, scope);
}
