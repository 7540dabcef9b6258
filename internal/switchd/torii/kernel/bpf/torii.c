#include "torii.h"

SEC("tc")
int forward(struct __sk_buff *skb)
{
	return forward_torii(skb);
}
