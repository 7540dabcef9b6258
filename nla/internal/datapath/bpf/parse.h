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

#define ECN_BITS 3
#define ECN_CONGESTED 3

#define ICMP_ECHO_REPLY 0
#define ICMP_ECHO 8

enum tcp_flag { TCP_FIN = 1, TCP_SYN = 2, TCP_RST = 4, TCP_ACK = 16 };

// The outer TTL also says where a frame has been. From a guest it starts at
// TTL, as in encap.Template, and each host that relays it halves that.
#define TTL 64
#define PHYSICAL_TTL 128 // from a real segment

// What a tunnel's header says of the frame inside.
struct label {
	__u32 vni;
	__u8 tos, ttl;
};

struct frame {
	struct ethernet eth aligned(8);
	struct tag tag; // zero if it has none; the kernel keeps it beside the frame
	// These describe an IP packet.
	__u8 proto; // of its upper header; 0 in later fragments, which have none
	bool fragment, later_fragment;
	__u8 ecn;
	struct ip src, dst;
	__u32 fragment_id;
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
	__u16 echo_id;
	__u8 tcp_flags;
	__u8 ttl;
	bool malformed;
	// The rest is what the stages find out.
	bool replayed;
	bool routed;
	bool announces; // it says who has an address that the directory can't place
	bool open; // as PORT_OPEN, of the network that it is in now
	struct label label;
};

// The first eight bytes of any IPv6 extension header.
struct extension {
	__u8 next;
	__u8 len;
	__be16 fragment_offset;
	__u32 fragment_id;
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

static __always_inline bool is_ip4(const struct frame *f)
{
	return f->eth.type == bpf_htons(ETH_P_IP);
}

static __always_inline bool is_icmp6(const struct frame *f)
{
	return f->proto == IPPROTO_ICMPV6 && f->eth.type == bpf_htons(ETH_P_IPV6);
}

static __always_inline bool is_icmp(const struct frame *f)
{
	return f->proto == (is_ip4(f) ? IPPROTO_ICMP : IPPROTO_ICMPV6);
}

static __always_inline bool is_icmp_error(const struct frame *f)
{
	// Unreachable, time exceeded and parameter problem (RFC 792; RFC 4443, 2.1).
	return is_icmp(f) && (is_ip4(f) ? f->icmp_type == 3 || f->icmp_type == 11 || f->icmp_type == 12 :
					  f->icmp_type < ICMPV6_ECHO_REQUEST);
}

static __always_inline bool has_ports(__u8 proto)
{
	return proto == IPPROTO_TCP || proto == IPPROTO_UDP || proto == IPPROTO_SCTP;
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
	ip_map4(&f->dst, ip->daddr);
	f->ecn = ip->tos & ECN_BITS;
	f->ttl = ip->ttl;
	f->end = ETH_HLEN + bpf_ntohs(ip->tot_len);
	f->upper = ETH_HLEN + ip->ihl * 4;
	f->proto = ip->protocol;
	if (unlikely(ip->frag_off & bpf_htons(IP_FRAGMENT_BITS))) {
		f->fragment = true;
		f->fragment_id = ip->id | ip->protocol << 16;
		if (ip->frag_off & bpf_htons(IP_OFFSET_BITS)) {
			f->later_fragment = true;
			f->proto = 0;
		}
	}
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
			f->fragment_id = e.fragment_id;
			if (e.fragment_offset & bpf_htons(IP6_OFFSET_BITS)) {
				f->later_fragment = true;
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
	f->dst = *(struct ip *)dst;
	f->ecn = ip->flow_lbl[0] >> 4 & ECN_BITS;
	f->ttl = ip->hop_limit;
	f->end = ETH_HLEN + sizeof(*ip) + bpf_ntohs(ip->payload_len);
	f->upper = ETH_HLEN + sizeof(*ip);
	f->proto = ip->nexthdr;
	// A mapped address would pass for an IPv4 one.
	if (ip_is_mapped(&f->src) || ip_is_mapped(&f->dst))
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
		f->tcp_flags = ((__u8 *)tcp)[13];
		f->payload += tcp->doff * 4;
	} else if (has_ports(f->proto) || is_icmp(f) || f->proto == IPPROTO_IGMP) {
		__u32 *first = header(skb, f->upper, 8);

		if (!first)
			return false;
		f->first_word = *first;
		f->echo_id = first[1];
		f->payload += 8;
	}
	// A first fragment must hold the upper header itself, not have a decoy
	// behind its end (RFC 7112).
	return likely(!f->fragment) || f->payload <= f->end;
}

static __always_inline __u32 hash_end(const struct ip *ip, __u32 port)
{
	const __u32 *w = (const __u32 *)ip;

	return mix(mix(0, w[0] ^ w[1] ^ w[2] ^ w[3]), port);
}

// Both directions of a flow have one hash, and so have all fragments of a packet.
static __always_inline __u32 hash_flow(const struct frame *f)
{
	__u32 ports = has_ports(f->proto) && !f->fragment ? f->first_word : 0;

	return mix(0, hash_end(&f->src, ports & 0xffff) + hash_end(&f->dst, ports >> 16));
}

static __always_inline __u32 hash_mac(const struct mac *mac)
{
	const __u16 *w = (const __u16 *)mac;

	return mix(mix(0, w[0]), w[1] | (__u32)w[2] << 16);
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
		f->hash = hash_flow(f);
	} else {
		f->hash = mix(0, hash_mac(&f->eth.src) + hash_mac(&f->eth.dst));
	}
	return true;
}

// The same, for the stages that most frames skip. The verifier walks it only once.
__noinline bool parse_again(struct __sk_buff *skb, struct frame *f)
{
	return f && parse(skb, f);
}
