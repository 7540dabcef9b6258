// Says whether a port's security groups allow a new connection. The cost
// follows how deep the rules' prefixes nest, not how many rules there are.
#pragma once

#include "prefix.h"

#define MAX_NESTING 129

// The function is global, so that the verifier walks its loop only once.
__noinline bool allows(const struct set *policy, const struct ip *remote, __u32 proto, __u32 dst_port)
{
	if (!policy || !remote)
		return false;
	trace_question(policy, remote, proto, dst_port);
	if (!(policy->words[0] | policy->words[1]))
		return true;

	struct prefix prefix = prefix_of(*policy, remote);
	struct service service = {
		.bits = 8 * (sizeof(service) - sizeof(service.bits)),
		.proto = proto == IPPROTO_ICMPV6 ? IPPROTO_ICMP : proto,
		.port = {dst_port >> 8, dst_port},
	};

	for (int i = 0; i < MAX_NESTING; i++) {
		struct remote *found = bpf_map_lookup_elem(&remotes, &prefix);

		if (!found)
			break;
		service.set = found->services;
		prefix.bits = found->bits - 1;
		if (bpf_map_lookup_elem(&services, &service)) {
			trace_match();
			return true;
		}
	}
	return false;
}
