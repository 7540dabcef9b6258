// What every stage needs: the kernel's headers, and a way to read a frame.
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include <linux/bpf.h>
#include <linux/icmpv6.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>
#include <linux/tcp.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define aligned(n) __attribute__((aligned(n)))

#define SECOND 1000000000ULL

// What a stage returns to let the frame go on; anything else is its verdict.
#define NEXT (-2)

// A frame that was copied or answered ends here. Not TC_ACT_STOLEN: TCX takes
// that for "next program", and the frame would enter the host's stack.
#define CONSUMED TC_ACT_SHOT

// These tell `weft trace` what a stage has found. Only tracing.c makes code of them.
#ifndef TRACING
#define trace(kind, first, second)
#define trace_question(policy, remote, proto, dst_port)
#define trace_match()
#endif

// No header that weft reads starts further into a frame than this.
#define MAX_OFFSET 0x3fff

struct mac {
	__u8 bytes[ETH_ALEN];
} aligned(2);

// An IPv6 address, or an IPv4 address mapped into IPv6 (RFC 4291, 2.5.5.2).
struct ip {
	__u8 bytes[16];
} aligned(4);

// As model.GatewayMAC.
#define GATEWAY_MAC ((struct mac){{0x02, 'w', 'e', 'f', 't', 0x01}})
// The destination of what hosts tell each other inside a network. No guest gets it, or may use it.
#define HOSTS_MAC ((struct mac){{0x03, 'w', 'e', 'f', 't', 0x01}})

struct ethernet {
	struct mac dst, src;
	__be16 type;
};

static __always_inline bool mac_equal(const struct mac *a, const struct mac *b)
{
	const __u16 *x = (const __u16 *)a, *y = (const __u16 *)b;

	return !((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]));
}

static __always_inline bool mac_is_group(const struct mac *m)
{
	return m->bytes[0] & 1;
}

static __always_inline bool ip_equal(const struct ip *a, const struct ip *b)
{
	const __u32 *x = (const __u32 *)a, *y = (const __u32 *)b;

	return !((x[3] ^ y[3]) | (x[2] ^ y[2]) | (x[1] ^ y[1]) | (x[0] ^ y[0]));
}

static __always_inline void ip_map4(struct ip *ip, __be32 v4)
{
	__be32 *w = (__be32 *)ip;

	w[0] = w[1] = 0;
	w[2] = bpf_htonl(0xffff);
	w[3] = v4;
}

static __always_inline bool ip_is_mapped(const struct ip *ip)
{
	const __be32 *w = (const __be32 *)ip;

	return !(w[0] | w[1]) && w[2] == bpf_htonl(0xffff);
}

// Reports whether ip is :: or 0.0.0.0.
static __always_inline bool ip_is_unspecified(const struct ip *ip)
{
	const __be32 *w = (const __be32 *)ip;

	return !(w[3] | w[0] | w[1]) && (!w[2] || w[2] == bpf_htonl(0xffff));
}

static __always_inline bool ip_is_link_local(const struct ip *ip)
{
	const __be32 *w = (const __be32 *)ip;

	return w[0] == bpf_htonl(0xfe800000) && !w[1];
}

// Reports whether ip has the form of a MAC's link-local address (RFC 4291, appendix A).
static __always_inline bool ip_is_from_mac(const struct ip *ip)
{
	return ip_is_link_local(ip) && ip->bytes[11] == 0xff && ip->bytes[12] == 0xfe;
}

static __always_inline bool ip_is_multicast(const struct ip *ip)
{
	return ip_is_mapped(ip) ? ip->bytes[12] >> 4 == 0xe : ip->bytes[0] == 0xff;
}

// Returns the monotonic clock.
static __always_inline __u32 seconds(void)
{
	return bpf_ktime_get_coarse_ns() / SECOND;
}

// Copies an even, constant number of bytes in the widest moves. Given pointers
// into a frame, memcpy would take two bytes at a time.
static __always_inline void copy(void *to, const void *from, const int len)
{
	int i = 0;

#pragma unroll
	for (; i + 8 <= len; i += 8)
		*(__u64 *)(to + i) = *(const __u64 *)(from + i);
	if (len & 4)
		*(__u32 *)(to + i) = *(const __u32 *)(from + i);
	if (len & 2)
		*(__u16 *)(to + len - 2) = *(const __u16 *)(from + len - 2);
}

// Finishes an Internet checksum (RFC 1071).
static __always_inline __u16 checksum(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

// Returns len bytes of the frame if they lie in its linear part. The loads are
// volatile, or clang turns them into arithmetic on skb, which the verifier refuses.
static __always_inline void *linear(struct __sk_buff *skb, __u64 offset, const __u64 len)
{
	void *data = (void *)(long)*(volatile __u32 *)&skb->data;
	void *end = (void *)(long)*(volatile __u32 *)&skb->data_end;

	data += offset;
	return data + len > end ? NULL : data;
}

// Returns len bytes of the frame, or NULL if it is too short. Any pointer that
// was taken into the frame before is void afterwards.
static __always_inline void *header(struct __sk_buff *skb, __u64 offset, const __u64 len)
{
	// Linux 6.1 learns a bound only for the very register that is compared.
	if (!__builtin_constant_p(offset))
		barrier_var(offset);
	if (offset > MAX_OFFSET)
		return NULL;
	void *p = linear(skb, offset, len);
	if (likely(p))
		return p;
	if (bpf_skb_pull_data(skb, offset + len))
		return NULL;
	return linear(skb, offset, len);
}
