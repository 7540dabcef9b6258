// Answers ARP (RFC 826) and neighbour discovery (RFC 4861) from the tables.
#pragma once

#include "parse.h"
#include "slowpath.h"

#define ARP_ETHERNET 1
#define ARP_REQUEST 1
#define ARP_REPLY 2

struct arp {
	__be16 hardware, protocol;
	__u8 hardware_len, protocol_len;
	__be16 operation;
	struct mac sender_mac;
	__be32 sender_ip;
	struct mac target_mac;
	__be32 target_ip;
} __attribute__((packed)) aligned(2);

#define ND_ROUTER_SOLICITATION 133
#define ND_ROUTER_ADVERTISEMENT 134
#define ND_SOLICITATION 135
#define ND_ADVERTISEMENT 136
#define ND_REDIRECT 137

#define ND_ROUTER 0x80
#define ND_SOLICITED 0x40
#define ND_OVERRIDE 0x20

#define ND_SOURCE_MAC 1
#define ND_TARGET_MAC 2

// A neighbour solicitation or advertisement.
struct nd {
	__u8 type, code;
	__sum16 checksum;
	__u8 flags, reserved[3];
	struct ip target;
};

struct nd_option {
	__u8 type;
	__u8 len; // in eights of bytes
	struct mac mac;
};

// Returns the frame's ARP packet, if it is one for IPv4 over Ethernet.
static __always_inline struct arp *arp_of(struct __sk_buff *skb)
{
	struct arp *arp = header(skb, ETH_HLEN, sizeof(*arp));

	if (!arp || arp->hardware != bpf_htons(ARP_ETHERNET) || arp->protocol != bpf_htons(ETH_P_IP) ||
	    arp->hardware_len != ETH_ALEN || arp->protocol_len != sizeof(arp->sender_ip))
		return NULL;
	return arp;
}

static __always_inline bool is_neighbour_discovery(const struct frame *f)
{
	return f->eth.type == bpf_htons(ETH_P_ARP) ||
	       (is_icmp6(f) && (f->icmp_type == ND_SOLICITATION || f->icmp_type == ND_ADVERTISEMENT));
}

// The gateways' neighbour cache, for what the directory can't place: shared
// addresses, and those of a real segment. Every host that routes hears the same announcements.
struct neighbour {
	struct mac mac;
	__u16 unanswered;
	__u32 due; // when to ask again, in seconds
};
TABLE(neighbours, LRU_HASH, struct ip_key, struct neighbour, 16384, 0);

#define NEIGHBOUR_LIFETIME 60

// Learns from a gratuitous ARP, an unsolicited advertisement or an answer to the
// gateway, and reports whether the frame is one of those.
static __noinline bool overhear(struct __sk_buff *skb, const struct frame *f)
{
	bool for_gateway = mac_equal(&f->eth.dst, &GATEWAY_MAC) || mac_equal(&f->eth.dst, &HOSTS_MAC);
	struct neighbour heard = {.mac = f->eth.src, .due = seconds() + NEIGHBOUR_LIFETIME};
	struct ip_key key = {.vni = f->label.vni};

	if (!for_gateway && !mac_is_group(&f->eth.dst))
		return false;
	if (is_ip(f)) {
		if (f->icmp_type != ND_ADVERTISEMENT ||
		    bpf_skb_load_bytes(skb, f->upper + offsetof(struct nd, target), &key.ip, sizeof(key.ip)) ||
		    ip_is_link_local(&key.ip) || ip_is_mapped(&key.ip))
			return false;
	} else {
		struct arp *arp = arp_of(skb);

		if (!arp || (!for_gateway && arp->sender_ip != arp->target_ip))
			return false;
		ip_map4(&key.ip, arp->sender_ip);
		heard.mac = arp->sender_mac;
	}

	struct owner *owner = bpf_map_lookup_elem(&owners, &key);

	if (mac_is_group(&heard.mac) || (owner && owner->reply != REPLY_SHARED))
		return false;
	// A shared address may have left the tables, and come back while its entry here lasts.
	bpf_map_update_elem(&neighbours, &key, &heard, owner || f->open ? BPF_ANY : BPF_EXIST);
	return owner || f->open;
}

#define ANSWER (-3)

// Decides about a guest's question for target: ANSWER with mac, let it go on,
// or a verdict.
static __always_inline int resolve(struct __sk_buff *skb, const struct port *port, const struct frame *f,
				   const struct ip *target, struct mac *mac)
{
	struct owner *owner = owner_of(port->vni, target);

	if (owner && (owner->reply == REPLY_WEFT || owner->reply == REPLY_GATEWAY)) {
		*mac = owner->mac;
		// Asking for its own address, a guest checks that nobody else has it.
		return mac_equal(mac, &port->mac) ? CONSUMED : ANSWER;
	}
	// Guests may choose their link-local addresses (RFC 7217).
	bool chosen = !owner && ip_is_link_local(target);

	if (owner ? owner->reply != REPLY_NOBODY : chosen && !(port->flags & PORT_PARTIAL && ip_is_from_mac(target)))
		return NEXT;
	return miss(skb, port->slot, past_asking(port, f), chosen || port->flags & PORT_OPEN, DROP_UNKNOWN_ADDRESS);
}

