// The life of a frame. Each function here is a tc program, and each stage that
// it calls has a header of its own.
//
// A chain of calls may use 512 bytes of stack, and Linux 6.1 rounds each
// function's up to 32. So stages follow each other, rather than call each other.

#include "splitter.h"
#include "alternative.h"
#include "destination.h"
#include "migration.h"
#include "router.h"
#include "sounding.h"
#include "source.h"

// The ingress of a guest's device. No path through it ends in the host's stack.
SEC("tc")
int from_guest(struct __sk_buff *skb)
{
	struct port *port = port_of(skb);

	if (!port)
		return drop(skb, UPLINK_SLOT, DROP_NOT_BOUND);
	if (!port->vni)
		return drop(skb, port->slot, DROP_NOT_BOUND);
	if (unlikely(port->flags & PORT_PHYSICAL) && from_segment(skb, port) != NEXT)
		return CONSUMED;

	struct frame f = {.replayed = skb->mark == MARK_REPLAYED, .open = port->flags & PORT_OPEN};

	if (likely(!f.replayed && skb->mark != MARK_SHAPED)) {
		count_sent(skb, port->slot);
		if (unlikely(port->flags & PORT_AWAITED))
			announce_arrival(skb, port);
		if (unlikely(port->flags & PORT_LIMITED_OUT))
			return enqueue(skb, port, false);
	}
	skb->mark = 0;
	if (!parse(skb, &f))
		return drop(skb, port->slot, DROP_MALFORMED);
	// The outer header has the inner one's ECN (RFC 6040, 4.1).
	f.label = (struct label){port->vni, port->dscp << 2 | f.ecn, port->flags & PORT_PHYSICAL ? PHYSICAL_TTL : TTL};

	int verdict = NEXT;

	if (unlikely(port->flags & PORT_PARTIAL) && !(is_ip4(&f) && mac_equal(&f.eth.src, &port->mac)))
		verdict = vouch(skb, port, &f);
	if (verdict == NEXT)
		verdict = check_source(skb, port, &f);
	if (verdict == NEXT && unlikely(is_neighbour_discovery(&f)))
		verdict = meet_neighbours(skb, port, &f);
	if (verdict == NEXT)
		verdict = fit_mtu(skb, port, &f, port->mtu);
	if (verdict == NEXT && unlikely(may_need_service(&f)))
		verdict = serve(skb, port, &f);
	if (verdict == NEXT)
		verdict = guard_and_route(skb, port, &f);
	return verdict == NEXT ? forward(skb, port, &f) : verdict;
}

// The egress of a guest's device, and of the agent's TAP. It keeps out what
// the host's own stack sends, and what the port's security groups don't allow.
SEC("tc")
int to_guest(struct __sk_buff *skb)
{
	if (likely(skb->mark == MARK_PASSED))
		return TC_ACT_UNSPEC;

	struct port *port = port_of(skb);

	if (!port || stands_by(port))
		return CONSUMED;
	if (skb->mark != MARK_INSPECT && skb->mark != MARK_REINSPECT)
		return drop(skb, port->slot, DROP_FROM_HOST);

	struct frame f = {.replayed = skb->mark == MARK_REINSPECT};
	int verdict = parse(skb, &f) ? guard(skb, port, &f, INWARD) : drop(skb, port->slot, DROP_MALFORMED);

	if (verdict != NEXT)
		return verdict;
	if (port->flags & PORT_PHYSICAL && addresses_switch(&f.eth.dst))
		return drop(skb, port->slot, DROP_FORBIDDEN);
	if (unlikely(port->flags & PORT_LIMITED_IN))
		return enqueue(skb, port, true);
	count_received(skb, port->slot);
	return TC_ACT_UNSPEC;
}

