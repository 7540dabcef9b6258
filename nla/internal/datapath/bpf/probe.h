// Probes cross a path in the very headers that data takes, in VNI 0, which no
// network has. The far host answers each itself, with a count of all that it
// has heard on every path, so one answer speaks for them all.
#pragma once

#include "tunnel.h"

enum probe_kind {
	PROBE_QUESTION = 1,
	PROBE_ANSWER,
};

// It follows an Ethernet header. The numbers are little-endian, as both hosts are.
struct probe {
	__u8 kind; // a new format takes new kinds
	__u8 path, back; // the asker's path, and the answerer's to use
	__u8 rerouted; // in an answer: the question came by a detour, and so proves nothing of its path
	__u32 host; // the answerer, as the asker numbers it
	__u64 asked;
	__u32 sent, arrived; // microseconds, each by its own host's clock
	__u16 heard[PATHS];
	__u64 revision; // of its sender's tables
};

static __always_inline const struct path *path_to(__u32 host, __u32 n)
{
	struct route *route = bpf_map_lookup_elem(&routes, &host);

	if (!route || !route->count)
		return NULL;
	n %= route->count;
	barrier_var(n);

	const struct path *path = &route->paths[n % PATHS];

	return path->ifindex ? path : NULL;
}

// Writes a probe into a frame that has room for it and for a header, and sends it.
static __always_inline int send_probe(struct __sk_buff *skb, const struct path *path, struct probe *probe)
{
	__u64 *own = bpf_map_lookup_elem(&revision, &(__u32){0});
	const struct ethernet eth aligned(8) = {.type = bpf_htons(ETH_P_802_EX1)};

	probe->revision = own ? *own : 0;
	if (!path || bpf_skb_store_bytes(skb, sizeof(struct wrapped), probe, sizeof(*probe), 0))
		return CONSUMED;

	__u32 device = stamp(skb, path, &(struct label){.ttl = TTL}, &eth);

	return device ? bpf_redirect(device, 0) : CONSUMED;
}

// Sends a question that the agent has written, behind room for a header.
static __noinline int ask(struct __sk_buff *skb)
{
	struct probe probe;

	if (bpf_skb_load_bytes(skb, sizeof(struct wrapped), &probe, sizeof(probe)))
		return drop(skb, UPLINK_SLOT, DROP_MALFORMED);
	probe.sent = microseconds();
	return send_probe(skb, path_to(probe.host, probe.path), &probe);
}

static __always_inline void note_answer(struct steering *s, __u32 host, const struct probe *probe, __u16 source_port)
{
	if (probe->rerouted)
		note_rerouted(host, probe->path, NO_PATH);
	else
		s->echoes[probe->path % PATHS] = (struct echo){
			.asked = probe->asked,
			.delay = probe->arrived - probe->sent,
			.round_trip = microseconds() - probe->sent,
		};
	__sync_fetch_and_or(&s->returned, 1 << source_port % PATHS);
	if (probe->asked >= s->asked) {
		copy(s->summary, probe->heard, sizeof(s->summary));
		__sync_lock_test_and_set(&s->asked, probe->asked); // last, and the agent reads it first
	}
}

// Deals with a probe from a cluster host.
static __noinline int receive_probe(struct __sk_buff *skb, __u32 host, __be16 source_port, bool rerouted)
{
	struct steering *s = bpf_map_lookup_elem(&steering, &host);
	struct route *route = bpf_map_lookup_elem(&routes, &host);
	struct probe probe;

	// In a large network, a host may hear from one whose ports it has not looked up.
	if (!s || !route || !route->count) {
		note_lag(host);
		return CONSUMED;
	}
	if (bpf_skb_load_bytes(skb, sizeof(struct wrapped), &probe, sizeof(probe)))
		return drop(skb, UPLINK_SLOT, DROP_NOT_HERE);
	s->revision = probe.revision;
	if (probe.kind == PROBE_ANSWER) {
		note_answer(s, host, &probe, bpf_ntohs(source_port));
		return CONSUMED;
	}
	if (probe.kind != PROBE_QUESTION)
		return drop(skb, UPLINK_SLOT, DROP_NOT_HERE);
	probe.kind = PROBE_ANSWER;
	probe.rerouted = rerouted;
	probe.arrived = microseconds();
	copy(probe.heard, s->heard, sizeof(probe.heard));
	return send_probe(skb, path_to(host, probe.back), &probe);
}
