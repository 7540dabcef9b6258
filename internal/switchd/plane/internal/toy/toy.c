//go:build ignore

#include "plane.h"

// A pod, to the port that leads there.
TABLE(pods, HASH, __u32, __u32, 4, 0);

SEC("tc")
int forward(struct __sk_buff *skb)
{
	const struct place *here = own_place();
	struct ethernet *eth = header(skb, 0, sizeof(*eth));

	if (!here || !eth)
		return drop(skb, DROP_MALFORMED);
	if (mac_is_group(&eth->dst)) {
		copy_to(skb, &here->hosts, arrival(skb));
		return CONSUMED;
	}
	if (eth->dst.bytes[1] == here->pod)
		return send(skb, eth->dst.bytes[3]);

	__u32 *port = bpf_map_lookup_elem(&pods, &(__u32){eth->dst.bytes[1]});

	return send(skb, port ? *port : pick(&here->up, flow_hash(skb)));
}