// Gives a frame that has come under location addresses its own MACs, and its port.
static __always_inline int receive_rewritten(struct __sk_buff *skb, struct locations *l)
{
	enum drop_reason reason = DROP_NOT_HERE;
	const struct meaning *m = meaning_of(l, &reason);
	struct hints *hints = own_hints();
	bool replayed = skb->mark == MARK_REPLAYED;

	// One for another of the host's devices is none of weft's business.
	if (unlikely(!m || !hints))
		return reason == DROP_UNKNOWN_HOST ? TC_ACT_UNSPEC : miss(skb, UPLINK_SLOT, replayed, false, reason);

	struct arrival a = {.eth = {m->dst, m->src}, .vni = m->vni, .from = m->from.host, .ttl = TTL};

	if (likely(!replayed))
		note_arrival(a.from, m->from.path, m->turned);
	copy(l, &a.eth, sizeof(*l));
	reason = find_ports(hints, &a);
	if (likely(!reason && a.port))
		return deliver(skb, a.port);
	return a.moved_to ? relay(skb, &a) : drop(skb, UPLINK_SLOT, DROP_NOT_HERE);
}

// The ingress of the uplink.
SEC("tc")
int from_uplink(struct __sk_buff *skb)
{
	struct settings *host = host_settings();

	if (!host)
		return TC_ACT_UNSPEC;

	bool rerouted = false;

	// This comes first, or a guest's own VXLAN would pass for a host's. Some kernels
	// let a guest have its checksum written over one number, but never over both.
	if (host->rewrites && skb->pkt_type == PACKET_OTHERHOST) {
		struct locations *l = linear(skb, 0, sizeof(*l));

		if (!l || l->dst.number | l->src.number)
			return l ? receive_rewritten(skb, l) : TC_ACT_UNSPEC;
		rerouted = was_turned(host, l);
	}

	struct wrapped *w = tunnel_packet(skb, host);

	if (!w)
		return TC_ACT_UNSPEC;

	struct arrival a = {
		.vni = bpf_ntohl(WRAPPED(__be32, w, vni)) >> 8,
		.sender = OUTER_IP(w)->saddr,
		.tos = OUTER_IP(w)->tos,
		.ttl = OUTER_IP(w)->ttl,
	};
	__be16 source_port = OUTER_UDP(w)->source;
	bool replayed = skb->mark == MARK_REPLAYED;

	copy(&a.eth, &w->inner, sizeof(a.eth));
	if (replayed)
		skb->mark = 0;

	enum drop_reason reason = locate(&a);

	if (likely(a.from && !replayed && bpf_ntohs(source_port) >= FIRST_PATH_PORT)) {
		if (unlikely(host->reroutes) && a.vni)
			note_labelled(skb, a.from, bpf_ntohs(source_port));
		else
			note_arrival(a.from, bpf_ntohs(source_port), rerouted);
	}
	if (unlikely(!a.vni && a.from))
		return a.eth.type == SOUNDING_TYPE ? receive_sounding(skb, a.from, false, rerouted) :
						     receive_probe(skb, a.from, source_port, rerouted);
	// What can't be relayed or stripped here goes up to the VXLAN device, and from_tunnel.
	if (unlikely(reason))
		return a.moved_to ? TC_ACT_UNSPEC : miss(skb, UPLINK_SLOT, replayed, false, reason);
	if (!strip(skb, host, &a.eth))
		return TC_ACT_UNSPEC;
	// A switch's mark goes on to the guest, or else must become a loss (RFC 6040, 4.2).
	if (unlikely((a.tos & ECN_BITS) == ECN_CONGESTED) && !bpf_skb_ecn_set_ce(skb))
		return drop(skb, UPLINK_SLOT, DROP_CONGESTION);
	return receive(skb, &a);
}

// The ingress of the kernel's VXLAN device.
SEC("tc")
int from_tunnel(struct __sk_buff *skb)
{
	struct bpf_tunnel_key key;

	if (bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0))
		return drop(skb, UPLINK_SLOT, DROP_UNKNOWN_HOST);

	struct arrival a = {
		.vni = key.tunnel_id,
		.sender = bpf_htonl(key.remote_ipv4),
		.tos = key.tunnel_tos,
		.ttl = key.tunnel_ttl,
	};

	if (bpf_skb_load_bytes(skb, 0, &a.eth, sizeof(a.eth)))
		return drop(skb, UPLINK_SLOT, DROP_MALFORMED);

	enum drop_reason reason = locate(&a);

	if (unlikely(!a.vni && a.from && a.eth.type == SOUNDING_TYPE))
		return receive_sounding(skb, a.from, true, false);
	if (unlikely(reason))
		return a.moved_to ? relay(skb, &a) : drop(skb, UPLINK_SLOT, reason);
	return receive(skb, &a);
}

