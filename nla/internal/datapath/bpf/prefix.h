// The tables of routers, of security groups and of the way outside.
#pragma once

#include "tables.h"

struct prefix {
	__u32 bits; // of what follows
	struct set set;
	__u32 ipv4; // keeps ::/0 from holding mapped addresses
	struct ip ip;
};

static __always_inline struct prefix prefix_of(struct set set, const struct ip *ip)
{
	return (struct prefix){8 * (sizeof(struct prefix) - sizeof(__u32)), set, ip_is_mapped(ip), *ip};
}

enum way_kind {
	WAY_OUT, // that of every address without an entry
	WAY_GATEWAY, // the address is the router's own
	WAY_CONNECTED,
	WAY_VIA,
};

// A router's route.
struct way {
	__u32 router;
	__u32 vni;
	struct ip via;
	__u16 mtu;
	__u8 kind;
	__u8 open; // as PORT_OPEN
};
TRIE(ways, struct prefix, struct way);

static __always_inline struct way way_to(const struct port *port, const struct ip *ip)
{
	struct prefix key = prefix_of((struct set){{port->router}}, ip);
	struct way *found = bpf_map_lookup_elem(&ways, &key);

	if (!found)
		return (struct way){};

	struct way way = *found;

	barrier();
	return way.router == port->router ? way : (struct way){};
}

// What a policy allows the addresses of a prefix, beyond what it allows shorter prefixes.
struct remote {
	struct set services;
	__u32 bits; // as in its key
};
TRIE(remotes, struct prefix, struct remote);

struct service {
	__u32 bits;
	struct set set;
	__u8 proto;
	__u8 port[2];
	__u8 zero;
};
TRIE(services, struct service, __u32);

struct address_key {
	__u32 slot;
	struct ip ip;
};

// An address that a port here may use, and what stands for it in the host's stack.
struct mapping {
	__u32 vni;
	__u16 slot;
	__u16 public; // otherwise the host masquerades it
	struct ip inside, outside; // the latter zero if it has no way out
};
TABLE(mappings, HASH, struct address_key, struct mapping, SIZED_BY_AGENT, BPF_F_NO_PREALLOC);
// The same, by the outside address.
TABLE(entrances, HASH, struct ip, struct mapping, SIZED_BY_AGENT, BPF_F_NO_PREALLOC);

static __always_inline struct mapping *mapping_of(const struct port *port, const struct ip *ip)
{
	struct address_key key = {.slot = port->slot, .ip = *ip};

	return bpf_map_lookup_elem(&mappings, &key);
}

// What no guest may reach through the host's stack, in the zero set.
TRIE(forbidden, struct prefix, __u32);
