// Keeps a guest that ignores its network's MTU from hanging. The rule is the
// same for a neighbour on this host, so that nothing changes when one moves.
#pragma once

#include "parse.h"
#include "slowpath.h"

#define VLAN_LEN 4

#define TCP_OPTION_END 0
#define TCP_OPTION_NOP 1
#define TCP_OPTION_MSS 2
#define MAX_TCP_OPTIONS 40

struct tcp_option {
	__u8 kind, len;
	__be16 mss;
};

static __always_inline void rewrite_mss(struct __sk_buff *skb, const struct frame *f, __u32 at, __be16 from,
					__be16 to)
{
	if (bpf_skb_store_bytes(skb, at, &to, sizeof(to), 0))
		return;
	if (at & 1) { // it straddles two words of the checksum
		from = __builtin_bswap16(from);
		to = __builtin_bswap16(to);
	}
	bpf_l4_csum_replace(skb, f->upper + offsetof(struct tcphdr, check), from, to, sizeof(to));
}

// Lowers a SYN's maximum segment size to what fits (RFC 9293, 3.7.1). The
// function is global, so that the verifier walks its loop only once.
__noinline int clamp_mss(struct __sk_buff *skb, const struct frame *f, __u32 mtu)
{
	if (!f)
		return 0;

	__u32 ip_len = is_ip4(f) ? sizeof(struct iphdr) : sizeof(struct ipv6hdr);
	__u16 most = mtu - ip_len - sizeof(struct tcphdr) - (skb->vlan_present ? VLAN_LEN : 0);
	__u32 at = f->upper + sizeof(struct tcphdr);
	struct tcp_option option;

	for (int i = 0; i < MAX_TCP_OPTIONS && at + sizeof(option) <= f->payload; i++) {
		if (bpf_skb_load_bytes(skb, at, &option, sizeof(option)) || option.kind == TCP_OPTION_END)
			break;
		if (option.kind == TCP_OPTION_MSS && option.len == sizeof(option)) {
			if (bpf_ntohs(option.mss) > most)
				rewrite_mss(skb, f, at + offsetof(struct tcp_option, mss), option.mss, bpf_htons(most));
			break;
		}
		at += option.kind == TCP_OPTION_NOP ? 1 : option.len;
	}
	return 0;
}

static __always_inline int fit_mtu(struct __sk_buff *skb, const struct port *port, const struct frame *f,
				   __u32 mtu)
{
	// As on a wire, tags are extra.
	__u32 most = ETH_HLEN + mtu + (f->eth.type == bpf_htons(ETH_P_8021Q) ? VLAN_LEN : 0);

	if (likely(longest(skb, f) <= most)) {
		if (unlikely(f->tcp_flags & TCP_SYN))
			clamp_mss(skb, f, mtu);
		return NEXT;
	}
	if (!is_ip(f) || f->malformed || f->replayed)
		return drop(skb, port->slot, DROP_TOO_BIG);

	// An answer made here would keep the packet's unfinished checksum, and be
	// spoilt by it. The agent gets finished packets. It gives back those that
	// it doesn't fragment, to be counted above.
	return punt(skb, port->slot, ERRAND_TOO_BIG);
}