// The ingress of the veth that segments what is to be bounced or labelled.
SEC("tc")
int from_splitter(struct __sk_buff *skb)
{
	return finish_header(skb);
}

// The ingress of the veth whose queues are the rate limits.
SEC("tc")
int from_shaper(struct __sk_buff *skb)
{
	return dequeue(skb);
}

// The egress of the device that the host routes guests' outside addresses to.
SEC("tc")
int from_outside(struct __sk_buff *skb)
{
	return enter(skb);
}

// Has a frame of the agent's own enter a network, whose VNI stands in place of its source.
static __always_inline int send(struct __sk_buff *skb, const struct port *nobody, __u32 slot, bool beacon)
{
	struct frame f = {.routed = true};

	if (!parse_again(skb, &f))
		return drop(skb, UPLINK_SLOT, DROP_MALFORMED);
	f.label = (struct label){f.eth.src.bytes[3] << 16 | f.eth.src.bytes[4] << 8 | f.eth.src.bytes[5], .ttl = TTL};
	f.eth.src = GATEWAY_MAC;

	struct members *members = bpf_map_lookup_elem(&networks, &f.label.vni);

	if (!members || !set_macs(skb, &f) || (beacon && !hear_beacon(skb, f.label.vni, FROM_AGENT, slot)))
		return CONSUMED;
	f.open = members->open;
	if (beacon) {
		f.announces = true; // hosts that only route into the network need it too
		f.hash = bpf_get_prandom_u32(); // no one path's failure shall silence them all
	}
	return forward(skb, nobody, &f);
}

// The ingress of the agent's TAP. A replayed frame enters again where it first
// did, and passes every check anew.
SEC("tc")
int from_agent(struct __sk_buff *skb)
{
	__u32 slot = skb->vlan_tci & TAG_SLOT_BITS;
	enum errand errand = skb->vlan_tci >> TAG_ERRAND_SHIFT;
	struct port *port = bpf_map_lookup_elem(&ports, &slot);
	struct port *nobody = bpf_map_lookup_elem(&ports, &(__u32){UPLINK_SLOT});
	struct settings *host = host_settings();

	if (!skb->vlan_present || !port || !nobody || !host || bpf_skb_vlan_pop(skb))
		return drop(skb, UPLINK_SLOT, DROP_MALFORMED);
	if (errand == ERRAND_PROBE)
		return is_sounding(skb) ? sound(skb) : ask(skb);
	if (errand == ERRAND_DELIVER)
		return port->vni ? hand(skb, port) : drop(skb, slot, DROP_NOT_BOUND);
	if (errand == ERRAND_SEND || errand == ERRAND_BEACON)
		return send(skb, nobody, slot, errand == ERRAND_BEACON);
	if (errand == ERRAND_STRANGER) {
		skb->mark = MARK_REINSPECT;
		return port->vni ? bpf_redirect(port->ifindex, 0) : drop(skb, slot, DROP_NOT_BOUND);
	}
	skb->mark = MARK_REPLAYED;
	return bpf_redirect(slot == UPLINK_SLOT ? host->uplink : port->ifindex, BPF_F_INGRESS);
}

// Only types that something refers to are generated into Go.
const enum mark *unused_mark __attribute__((unused));
const struct drop_report *unused_drop_report __attribute__((unused));
const enum limit *unused_limit __attribute__((unused));
const enum port_flag *unused_port_flag __attribute__((unused));
const enum reply *unused_reply __attribute__((unused));
const enum errand *unused_errand __attribute__((unused));
const struct notice *unused_notice __attribute__((unused));
const struct probe *unused_probe __attribute__((unused));
const enum probe_kind *unused_probe_kind __attribute__((unused));
const enum way_kind *unused_way_kind __attribute__((unused));
const enum connection_flag *unused_connection_flag __attribute__((unused));
const struct beacon *unused_beacon __attribute__((unused));
