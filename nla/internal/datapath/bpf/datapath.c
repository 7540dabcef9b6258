// The life of a frame. Each function here is a tc program, and each stage that
// it calls has a header of its own.

#include "bounce.h"
#include "destination.h"
#include "migration.h"
#include "mtu.h"
#include "source.h"

// The ingress of a guest's device. No path through it ends in the host's stack.
SEC("tc")
int from_guest(struct __sk_buff *skb)
{
	__u32 *slot = bpf_map_lookup_elem(&devices, &(__u32){skb->ifindex});
	struct port *port = slot ? bpf_map_lookup_elem(&ports, slot) : NULL;

	if (!port || port->ifindex != skb->ifindex)
		return drop(UPLINK_SLOT, DROP_NOT_BOUND);
	if (!port->vni)
		return drop(port->slot, DROP_NOT_BOUND);

	struct frame f = {.replayed = skb->mark == MARK_REPLAYED};

	if (likely(!f.replayed))
		count_sent(skb, port->slot);
	if (unlikely(port->flags & PORT_AWAITED))
		announce_arrival(skb, port);
	skb->mark = 0;
	if (!parse(skb, &f))
		return drop(port->slot, DROP_MALFORMED);

	int verdict = check_source(skb, port, &f);

	if (verdict == NEXT)
		verdict = answer_neighbours(skb, port, &f);
	if (verdict == NEXT)
		verdict = fit_mtu(skb, port, &f);
	return verdict == NEXT ? forward(skb, port, &f) : verdict;
}

// The egress of a guest's device, and of the agent's TAP. It keeps out what
// the host's own stack sends.
SEC("tc")
int to_guest(struct __sk_buff *skb)
{
	if (likely(skb->mark == MARK_PASSED))
		return TC_ACT_UNSPEC;

	__u32 *slot = bpf_map_lookup_elem(&devices, &(__u32){skb->ifindex});

	return slot ? drop(*slot, DROP_FROM_HOST) : TC_ACT_SHOT;
}

// The ingress of the uplink.
SEC("tc")
int from_uplink(struct __sk_buff *skb)
{
	struct settings *host = host_settings();
	struct wrapped *w = host ? tunnel_packet(skb, host) : NULL;

	if (!w)
		return TC_ACT_UNSPEC;

	struct arrival a = {
		.vni = bpf_ntohl(WRAPPED(__be32, w, vni)) >> 8,
		.sender = OUTER_IP(w)->saddr,
		.ttl = OUTER_IP(w)->ttl,
	};
	__be16 source_port = OUTER_UDP(w)->source;
	bool replayed = skb->mark == MARK_REPLAYED;

	copy(&a.eth, &w->inner, sizeof(a.eth));
	if (replayed)
		skb->mark = 0;

	enum drop_reason reason = locate(&a);

	if (likely(a.from && !replayed))
		count_heard(a.from, source_port);
	if (unlikely(!a.vni && a.from))
		return receive_probe(skb, a.from, source_port);
	// What can't be relayed or stripped here goes up to the VXLAN device, and from_tunnel.
	if (unlikely(reason))
		return a.moved_to ? TC_ACT_UNSPEC : miss(skb, UPLINK_SLOT, replayed, false, reason);
	return strip(skb, host, &a.eth) ? receive(skb, &a) : TC_ACT_UNSPEC;
}

// The ingress of the kernel's VXLAN device.
SEC("tc")
int from_tunnel(struct __sk_buff *skb)
{
	struct bpf_tunnel_key key;

	if (bpf_skb_get_tunnel_key(skb, &key, sizeof(key), 0))
		return drop(UPLINK_SLOT, DROP_UNKNOWN_HOST);

	struct arrival a = {.vni = key.tunnel_id, .sender = bpf_htonl(key.remote_ipv4), .ttl = key.tunnel_ttl};

	if (bpf_skb_load_bytes(skb, 0, &a.eth, sizeof(a.eth)))
		return drop(UPLINK_SLOT, DROP_MALFORMED);

	enum drop_reason reason = locate(&a);

	if (unlikely(reason))
		return a.moved_to ? relay(skb, &a) : drop(UPLINK_SLOT, reason);
	return receive(skb, &a);
}

// The ingress of the veth that segments what is to be bounced.
SEC("tc")
int from_splitter(struct __sk_buff *skb)
{
	return bounce(skb);
}

// The ingress of the agent's TAP. A replayed frame enters again where it first
// did, and passes every check anew.
SEC("tc")
int from_agent(struct __sk_buff *skb)
{
	__u32 slot = skb->vlan_tci & TAG_SLOT_BITS;
	enum errand errand = skb->vlan_tci >> TAG_ERRAND_SHIFT;
	struct port *port = bpf_map_lookup_elem(&ports, &slot);
	struct settings *host = host_settings();

	if (!skb->vlan_present || !port || !host || bpf_skb_vlan_pop(skb))
		return drop(UPLINK_SLOT, DROP_MALFORMED);
	if (errand == ERRAND_PROBE)
		return ask(skb);
	if (errand == ERRAND_DELIVER)
		return port->vni ? deliver(skb, port) : drop(slot, DROP_NOT_BOUND);
	skb->mark = MARK_REPLAYED;
	return bpf_redirect(slot == UPLINK_SLOT ? host->uplink : port->ifindex, BPF_F_INGRESS);
}

// Only types that something refers to are generated into Go.
const enum limit *unused_limit __attribute__((unused));
const enum port_flag *unused_port_flag __attribute__((unused));
const enum reply *unused_reply __attribute__((unused));
const enum errand *unused_errand __attribute__((unused));
const struct notice *unused_notice __attribute__((unused));
const struct probe *unused_probe __attribute__((unused));
const enum probe_kind *unused_probe_kind __attribute__((unused));
