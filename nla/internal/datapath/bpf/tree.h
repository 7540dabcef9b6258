// Sends one copy of a multicast frame, where the switches have a tree that takes
// it to just the hosts that are to get it.
#pragma once

#include "tunnel.h"

// The header for all trees. A tree's number goes into the end of its destination MAC.
TABLE(tree_path, ARRAY, __u32, struct path, 1, 0);

// Until when the switches keep the trees that the audiences name. Without the
// agent or the server this runs out, and the host makes its own copies again.
TABLE(tree_lease, ARRAY, __u32, __u64, 1, 0);

// Returns NEXT, with the frame unchanged, if the tree can't take it. The function
// is global, so that the verifier walks it only once.
__noinline int send_by_tree(struct __sk_buff *skb, const struct port *port, const struct frame *f, __u32 tree)
{
	const struct path *path = bpf_map_lookup_elem(&tree_path, &(__u32){0});
	const __u64 *lease = bpf_map_lookup_elem(&tree_lease, &(__u32){0});
	struct ethernet inner aligned(8);

	if (!port || !f || !path || !path->ifindex || !lease || bpf_ktime_get_ns() >= *lease || !make_room(skb, port, f, &inner))
		return NEXT;

	__u32 device = stamp(skb, path, &f->label, &inner);
	__be32 number = bpf_htonl(tree);

	if (!device || bpf_skb_store_bytes(skb, ETH_ALEN - sizeof(number), &number, sizeof(number), 0))
		return drop(skb, port->slot, DROP_KERNEL_REFUSED);
	return bpf_redirect(device, 0);
}
