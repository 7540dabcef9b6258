// Reads the headers of a guest's frame, once, for all stages.
#pragma once

#include "base.h"

#define IP_FRAGMENT_BITS 0x3fff
#define IP_OFFSET_BITS 0x1fff
#define IP6_OFFSET_BITS 0xfff8
#define MAX_EXTENSION_HEADERS 8

struct tag {
	__be16 type, control;
};

struct frame {
	struct ethernet eth aligned(8);
	struct tag tag; // zero if it has none; the kernel keeps it beside the frame
	// These describe an IP packet.
	__u8 proto; // of its upper header; 0 in later fragments, which have none
	bool fragment;
	struct ip src;
	__u32 hash; // of the flow
	__u32 end; // where the packet says that it ends
	__u16 upper; // the offset of the upper header
	__u16 payload; // and of what follows it
	union {
		struct {
			__be16 src_port, dst_port;
		};
		__u8 icmp_type;
		__u32 first_word;
	};
	bool syn;
	bool malformed;
	bool replayed;
};

// The first eight bytes of any IPv6 extension header.
struct extension {
	__u8 next;
	__u8 len;
	__be16 fragment_offset;
	__u32 rest;
};

static __always_inline __u32 mix(__u32 hash, __u32 word)
{
	hash = (hash ^ word) * 0x9e3779b1;
	return hash ^ hash >> 15;
}

static __always_inline bool is_ip(const struct frame *f)
{
	return f->eth.type == bpf_htons(ETH_P_IP) || f->eth.type == bpf_htons(ETH_P_IPV6);
}

// Returns the length of the longest frame that this one becomes, without its first tag.
static __always_inline __u32 longest(const struct __sk_buff *skb, const struct frame *f)
{
	return skb->gso_size ? f->payload + skb->gso_size : skb->len;
}

static __always_inline bool parse_ip4(struct __sk_buff *skb, struct frame *f)
{
	struct iphdr *ip = header(skb, ETH_HLEN, sizeof(*ip));

	if (!ip || ip->version != 4 || ip->ihl < 5)
		return false;
	ip_map4(&f->src, ip->saddr);
	f->hash = mix(mix(0, ip->saddr), ip->daddr);
	f->end = ETH_HLEN + bpf_ntohs(ip->tot_len);
	f->upper = ETH_HLEN + ip->ihl * 4;
	f->fragment = ip->frag_off & bpf_htons(IP_FRAGMENT_BITS);
	if (!(ip->frag_off & bpf_htons(IP_OFFSET_BITS)))
		f->proto = ip->protocol;
	return true;
}

static __always_inline bool is_extension(__u8 proto)
{
	return proto == IPPROTO_HOPOPTS || proto == IPPROTO_ROUTING || proto == IPPROTO_FRAGMENT ||
	       proto == IPPROTO_AH || proto == IPPROTO_DSTOPTS;
}

// Finds the upper header behind the extension headers (RFC 8200, section 4).
// The function is global, so that the verifier walks its loop only once.
__noinline int skip_extensions(struct __sk_buff *skb, struct frame *f)
{
	if (!f)
		return false;
	for (int i = 0; i < MAX_EXTENSION_HEADERS && is_extension(f->proto); i++) {
		struct extension e;

		if (f->upper > MAX_OFFSET || bpf_skb_load_bytes(skb, f->upper, &e, sizeof(e)))
			return false;
		if (f->proto == IPPROTO_FRAGMENT) {
			f->fragment = true;
			if (e.fragment_offset & bpf_htons(IP6_OFFSET_BITS)) {
				f->proto = 0;
				return true;
			}
			f->upper += sizeof(e);
		} else {
			f->upper += f->proto == IPPROTO_AH ? (e.len + 2) * 4 : (e.len + 1) * 8;
		}
		f->proto = e.next;
	}
	return !is_extension(f->proto);
}

static __always_inline bool parse_ip6(struct __sk_buff *skb, struct frame *f)
{
	struct ipv6hdr *ip = header(skb, ETH_HLEN, sizeof(*ip));

	if (!ip || ip->version != 6)
		return false;
	const __u32 *src = ip->saddr.in6_u.u6_addr32, *dst = ip->daddr.in6_u.u6_addr32;

	f->src = *(struct ip *)src;
	f->hash = mix(mix(0, src[0] ^ src[1] ^ src[2] ^ src[3]), dst[0] ^ dst[1] ^ dst[2] ^ dst[3]);
	f->end = ETH_HLEN + sizeof(*ip) + bpf_ntohs(ip->payload_len);
	f->upper = ETH_HLEN + sizeof(*ip);
	f->proto = ip->nexthdr;
	// A mapped source would pass for one of the port's IPv4 addresses.
	if (ip_is_mapped(&f->src))
		return false;
	return likely(!is_extension(f->proto)) || skip_extensions(skb, f);
}

static __always_inline bool parse_upper(struct __sk_buff *skb, struct frame *f)
{
	f->payload = f->upper;
	if (f->proto == IPPROTO_TCP) {
		struct tcphdr *tcp = header(skb, f->upper, sizeof(*tcp));

		if (!tcp)
			return false;
		f->first_word = *(__u32 *)tcp;
		f->syn = tcp->syn;
		f->payload += tcp->doff * 4;
	} else if (f->proto == IPPROTO_UDP || f->proto == IPPROTO_ICMPV6) {
		__u32 *first = header(skb, f->upper, 8);

		if (!first)
			return false;
		f->first_word = *first;
		f->payload += 8;
	}
	// A first fragment must hold the upper header itself, not have a decoy
	// behind its end (RFC 7112). All fragments of a packet share one hash.
	if (unlikely(f->fragment))
		return f->payload <= f->end;
	if (f->proto != IPPROTO_ICMPV6)
		f->hash = mix(f->hash, f->first_word);
	return true;
}

// Fills f, and reports whether there was at least an Ethernet header.
static __always_inline bool parse(struct __sk_buff *skb, struct frame *f)
{
	struct ethernet *eth = header(skb, 0, sizeof(*eth));

	if (!eth)
		return false;
	copy(&f->eth, eth, sizeof(*eth));
	if (unlikely(skb->vlan_present))
		f->tag = (struct tag){skb->vlan_proto, bpf_htons(skb->vlan_tci)};
	if (is_ip(f)) {
		bool ok = f->eth.type == bpf_htons(ETH_P_IP) ? parse_ip4(skb, f) : parse_ip6(skb, f);

		f->malformed = !(ok && parse_upper(skb, f));
	} else {
		const __u32 *macs = (const __u32 *)&f->eth;

		f->hash = mix(mix(mix(0, macs[0]), macs[1]), macs[2]);
	}
	return true;
}
