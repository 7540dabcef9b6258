// Carries a guest's frame with no header, under two location addresses. Each
// is four bytes that say where a host is, and the number of a port there.
//
// Nothing in the frame names its network. The source does: a frame enters a
// port only from a port of the same network, or through the same router.
#pragma once

#include "hint.h"
#include "parse.h"
#include "path.h"
#include "verdict.h"

// In the source's number: the frame has been routed, and was the gateway's.
#define NUMBER_ROUTED 0x8000

#define LAG_INTERVAL (SECOND / 10)

struct location {
	__u16 host[2];
	__be16 number;
};

struct locations {
	struct location dst, src;
} aligned(4);

// A switch that finds a link dead gives the source another root, and leaves the
// destination's (Torii, section II-C). The two low bits are no part of a root.
static __always_inline bool was_turned(const struct settings *host, const void *macs)
{
	const __u8 *bytes = macs;
	__u8 difference = bytes[0] ^ bytes[ETH_ALEN];

	return unlikely(difference) && host->turns && !(difference & 3);
}

// The two hosts' parts of an arriving frame's addresses, to its sender and its path.
struct leg {
	__u16 dst[2], src[2];
};

struct station {
	__u16 host, path;
};
TABLE(stations, HASH, struct leg, struct station, SIZED_BY_AGENT, BPF_F_NO_PREALLOC);

// A host's id, which is 0 for this one, and a number there, to the port that has it.
struct numbered {
	__u32 key;
	__u32 vni, router;
	struct mac mac;
	__u16 zero;
};
TABLE(numbers, HASH, __u32, struct numbered, SIZED_BY_AGENT, BPF_F_NO_PREALLOC);

// What a frame's location addresses stand for; a hint, as in hint.h.
struct meaning {
	struct locations locations;
	__u32 edition;
	struct mac dst, src;
	__u32 vni;
	struct station from;
	bool turned;
};

#define MEANINGS 512
TABLE(meanings, PERCPU_ARRAY, __u32, struct meaning, MEANINGS, 0);

// Has the agent find the ways to a host, and ask it how far its tables have come.
static __noinline void note_lag(__u32 host)
{
	struct host_budget *budget = bpf_map_lookup_elem(&host_budgets, &(__u32){host});

	if (budget && spend_time(&budget->lag, LAG_INTERVAL, LAG_INTERVAL))
		notify(&(struct notice){NOTICE_LAG, .place.host = host});
}

// Reports whether a host could make sense of a frame with no header. One that is
// behind the directory, or has no agent, goes on getting envelopes.
static __always_inline bool may_rewrite(const struct port *port, const struct frame *f, const struct choice *c,
					__u32 host, const struct number *to)
{
	if (!port->number.value || !to->value || !is_ip(f) || f->tag.type || !(f->routed || mac_equal(&f->eth.src, &port->mac)))
		return false;

	__u64 revision = c->steering->revision;

	if (likely(revision >= port->number.since && revision >= to->since && revision >= c->path->since))
		return true;
	note_lag(host);
	return false;
}

static __always_inline int send_rewritten(struct __sk_buff *skb, const struct port *port, const struct frame *f,
					  const struct path *path, const struct number *to)
{
	struct locations *l = linear(skb, 0, sizeof(*l));

	if (!l)
		return drop(skb, port->slot, DROP_KERNEL_REFUSED);
	copy(l, path->header, sizeof(*l));
	l->dst.number = bpf_htons(to->value);
	l->src.number = bpf_htons(port->number.value | (f->routed ? NUMBER_ROUTED : 0));
	return bpf_redirect(path->ifindex, 0);
}

static __always_inline bool port_numbered(__u32 host, __u32 number, struct numbered *port)
{
	__u32 key = host << 16 | number;
	struct numbered *found = bpf_map_lookup_elem(&numbers, &key);

	if (!found)
		return false;
	*port = *found;
	barrier();
	return port->key == (host << 16 | number);
}

// Looks the addresses up that m has, and fills in the rest.
static __noinline enum drop_reason interpret(struct meaning *m)
{
	const struct locations *l = &m->locations;
	struct leg leg = {{l->dst.host[0], l->dst.host[1]}, {l->src.host[0], l->src.host[1]}};
	struct settings *host = host_settings();

	m->turned = host && was_turned(host, l);
	if (m->turned)
		*(__u8 *)leg.src = *(__u8 *)leg.dst;

	struct station *station = bpf_map_lookup_elem(&stations, &leg);
	__u16 source = bpf_ntohs(l->src.number);
	struct numbered from, to;

	if (!station)
		return DROP_UNKNOWN_HOST;
	m->from = *station;
	if (!port_numbered(0, bpf_ntohs(l->dst.number), &to))
		return DROP_NOT_HERE;
	if (!port_numbered(m->from.host, source & ~NUMBER_ROUTED, &from) ||
	    (source & NUMBER_ROUTED ? !to.router || from.router != to.router : from.vni != to.vni))
		return DROP_UNKNOWN_SOURCE;
	m->vni = to.vni;
	m->dst = to.mac;
	m->src = source & NUMBER_ROUTED ? GATEWAY_MAC : from.mac;
	return DROP_NONE;
}

// Returns what a frame's addresses stand for, or NULL and a reason.
static __always_inline const struct meaning *meaning_of(const struct locations *l, enum drop_reason *reason)
{
	const __u32 *w = (const __u32 *)l;
	struct meaning *m = bpf_map_lookup_elem(&meanings, &(__u32){spot(mix(w[0], w[1]) ^ w[2], MEANINGS)});
	__u32 edition = current_edition();

	if (!m)
		return NULL;

	const __u32 *noted = (const __u32 *)&m->locations;

	if (likely(m->edition == edition && m->vni && !((noted[0] ^ w[0]) | (noted[1] ^ w[1]) | (noted[2] ^ w[2]))))
		return m;
	*m = (struct meaning){.locations = *l, .edition = edition};
	*reason = interpret(m);
	return *reason ? NULL : m;
}
