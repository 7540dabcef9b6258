// The frames that cross one link and no more: keepalives, and those for the daemon.
#pragma once

#include <linux/pkt_sched.h>

#include "plane.h"

// As in package protocol.
#define ETH_P_PROTOCOL 0x88b5
#define KIND_KEEPALIVE 0x80
#define KIND_ECHO 0x81

struct message {
	struct ethernet eth;
	__u8 version, kind;
};

// How many echoes each port has had. The daemon has this table in its memory.
TABLE(echoes, ARRAY, __u32, __u64, PORTS, BPF_F_MMAPABLE);

// One port can't fill the daemon's socket, and so silence the others.
#define PUNT_INTERVAL 200000ULL // nanoseconds
#define PUNT_BURST 256
TABLE(punt_budgets, ARRAY, __u32, __u64, PORTS, 0);

// Reports whether no bridge may forward a frame to m (IEEE 802.1Q, table 8-1).
static __always_inline bool is_link_local(const struct mac *m)
{
	const __be16 *w = (const __be16 *)m;

	return w[0] == bpf_htons(0x0180) && w[1] == bpf_htons(0xc200) && !(w[2] & bpf_htons(0xfff0));
}

// Lets a frame on to the box's stack, where only packet sockets take its type.
static __always_inline int punt(struct __sk_buff *skb, __u8 port)
{
	__u64 *spent = bpf_map_lookup_elem(&punt_budgets, &(__u32){port});
	__u64 now = bpf_ktime_get_coarse_ns();

	if (!spent || *spent > now + PUNT_BURST * PUNT_INTERVAL)
		return drop(skb, DROP_PROTOCOL_LIMIT);
	*spent = (*spent > now ? *spent : now) + PUNT_INTERVAL;
	return TC_ACT_OK;
}

static __always_inline int from_neighbour(struct __sk_buff *skb, __u8 port)
{
	struct message *m = header(skb, 0, sizeof(*m));

	if (!m)
		return drop(skb, DROP_MALFORMED);
	if (skb->vlan_present || (m->eth.type != bpf_htons(ETH_P_PROTOCOL) && m->eth.type != bpf_htons(ETH_P_LLDP)))
		return drop(skb, DROP_LINK_LOCAL);
	if (m->eth.type == bpf_htons(ETH_P_LLDP))
		return punt(skb, port);
	if (m->kind == KIND_KEEPALIVE) {
		m->kind = KIND_ECHO;
		skb->priority = TC_PRIO_CONTROL;
		return bpf_redirect(skb->ifindex, 0);
	}
	if (m->kind != KIND_ECHO)
		return punt(skb, port);

	__u64 *count = bpf_map_lookup_elem(&echoes, &(__u32){port});

	if (count)
		__sync_fetch_and_add(count, 1);
	return CONSUMED;
}
