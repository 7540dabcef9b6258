// Checks that a guest speaks only for itself.
#pragma once

#include "learn.h"
#include "prefix.h"
#include "serve.h"

#define MAX_ND_OPTIONS 8

// Reports whether a port may use ip, which must not be the unspecified
// address. Link-local addresses are free, apart from those of other ports.
static __always_inline bool owns(const struct port *port, const struct ip *ip)
{
	if (likely(ip_equal(ip, &port->ip4)) || ip_equal(ip, &port->ip6))
		return true;

	struct owner *owner = owner_of(port->vni, ip);

	if (!owner)
		return ip_is_link_local(ip);
	return owner->reply == REPLY_SHARED ? !!mapping_of(port, ip) : mac_equal(&owner->mac, &port->mac);
}

// Reports whether a port's router sends ip to that port, which may then speak
// for it (RFC 3704, 2.2). The function is global, so that the verifier walks it only once.
__noinline bool routes_for(const struct port *port, const struct ip *ip)
{
	if (!port || !ip || ip_is_link_local(ip))
		return false;

	struct way way = way_to(port, ip);

	return way.kind == WAY_VIA && way.vni == port->vni && owns(port, &way.via);
}

static __noinline enum drop_reason check_arp(struct __sk_buff *skb, const struct port *port)
{
	struct arp *arp = arp_of(skb);
	struct ip sender;

	if (!arp)
		return DROP_MALFORMED;
	if (!mac_equal(&arp->sender_mac, &port->mac))
		return DROP_ARP_SENDER;
	ip_map4(&sender, arp->sender_ip);
	// A probe has no sender's address yet (RFC 5227).
	return ip_is_unspecified(&sender) || owns(port, &sender) ? DROP_NONE : DROP_ARP_SENDER;
}

static __always_inline enum drop_reason check_nd_options(struct __sk_buff *skb, const struct port *port,
							 __u32 offset, __u32 end)
{
	for (int i = 0; i < MAX_ND_OPTIONS && offset < end; i++) {
		struct nd_option option;

		if (bpf_skb_load_bytes(skb, offset, &option, sizeof(option)) || !option.len)
			return DROP_MALFORMED;
		if ((option.type == ND_SOURCE_MAC || option.type == ND_TARGET_MAC) &&
		    !mac_equal(&option.mac, &port->mac))
			return DROP_ND_SENDER;
		offset += option.len * sizeof(option);
	}
	return offset == end ? DROP_NONE : DROP_MALFORMED;
}

// The function is global, so that the verifier walks its loop only once.
__noinline enum drop_reason check_nd(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	// Options in a later fragment would go unseen (RFC 6980).
	if (!port || !f || f->fragment)
		return DROP_MALFORMED;
	if (f->icmp_type == ND_ROUTER_SOLICITATION)
		return check_nd_options(skb, port, f->payload, f->end);

	struct nd nd;

	if (bpf_skb_load_bytes(skb, f->upper, &nd, sizeof(nd)))
		return DROP_MALFORMED;
	if (f->icmp_type == ND_ADVERTISEMENT && (ip_is_unspecified(&nd.target) || !owns(port, &nd.target)))
		return DROP_ND_SENDER;
	return check_nd_options(skb, port, f->upper + sizeof(nd), f->end);
}

// Reports whether the frame is one that a guest sends before it has an address.
static __always_inline bool precedes_address(const struct frame *f)
{
	if (is_ip4(f))
		return f->proto == IPPROTO_UDP && f->dst_port == bpf_htons(DHCP_SERVER);
	return f->proto == IPPROTO_ICMPV6 &&
	       (f->icmp_type == ND_SOLICITATION || f->icmp_type == ND_ROUTER_SOLICITATION ||
		f->icmp_type == MLD_REPORT || f->icmp_type == MLD_DONE || f->icmp_type == MLD2_REPORT);
}

static __always_inline enum drop_reason check_ip(struct __sk_buff *skb, const struct port *port,
						 const struct frame *f)
{
	if (f->malformed)
		return DROP_MALFORMED;
	if (unlikely(ip_is_unspecified(&f->src)) ? !precedes_address(f) :
						    !owns(port, &f->src) && !routes_for(port, &f->src))
		return DROP_SOURCE_IP;
	if (f->proto == IPPROTO_UDP)
		return is_dhcp_answer(f) && !(port->flags & PORT_SERVES) ? DROP_DHCP_ANSWER : DROP_NONE;
	if (!is_icmp6(f))
		return DROP_NONE;
	switch (f->icmp_type) {
	case ND_ROUTER_ADVERTISEMENT:
	case ND_REDIRECT:
		return DROP_ROUTER_ADVERTISEMENT;
	case ND_ROUTER_SOLICITATION:
	case ND_SOLICITATION:
	case ND_ADVERTISEMENT:
		return check_nd(skb, port, f);
	}
	return DROP_NONE;
}

// Checks a frame of a managed network that has the port's own MAC.
static __always_inline enum drop_reason check_managed(struct __sk_buff *skb, const struct port *port,
						      const struct frame *f)
{
	if (skb->vlan_present)
		return DROP_VLAN_TAG;
	if (likely(is_ip(f)))
		return check_ip(skb, port, f);
	return f->eth.type == bpf_htons(ETH_P_ARP) ? check_arp(skb, port) : DROP_ETHERTYPE;
}

static __always_inline int check_source(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	const __u16 strict = PORT_MANAGED | PORT_CHECKED;
	enum drop_reason reason = DROP_NONE;

	if (likely(mac_equal(&f->eth.src, &port->mac) && !(port->flags & PORT_PHYSICAL))) {
		if ((port->flags & strict) == strict)
			reason = check_managed(skb, port, f);
	} else if (mac_is_group(&f->eth.src) || mac_equal(&f->eth.src, &(struct mac){})) {
		return drop(skb, port->slot, DROP_SOURCE_MAC);
	} else if (port->flags & PORT_MANAGED && port->flags & PORT_ENFORCED) {
		reason = DROP_SOURCE_MAC;
	} else {
		bool physical = port->flags & PORT_PHYSICAL;

		reason = learn(port->vni, &f->eth.src, &(struct sighting){.place.slot = port->slot, .physical = physical});
		// A port's frame that comes back from the segment left through another host.
		if (reason == DROP_MAC_LIMIT || (reason && physical))
			return drop(skb, port->slot, reason);
		if (port->flags & PORT_MANAGED)
			reason = DROP_SOURCE_MAC;
	}

	trace(EVENT_SOURCE, port->flags, reason);
	if (likely(!reason) || !(port->flags & PORT_CHECKED))
		return NEXT;
	if (port->flags & PORT_ENFORCED)
		return drop(skb, port->slot, reason);
	if (!f->replayed)
		log_violation(port->slot, reason);
	return NEXT;
}