static __noinline int answer_arp(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	struct arp *arp = arp_of(skb);

	// An announcement is no question, and the neighbours' caches need it.
	if (!arp || arp->operation != bpf_htons(ARP_REQUEST) || arp->sender_ip == arp->target_ip)
		return NEXT;

	struct {
		struct ethernet eth;
		struct arp arp;
	} reply = {.eth = {.dst = f->eth.src, .type = f->eth.type}, .arp = *arp};
	struct ip target;

	reply.arp.operation = bpf_htons(ARP_REPLY);
	reply.arp.target_mac = arp->sender_mac;
	reply.arp.target_ip = arp->sender_ip;
	reply.arp.sender_ip = arp->target_ip;
	ip_map4(&target, arp->target_ip);

	int verdict = resolve(skb, port, f, &target, &reply.eth.src);

	if (verdict != ANSWER)
		return verdict;
	reply.arp.sender_mac = reply.eth.src;
	if (bpf_skb_store_bytes(skb, 0, &reply, sizeof(reply), 0))
		return drop(skb, port->slot, DROP_KERNEL_REFUSED);
	return hand(skb, port);
}

static __noinline int answer_solicitation(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	struct {
		__be32 version;
		__be16 len;
		__u8 next, hop_limit;
		struct ip src, dst;
		struct nd nd;
		struct nd_option option;
	} reply = {
		.version = bpf_htonl(6 << 28),
		.len = bpf_htons(sizeof(reply.nd) + sizeof(reply.option)),
		.next = IPPROTO_ICMPV6,
		.hop_limit = 255,
		.dst = f->src,
		.nd = {.type = ND_ADVERTISEMENT, .flags = ND_SOLICITED | ND_OVERRIDE},
		.option = {.type = ND_TARGET_MAC, .len = 1},
	};
	struct ethernet eth = {.dst = f->eth.src, .type = f->eth.type};

	if (bpf_skb_load_bytes(skb, f->upper + offsetof(struct nd, target), &reply.src, sizeof(reply.src)) ||
	    ip_is_mapped(&reply.src))
		return NEXT;

	int verdict = resolve(skb, port, f, &reply.src, &eth.src);

	if (verdict != ANSWER)
		return verdict;
	reply.nd.target = reply.src;
	reply.option.mac = eth.src;
	if (ip_is_unspecified(&f->src)) {
		// The guest wants an address that is taken: tell all nodes (RFC 4861, 7.2.4).
		reply.dst = (struct ip){{0xff, 0x02, [15] = 1}};
		eth.dst = (struct mac){{0x33, 0x33, [5] = 1}};
		reply.nd.flags = ND_OVERRIDE;
	}
	if (mac_equal(&eth.src, &GATEWAY_MAC))
		reply.nd.flags |= ND_ROUTER;
	// The two addresses before the message are most of its pseudo-header.
	reply.nd.checksum = checksum(bpf_csum_diff(NULL, 0, (__be32 *)&reply.src,
						   sizeof(reply) - offsetof(typeof(reply), src),
						   reply.len + bpf_htons(IPPROTO_ICMPV6)));

	if (bpf_skb_change_tail(skb, sizeof(eth) + sizeof(reply), 0) ||
	    bpf_skb_store_bytes(skb, 0, &eth, sizeof(eth), 0) ||
	    bpf_skb_store_bytes(skb, sizeof(eth), &reply, sizeof(reply), 0))
		return drop(skb, port->slot, DROP_KERNEL_REFUSED);
	return hand(skb, port);
}

// Answers a guest's question, and takes note of its announcement. The function
// is global, so that the verifier walks it only once.
__noinline int meet_neighbours(struct __sk_buff *skb, const struct port *port, struct frame *f)
{
	if (!port || !f || !(port->flags & PORT_MANAGED) || skb->vlan_present)
		return NEXT;

	int verdict = NEXT;

	if (!is_ip(f))
		verdict = answer_arp(skb, port, f);
	else if (f->icmp_type == ND_SOLICITATION)
		verdict = answer_solicitation(skb, port, f);
	if (verdict != NEXT)
		return verdict;
	// Where a guest may announce any address, it could push all others out of the cache.
	f->announces = (!f->open || spend_slow_path(skb, port->slot, false)) && overhear(skb, f);
	if (!port->router || !mac_equal(&f->eth.dst, &GATEWAY_MAC))
		return NEXT;

	// This answers the gateway, and the one that asked may be on any host.
	f->eth.dst = HOSTS_MAC;
	return f->announces && !bpf_skb_store_bytes(skb, 0, &f->eth.dst, sizeof(f->eth.dst), 0) ? NEXT : CONSUMED;
}
