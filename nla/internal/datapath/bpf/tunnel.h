// Puts a path's header on a frame, and takes it off again. What the helpers
// can't do right is left to the kernel's VXLAN device.
#pragma once

#include "location.h"
#include "path.h"
#include "verdict.h"

#define VXLAN_HAS_VNI 0x08000000

// Debian 12's headers lack this one; the agent probes for it.
#define ADJ_ROOM_DECAP_L3_IPV6 (1ULL << 8)

// A header as it stands on the wire, and the start of the frame inside.
struct wrapped {
	struct ethernet eth;
	struct iphdr ip;
	struct udphdr udp;
	__be32 vxlan_flags;
	__be32 vni; // in the upper three bytes
	struct ethernet inner;
} __attribute__((packed));

// The members of a packed struct are read byte by byte, unless through these.
#define WRAPPED(type, w, member) (*(type *)((void *)(w) + offsetof(struct wrapped, member)))
#define OUTER_IP(w) (&WRAPPED(struct iphdr, w, ip))
#define OUTER_UDP(w) (&WRAPPED(struct udphdr, w, udp))

#define HEADER_LEN offsetof(struct wrapped, inner)
#define MAX_WRAPPED_LEN (ETH_HLEN + 0xffff)

static __always_inline bool add_room(struct __sk_buff *skb, const struct frame *f, const __u32 tag_len)
{
	const __u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_NO_CSUM_RESET | BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 |
			    BPF_F_ADJ_ROOM_ENCAP_L4_UDP | BPF_F_ADJ_ROOM_ENCAP_L2_ETH |
			    BPF_F_ADJ_ROOM_ENCAP_L2(ETH_HLEN + tag_len);

	if (skb->len > MAX_WRAPPED_LEN - HEADER_LEN - tag_len)
		return false;
	if (likely(is_ip(f)))
		return !bpf_skb_adjust_room(skb, HEADER_LEN + tag_len, BPF_ADJ_ROOM_MAC, flags);
	return !skb->gso_size && !bpf_skb_change_head(skb, HEADER_LEN + tag_len, 0);
}

// A guest's tag goes into the frame, or it would end up on the outer header.
static __noinline bool add_tagged_room(struct __sk_buff *skb, const struct frame *f, __u32 mtu)
{
	struct {
		struct tag tag;
		__be16 type;
	} rest = {f->tag, f->eth.type};

	if (longest(skb, f) + sizeof(rest.tag) > ETH_HLEN + mtu) // the kernel can fragment it
		return false;
	// Taking one tag would bring up the next.
	if (rest.type == bpf_htons(ETH_P_8021Q) || rest.type == bpf_htons(ETH_P_8021AD) || bpf_skb_vlan_pop(skb))
		return false;
	if (add_room(skb, f, sizeof(rest.tag))) {
		bpf_skb_store_bytes(skb, offsetof(struct wrapped, inner.type), &rest, sizeof(rest), 0);
		return true;
	}
	bpf_skb_vlan_push(skb, f->tag.type, bpf_ntohs(f->tag.control));
	return false;
}

// Makes room for a header before the frame, and sets inner to the Ethernet header
// that is to follow it. If it can't, the frame is unchanged: it has two tags, or
// would be too long, or is to be segmented in a way that the helpers don't know, as
// a guest's own tunnel is.
static __always_inline bool make_room(struct __sk_buff *skb, const struct port *port, const struct frame *f,
				      struct ethernet *inner)
{
	copy(inner, &f->eth, sizeof(*inner));
	if (unlikely(port->flags & PORT_TIGHT) && longest(skb, f) > ETH_HLEN + port->wrapped_mtu)
		return false;
	if (likely(!f->tag.type))
		return add_room(skb, f, 0);
	inner->type = f->tag.type;
	return add_tagged_room(skb, f, port->wrapped_mtu);
}

// Tags inside the header would not survive segmentation. The function is global,
// so that the verifier walks its loop only once.
__noinline bool push_tags(struct __sk_buff *skb, const struct path *path)
{
	if (!path)
		return false;
	for (int i = 0; i < LABELS && i < path->tag_count; i++)
		if (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), path->tags[i]))
			return false;
	return true;
}

