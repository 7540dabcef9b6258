// The kernel's headers, and a way to read a frame.
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

// What a stage returns to let the frame go on; anything else is its verdict.
#define NEXT (-2)

// A frame that was copied ends here. TCX would take TC_ACT_STOLEN for "next program".
#define CONSUMED TC_ACT_SHOT

#define MAX_OFFSET 0x3fff

#define TABLE(name, kind, key_type, value_type, entries, flags) \
	struct {                                                \
		__uint(type, BPF_MAP_TYPE_##kind);              \
		__type(key, key_type);                          \
		__type(value, value_type);                      \
		__uint(max_entries, entries);                   \
		__uint(map_flags, flags);                       \
	} name SEC(".maps")

struct mac {
	__u8 bytes[ETH_ALEN];
} __attribute__((aligned(2)));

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

// The loads are volatile, or clang turns them into arithmetic on skb, which the verifier refuses.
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
