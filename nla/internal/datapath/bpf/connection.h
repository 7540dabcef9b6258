// Remembers each port's connections, up to its quota.
#pragma once

#include "parse.h"
#include "tables.h"

// A connection as its port sees it. Nothing in it depends on the host, so it can move with its guest.
struct flow {
	__u32 vni;
	struct mac mac;
	__u8 proto;
	__u8 zero;
	struct ip local, remote;
	__be16 local_port, remote_port;
};

enum connection_flag {
	CONNECTION_INBOUND = 1, // the far end opened it
	CONNECTION_NAT = 2,
	CONNECTION_ANSWERED = 4,
	CONNECTION_ASSURED = 8, // its opener has gone on after the answer
	CONNECTION_FIN_OUT = 16,
	CONNECTION_FIN_IN = 32,
	CONNECTION_RESET = 64,
};

struct connection {
	__u32 expires; // seconds of the monotonic clock
	__u32 revision; // of the policy that last allowed it
	__u32 moment; // when expires was last set
	__u16 flags;
	__u16 slot; // whose load it counts in
};
TABLE(connections, HASH, struct flow, struct connection, SIZED_BY_AGENT, BPF_F_NO_PREALLOC);

// What others open to a port that is near its quota. It lasts until newer ones need the room.
TABLE(overflow, LRU_HASH, struct flow, struct connection, 16384, 0);

static __always_inline struct connection *connection_of(const struct flow *flow)
{
	return bpf_map_lookup_elem(&connections, flow) ?: bpf_map_lookup_elem(&overflow, flow);
}

// How many connections a slot has, and how many of them through NAT.
struct load {
	__s32 all, nat;
};
TABLE(loads, ARRAY, __u32, struct load, SLOTS, 0);

// When expired connections were last removed, in seconds.
TABLE(swept, ARRAY, __u32, __u32, 1, 0);
#define SWEEP_OVERDUE 60

// The packets whose first fragment has passed. Their id stands in place of the ports.
TABLE(fragments, LRU_HASH, struct flow, __u32, 8192, 0);
#define FRAGMENT_LIFETIME 5

static __always_inline bool is_closed(__u16 flags)
{
	const __u16 fins = CONNECTION_FIN_IN | CONNECTION_FIN_OUT;

	return flags & CONNECTION_RESET || (flags & fins) == fins;
}

// Returns for how many seconds a connection may be silent. One through NAT counts
// for as long as Linux, by default, keeps its own entry.
static __always_inline __u32 lifetime(__u8 proto, __u16 flags)
{
	bool assured = flags & CONNECTION_ASSURED, nat = flags & CONNECTION_NAT;

	switch (proto) {
	case IPPROTO_TCP:
		if (is_closed(flags))
			return nat && !(flags & CONNECTION_RESET) ? 120 : 10;
		return assured ? 5 * 24 * 3600 : nat ? 120 : 30;
	case IPPROTO_UDP:
		return assured ? 180 : 30;
	case IPPROTO_ICMP:
	case IPPROTO_ICMPV6:
		return 30;
	default:
		return assured || nat ? 600 : 30;
	}
}

// Returns a number that changes a few times a second. Unlike the clock, it costs no call.
static __always_inline __u32 moment(void)
{
	return bpf_jiffies64() / 64;
}

static __always_inline bool has_expired(const struct connection *c)
{
	return unlikely(c->moment != moment()) && c->expires < seconds();
}

// Has a connection follow one more packet. Most leave its cache line clean.
static __always_inline void advance(struct connection *c, const struct frame *f, bool inward)
{
	__u16 flags = c->flags & ~CONNECTION_RESET; // if it goes on, the reset was forged

	if (inward != (flags & CONNECTION_INBOUND))
		flags |= CONNECTION_ANSWERED;
	else if (flags & CONNECTION_ANSWERED && !(f->tcp_flags & TCP_SYN))
		flags |= CONNECTION_ASSURED;
	if (f->tcp_flags & TCP_FIN)
		flags |= inward ? CONNECTION_FIN_IN : CONNECTION_FIN_OUT;
	if (f->tcp_flags & TCP_RST)
		flags |= CONNECTION_RESET;

	if (unlikely(flags != c->flags || c->moment != moment())) {
		c->flags = flags;
		c->expires = seconds() + lifetime(f->proto, flags);
		c->moment = moment();
	}
}

static __always_inline void charge(const struct connection *c, __s32 change)
{
	struct load *load = bpf_map_lookup_elem(&loads, &(__u32){c->slot});

	if (!load)
		return;
	__sync_fetch_and_add(&load->all, change);
	if (c->flags & CONNECTION_NAT)
		__sync_fetch_and_add(&load->nat, change);
}

static long forget_expired(void *table, const struct flow *flow, struct connection *c, const __u32 *now)
{
	struct connection was = *c;

	if (was.expires < *now && !bpf_map_delete_elem(&connections, flow))
		charge(&was, -1);
	return 0;
}

// Does the agent's work while that is away, or ports would run out of connections.
static __always_inline void sweep_if_overdue(__u32 now)
{
	__u32 *last = bpf_map_lookup_elem(&swept, &(__u32){0});

	if (last && (__s32)(now - *last) > SWEEP_OVERDUE) {
		*last = now;
		bpf_for_each_map_elem(&connections, forget_expired, &now, 0);
	}
}

static __always_inline bool has_room(const struct port *port, const struct connection *c)
{
	struct load *load = bpf_map_lookup_elem(&loads, &(__u32){port->slot});

	return load && load->all < port->connection_limit && (!(c->flags & CONNECTION_NAT) || load->nat < port->nat_limit);
}

// Reports whether a port is down to the eighth of its quota that is kept for what its guest opens.
static __always_inline bool is_crowded(const struct port *port)
{
	struct load *load = bpf_map_lookup_elem(&loads, &(__u32){port->slot});

	return load && load->all >= port->connection_limit - (port->connection_limit >> 3);
}

static __always_inline enum drop_reason remember(const struct port *port, const struct flow *flow,
						 const struct connection *c)
{
	if (!has_room(port, c)) {
		sweep_if_overdue(seconds());
		if (!has_room(port, c))
			return DROP_CONNECTION_LIMIT;
	}
	if (bpf_map_update_elem(&connections, flow, c, BPF_NOEXIST))
		// Another processor may have been quicker.
		return bpf_map_lookup_elem(&connections, flow) ? DROP_NONE : DROP_CONNECTION_LIMIT;
	charge(c, +1);
	return DROP_NONE;
}