// Copies a path's header into the room made for it, and fills its slots. It
// returns the device to send the packet to, or 0.
static __always_inline __u32 stamp(struct __sk_buff *skb, const struct path *path, const struct label *label,
				   const struct ethernet *inner)
{
	struct wrapped *w = linear(skb, 0, sizeof(*w));

	if (!w)
		return 0;

	__u16 ip_len = skb->len - ETH_HLEN;
	__u32 tenant = label->vni & path->tenant_mask;

	copy(w, path->header, HEADER_LEN);
	copy(&w->inner, inner, sizeof(*inner));
	OUTER_IP(w)->tot_len = bpf_htons(ip_len);
	OUTER_IP(w)->daddr |= bpf_htonl(tenant);
	OUTER_IP(w)->tos = label->tos;
	OUTER_IP(w)->ttl = label->ttl;
	OUTER_IP(w)->check = bpf_htons(checksum(path->header_sum + ip_len + tenant + label->tos + ((label->ttl - TTL) << 8)));
	OUTER_UDP(w)->len = bpf_htons(ip_len - sizeof(struct iphdr));
	WRAPPED(__be32, w, vni) = bpf_htonl(label->vni << 8);
	if (unlikely(path->tag_count) && !push_tags(skb, path))
		return 0;
	if (likely(!(path->bounces | path->labels_len)))
		return path->ifindex;

	struct settings *host = host_settings();

	return host ? host->split_device : 0;
}

// Addresses a frame for the kernel's VXLAN device, and returns that device, or 0.
static __noinline __u32 address_by_kernel(struct __sk_buff *skb, const struct ends *ends, const struct label *label)
{
	struct settings *host = host_settings();

	if (!host || !ends || !ends->remote)
		return 0;

	struct bpf_tunnel_key key = {
		.tunnel_id = label->vni,
		.remote_ipv4 = bpf_ntohl(ends->remote),
		.local_ipv4 = bpf_ntohl(ends->local),
		.tunnel_tos = label->tos,
		.tunnel_ttl = label->ttl,
	};

	return bpf_skb_set_tunnel_key(skb, &key, sizeof(key), BPF_F_ZERO_CSUM_TX) ? 0 : host->tunnel_device;
}

// With the next hop unknown, the kernel holds the frame while it asks.
static __noinline int send_by_kernel(struct __sk_buff *skb, const struct port *port, const struct path *path,
				     __u32 host, const struct label *label)
{
	const struct ends *ends = path ? &path->ends : bpf_map_lookup_elem(&hosts, &host);

	if (!ends || !ends->remote)
		return drop(skb, port->slot, DROP_UNKNOWN_HOST);

	__u32 device = address_by_kernel(skb, ends, label);

	return device ? bpf_redirect(device, 0) : drop(skb, port->slot, DROP_KERNEL_REFUSED);
}

static __always_inline int send_to_host(struct __sk_buff *skb, const struct port *port, const struct frame *f,
					__u32 host, const struct listing *to)
{
	struct choice c = choose_path(host, f->hash);
	struct ethernet inner aligned(8);

	if (c.path && c.path->rewrites && c.path->ifindex && to && may_rewrite(port, f, &c, host, &to->number)) {
		count_use(skb, &c, host);
		return send_rewritten(skb, port, f, c.path, &to->number);
	}
	if (unlikely(!c.path || !c.path->ifindex || !make_room(skb, port, f, &inner)))
		return send_by_kernel(skb, port, c.path, host, &f->label);
	count_use(skb, &c, host);

	__u32 device = stamp(skb, c.path, &f->label, &inner);

	return device ? bpf_redirect(device, 0) : drop(skb, port->slot, DROP_KERNEL_REFUSED);
}

