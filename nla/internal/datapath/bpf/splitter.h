// Puts on a tunnel's packet what can't be there while it is segmented: a second IP
// header (RFC 2003), which Linux can't segment, or labels, which a NIC may not
// understand. So such packets first cross a veth that has no offloads.
#pragma once

#include "probe.h"

// A probe carries no alternatives: rerouted, it would prove nothing of its path.
static __always_inline int push_labels(struct __sk_buff *skb, const struct path *path, bool probe)
{
	__u64 len = path->labels_len - (probe ? path->alternatives_len : 0);

	barrier_var(len);
	if (len > MOST_LABELS_LEN || bpf_skb_change_head(skb, len, 0) ||
	    bpf_skb_store_bytes(skb, 0, path->header, 2 * ETH_ALEN, 0) ||
	    bpf_skb_store_bytes(skb, 2 * ETH_ALEN, path->labels, sizeof(__be16) + len, 0))
		return drop(skb, UPLINK_SLOT, DROP_KERNEL_REFUSED);
	return bpf_redirect(path->ifindex, 0);
}

static __always_inline int finish_header(struct __sk_buff *skb)
{
	struct wrapped *w = header(skb, 0, sizeof(*w));

	if (!w || w->eth.type != bpf_htons(ETH_P_IP))
		return CONSUMED; // what the host's stack says on any new device

	struct iphdr outer = *OUTER_IP(w);
	__u32 *host = bpf_map_lookup_elem(&senders, &outer.daddr);
	const struct path *path = host ? path_to(*host, bpf_ntohs(OUTER_UDP(w)->source) % PATHS) : NULL;

	if (!path)
		return drop(skb, UPLINK_SLOT, DROP_UNKNOWN_HOST);
	if (path->labels_len)
		return push_labels(skb, path, !WRAPPED(__be32, w, vni));
	if (!path->bounces) // it did a moment ago
		return bpf_redirect(path->ifindex, 0);

	outer.tot_len = bpf_htons(bpf_ntohs(outer.tot_len) + sizeof(outer));
	outer.protocol = IPPROTO_IPIP;
	outer.saddr = path->bounce.local;
	outer.daddr = path->bounce.remote;
	outer.check = 0;
	outer.check = checksum(bpf_csum_diff(NULL, 0, (__be32 *)&outer, sizeof(outer), 0));
	if (bpf_skb_adjust_room(skb, sizeof(outer), BPF_ADJ_ROOM_MAC, 0) ||
	    bpf_skb_store_bytes(skb, ETH_HLEN, &outer, sizeof(outer), 0))
		return drop(skb, UPLINK_SLOT, DROP_KERNEL_REFUSED);
	return bpf_redirect(path->ifindex, 0);
}
