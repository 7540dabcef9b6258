// Changes a packet's IP header, and keeps its checksums right (RFC 1624).
#pragma once

#include "parse.h"

#define IP4_AT(member) (ETH_HLEN + offsetof(struct iphdr, member))
#define IP6_AT(member) (ETH_HLEN + offsetof(struct ipv6hdr, member))
#define ICMP_CHECKSUM 2

static __always_inline bool set_ttl(struct __sk_buff *skb, const struct frame *f, __u8 ttl)
{
	if (!is_ip4(f))
		return !bpf_skb_store_bytes(skb, IP6_AT(hop_limit), &ttl, sizeof(ttl), BPF_F_RECOMPUTE_CSUM);

	struct iphdr *ip = header(skb, ETH_HLEN, sizeof(*ip));

	if (!ip)
		return false;
	ip->check = checksum((__u16)~ip->check + (__u16)~bpf_htons(ip->ttl << 8) + bpf_htons(ttl << 8));
	ip->ttl = ttl;
	return true;
}

static __always_inline bool set_macs(struct __sk_buff *skb, const struct frame *f)
{
	struct ethernet *eth = header(skb, 0, sizeof(*eth));

	if (eth)
		copy(eth, &f->eth, sizeof(*eth));
	return eth;
}

// Replaces an address in the IP header at an offset, whose checksum changes by diff.
static __always_inline bool put_address(struct __sk_buff *skb, bool v4, __u32 at, bool source, const struct ip *ip,
					__u32 diff)
{
	if (!v4)
		return !bpf_skb_store_bytes(skb, at + (source ? offsetof(struct ipv6hdr, saddr) : offsetof(struct ipv6hdr, daddr)),
					    ip, sizeof(*ip), 0);
	return !bpf_skb_store_bytes(skb, at + (source ? offsetof(struct iphdr, saddr) : offsetof(struct iphdr, daddr)),
				    &ip->bytes[12], sizeof(__be32), 0) &&
	       !bpf_l3_csum_replace(skb, at + offsetof(struct iphdr, check), 0, diff, 0);
}

// Replaces a packet's source or destination, in the packet that an ICMP error
// quotes too. The function is global, so that the verifier walks it only once.
__noinline bool translate(struct __sk_buff *skb, struct frame *f, bool source, const struct ip *to)
{
	if (!f || !to)
		return false;

	struct ip from = source ? f->src : f->dst, ip = *to;
	__u32 diff = bpf_csum_diff((__be32 *)&from, sizeof(from), (__be32 *)&ip, sizeof(ip), 0);
	__u64 flags = BPF_F_PSEUDO_HDR;
	__u32 sum_at = 0;

	if (source)
		f->src = ip;
	else
		f->dst = ip;
	if (f->proto == IPPROTO_TCP) {
		sum_at = offsetof(struct tcphdr, check);
	} else if (f->proto == IPPROTO_UDP) {
		sum_at = offsetof(struct udphdr, check);
		flags |= BPF_F_MARK_MANGLED_0;
	} else if (is_icmp6(f)) {
		sum_at = ICMP_CHECKSUM;
	}
	if (!put_address(skb, is_ip4(f), ETH_HLEN, source, &ip, diff) ||
	    (sum_at && bpf_l4_csum_replace(skb, f->upper + sum_at, 0, diff, flags)))
		return false;
	if (!is_icmp_error(f))
		return true;
	// The firewall lets it pass only if it quotes the same address. In IPv4 the quoted header's checksum evens the change out.
	return put_address(skb, is_ip4(f), f->payload, !source, &ip, diff) &&
	       (is_ip4(f) || !bpf_l4_csum_replace(skb, f->upper + ICMP_CHECKSUM, 0, diff, 0));
}