// Makes a packet that the fabric has addressed in its own way an ordinary one for this host.
static __noinline bool readdress(struct __sk_buff *skb, __be32 from, __be32 to)
{
	const __u32 ip = offsetof(struct wrapped, ip);

	return !bpf_skb_vlan_pop(skb) && !bpf_skb_change_type(skb, PACKET_HOST) &&
	       !bpf_l3_csum_replace(skb, ip + offsetof(struct iphdr, check), from, to, sizeof(to)) &&
	       !bpf_skb_store_bytes(skb, ip + offsetof(struct iphdr, daddr), &to, sizeof(to), 0);
}

// Makes a packet that has come to a location address one for this host.
static __always_inline bool adopt(struct __sk_buff *skb, const struct settings *host)
{
	return host->any_mac && skb->pkt_type == PACKET_OTHERHOST && !bpf_skb_change_type(skb, PACKET_HOST);
}

static __always_inline bool is_inbound(struct wrapped *w, const struct settings *host)
{
	return host->inbound_mask && (OUTER_IP(w)->daddr & host->inbound_mask) == host->inbound &&
	       mac_equal(&WRAPPED(struct mac, w, eth.dst), &host->inbound_mac);
}

// A source with a number is a guest's, whatever its packet looks like.
static __always_inline bool came_by_tree(struct wrapped *w, const struct settings *host)
{
	return host->tree_address && OUTER_IP(w)->daddr == host->tree_address &&
	       mac_is_group(&WRAPPED(struct mac, w, eth.dst)) && !WRAPPED(struct location, w, eth.src).number;
}

// Returns the headers of a VXLAN packet for this host. For anything else, even
// an unusual one such as a fragment, it returns NULL: that is for the host's stack.
static __always_inline struct wrapped *tunnel_packet(struct __sk_buff *skb, const struct settings *host)
{
	struct wrapped *w = skb->protocol == bpf_htons(ETH_P_IP) ? header(skb, 0, sizeof(*w)) : NULL;

	if (!w)
		return NULL;

	struct iphdr *ip = OUTER_IP(w);

	if (ip->protocol != IPPROTO_UDP || ip->ihl != 5 || ip->frag_off & bpf_htons(IP_FRAGMENT_BITS) ||
	    OUTER_UDP(w)->dest != host->tunnel_port || WRAPPED(__be32, w, vxlan_flags) != bpf_htonl(VXLAN_HAS_VNI) ||
	    WRAPPED(__be32, w, vni) & bpf_htonl(0xff))
		return NULL;
	if (likely(ip->daddr == host->addresses[0] || ip->daddr == host->addresses[1]))
		return !skb->vlan_present && (skb->pkt_type == PACKET_HOST || adopt(skb, host)) ? w : NULL;
	if (!is_inbound(w, host) && !came_by_tree(w, host))
		return NULL;
	return readdress(skb, ip->daddr, host->addresses[0]) ? linear(skb, 0, sizeof(*w)) : NULL;
}

// Takes the header off. If it can't do that well, the packet is unchanged.
static __always_inline bool strip(struct __sk_buff *skb, const struct settings *host, const struct ethernet *inner)
{
	__u64 flags = host->strip_flags;

	if (inner->type == bpf_htons(ETH_P_IPV6) && flags) {
		flags |= ADJ_ROOM_DECAP_L3_IPV6;
	} else if (inner->type != bpf_htons(ETH_P_IP)) {
		return false;
	} else if (!flags) {
		// A merged frame would stay marked as a tunnel's, and be segmented in
		// software. TCP goes one way whether merged or not, to stay in order.
		struct iphdr *ip = header(skb, sizeof(struct wrapped), sizeof(*ip));

		if (!ip || ip->protocol == IPPROTO_TCP || skb->gso_size)
			return false;
	}
	if (bpf_skb_adjust_room(skb, -(__s32)HEADER_LEN, BPF_ADJ_ROOM_MAC, flags | BPF_F_ADJ_ROOM_FIXED_GSO))
		return false;

	struct ethernet *eth = linear(skb, 0, sizeof(*eth));

	if (eth) // always: the helper keeps the outer one in place
		copy(eth, inner, sizeof(*eth));
	return true;
}
