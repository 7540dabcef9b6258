// The life of a frame in a switch. Between these two programs it meets its mode's.

#include "edge.h"
#include "link.h"

// On what the switch forwards, and on what its daemon sends; as plane.Mark.
#define MARK_SWITCHED 0x77656610

// A device's index, to its port's number.
TABLE(numbers, HASH, __u32, __u32, 2 * PORTS, 0);

TABLE(mode, PROG_ARRAY, __u32, __u32, 1, 0);

const enum drop_reason *unused_drop_reason __attribute__((unused));

static __always_inline __u8 number_of(const struct __sk_buff *skb)
{
	const __u32 *number = bpf_map_lookup_elem(&numbers, &(__u32){skb->ifindex});

	return number ? *number : 0;
}

// The ingress of each port.
SEC("tc")
int from_port(struct __sk_buff *skb)
{
	__u8 number = number_of(skb);
	const struct port *port = port_at(number);
	struct ethernet *eth = header(skb, 0, sizeof(*eth));

	skb->cb[0] = number;
	skb->mark = MARK_SWITCHED;
	if (unlikely(!eth))
		return drop(skb, DROP_MALFORMED);
	if (unlikely(is_link_local(&eth->dst)))
		return from_neighbour(skb, number);
	if (unlikely(!port || port->side == SIDE_UNDECIDED || port->side == SIDE_MISWIRED))
		return drop(skb, DROP_PORT_DISABLED);
	if (port->side == SIDE_HOST) {
		int verdict = from_host(skb, eth, number);

		if (verdict != NEXT)
			return verdict;
	}
	bpf_tail_call(skb, &mode, 0);
	return drop(skb, DROP_NO_MODE);
}

// The egress of each port. It keeps the box's own stack off the fabric.
SEC("tc")
int to_port(struct __sk_buff *skb)
{
	if (unlikely(skb->mark != MARK_SWITCHED))
		return CONSUMED;

	__u8 number = number_of(skb);
	const struct port *port = port_at(number);

	if (port && port->side == SIDE_HOST)
		to_host(skb, number);
	return TC_ACT_UNSPEC;
}
