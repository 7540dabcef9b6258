// The life of a frame in mode less: it goes by its labels, or else by Torii.

#include "reroute.h"
#include "torii.h"

static __always_inline int follow_labels(struct __sk_buff *skb)
{
	struct shim s = {};

	if (unlikely(!read_shim(skb, &s)))
		return drop(skb, DROP_MALFORMED);

	__u8 port = s.top.ports[0];

	if (likely(takes(port, is_last_hop(&s))))
		return pop(skb, &s) ? send(skb, port) : drop(skb, DROP_KERNEL_REFUSED);
	// No other way leads to a host's port.
	return is_last_hop(&s) ? drop(skb, DROP_DEAD_PORT) : reroute(skb, &s);
}

SEC("tc")
int forward(struct __sk_buff *skb)
{
	if (skb->protocol == bpf_htons(ETH_P_MPLS_UC) && !skb->vlan_present)
		return follow_labels(skb);
	return forward_torii(skb);
}
