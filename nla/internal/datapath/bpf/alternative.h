// A switch that reroutes a labelled frame gives it the addresses of one of its
// alternatives (LESS, section V-A). The source port still names the path that it
// set out on, and each path is the reverse of the peer's with the same number.
#pragma once

#include "path.h"

static __always_inline bool is_reverse_of(const struct path *path, const struct ethernet *arrived)
{
	const struct ethernet *sent = (const struct ethernet *)path->header;

	return mac_equal(&sent->dst, &arrived->src) && mac_equal(&sent->src, &arrived->dst);
}

// Notes a packet's arrival, or else the path on which to answer it. The function
// is global, so that the verifier walks its loop only once.
__noinline int note_labelled(struct __sk_buff *skb, __u32 host, __u32 source_port)
{
	const struct ethernet *eth = linear(skb, 0, sizeof(*eth));
	const struct route *route = bpf_map_lookup_elem(&routes, &host);
	__u32 n = source_port % PATHS;

	if (!eth || !route)
		return 0;
	if (likely(!route->paths[n].alternatives_len || is_reverse_of(&route->paths[n], eth))) {
		count_heard(host, n);
		return 0;
	}
	// With no match, the alternative was no path, or the two hosts' trees differ for now.
	for (int onto = 0; onto < PATHS && onto < route->count; onto++) {
		if (is_reverse_of(&route->paths[onto], eth)) {
			note_rerouted(host, n, onto);
			break;
		}
	}
	return 0;
}
