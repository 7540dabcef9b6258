// Forwards a frame by its HLMACs. Mode less takes this for the frames that have no label.
#pragma once

#include "broadcast.h"

static __always_inline int forward_torii(struct __sk_buff *skb)
{
	const struct torii_table *t = own_table();
	struct hlmacs *written = header(skb, 0, sizeof(*written));

	if (unlikely(!t || !t->placed || !written))
		return drop(skb, DROP_NO_ROUTE);

	struct hlmacs a = *written;
	bool group = a.to.first & 1;

	if (unlikely(!is_hlmac(&a.from) || !(group || is_hlmac(&a.to))))
		return drop(skb, DROP_NO_ROUTE);
	return unlikely(group) ? forward_broadcast(skb, t, &a) : forward_unicast(skb, t, &a, written);
}
