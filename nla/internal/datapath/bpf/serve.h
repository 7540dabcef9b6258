// Picks out what a guest asks of its network itself: an address, a router, multicast.
#pragma once

#include "neighbour.h"

#define DHCP_SERVER 67
#define DHCP_CLIENT 68
#define DHCP6_CLIENT 546
#define DHCP6_SERVER 547

#define IGMP_QUERY 0x11
#define MLD_QUERY 130
#define MLD_REPORT 131
#define MLD_DONE 132
#define MLD2_REPORT 143

static __always_inline bool is_dhcp_question(const struct frame *f)
{
	return f->proto == IPPROTO_UDP && f->dst_port == (is_ip4(f) ? bpf_htons(DHCP_SERVER) : bpf_htons(DHCP6_SERVER));
}

// Clients listen by port, whatever the port that the answer comes from.
static __always_inline bool is_dhcp_answer(const struct frame *f)
{
	return f->proto == IPPROTO_UDP && f->dst_port == (is_ip4(f) ? bpf_htons(DHCP_CLIENT) : bpf_htons(DHCP6_CLIENT));
}

// Reports whether the frame is IGMP or MLD.
static __always_inline bool is_membership(const struct frame *f)
{
	if (is_ip4(f))
		return f->proto == IPPROTO_IGMP;
	return is_icmp6(f) && ((f->icmp_type >= MLD_QUERY && f->icmp_type <= MLD_DONE) || f->icmp_type == MLD2_REPORT);
}

static __always_inline bool is_report(const struct frame *f)
{
	return is_membership(f) && f->icmp_type != (is_ip4(f) ? IGMP_QUERY : MLD_QUERY);
}

static __always_inline bool is_router_solicitation(const struct frame *f)
{
	return is_icmp6(f) && f->icmp_type == ND_ROUTER_SOLICITATION;
}

// The function is global, so that the verifier walks it only once.
__noinline int serve(struct __sk_buff *skb, const struct port *port, const struct frame *f)
{
	if (!port || !f || f->malformed || f->tag.type || port->flags & PORT_PHYSICAL)
		return NEXT;
	if (is_membership(f)) {
		ask_agent(skb, port->slot, ERRAND_MEMBERSHIP);
		return NEXT;
	}
	if (!(port->flags & PORT_SERVED) || !(is_dhcp_question(f) || is_router_solicitation(f)))
		return NEXT;

	int verdict = punt(skb, port->slot, ERRAND_SERVE);

	// An open network may have routers of its own.
	return f->open && is_router_solicitation(f) ? NEXT : verdict;
}

// A quick test that spares most frames the call.
static __always_inline bool may_need_service(const struct frame *f)
{
	return f->proto == IPPROTO_IGMP || f->proto == IPPROTO_ICMPV6 || is_dhcp_question(f);
}
