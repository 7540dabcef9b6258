// The tables. The Go types that fill them are generated from this file.
//
// The kernel reuses a hash table's element at once, even while a program reads
// it. So isolation rests on the ports array alone: whatever a hash table said,
// a frame enters or leaves a port only if that port's own entry agrees.
#pragma once

#include "base.h"

enum limit {
	// Twice the ports that a host may have, so that a freed slot rests long
	// before its next use. Slot 0 stands for the uplink.
	GUEST_SLOTS = 2048,
	// The rest are for physical segments.
	SLOTS = GUEST_SLOTS + 256,
	HOST_IDS = 4097,
	SLOT_WORDS = (SLOTS + 63) / 64,
	HOST_WORDS = (HOST_IDS + 63) / 64,
	LEARNED_PER_PORT = 256,
	LEARNED_PER_SEGMENT = 4096,
	// In place of a slot, for a port whose guest was here.
	DEPARTED = SLOTS,
	UPLINKS = 2,
	PATHS = 32,
	LABELS = 8,
	// Two labels of LESS and three alternatives, which is more than LABELS of MPLS.
	MOST_LABELS_LEN = 2 * 4 + 3 * 2 * ETH_ALEN,
	// The flows to one host fall into so many buckets, which are steered whole.
	BUCKETS = 128,
	// Source ports from here on end in a path's number. The kernel's VXLAN device uses lower ones.
	FIRST_PATH_PORT = 49152,
};

#define UPLINK_SLOT 0

// Values of skb->mark. A guest can't set one: a TAP's frames have none, and a
// veth's lose theirs with their namespace.
enum mark {
	MARK_PASSED = 0x77656601, // weft sends this frame to the device
	MARK_REPLAYED, // this frame has been to the agent
	MARK_SHAPED, // it has waited for its sender's rate limit
	MARK_INSPECT, // weft sends it to the device, if to_guest agrees
	MARK_REINSPECT, // the same, after it has been to the agent
};

#define TABLE(name, kind, key_type, value_type, entries, flags) \
	struct {                                                \
		__uint(type, BPF_MAP_TYPE_##kind);              \
		__type(key, key_type);                          \
		__type(value, value_type);                      \
		__uint(max_entries, entries);                   \
		__uint(map_flags, flags);                       \
	} name SEC(".maps")

// The agent sizes these tables for what the host follows.
#define SIZED_BY_AGENT 1
// A trie takes no memory for entries that it doesn't have.
#define TRIE(name, key_type, value_type) TABLE(name, LPM_TRIE, key_type, value_type, 1 << 24, BPF_F_NO_PREALLOC)

struct settings {
	__u64 strip_flags; // for bpf_skb_adjust_room; 0 where the kernel lacks them
	__be32 addresses[UPLINKS]; // of this host, in the underlay; the same twice if it has one
	__be32 inbound, inbound_mask; // a prefix that stands for this host too, unless the mask is 0
	__be32 tree_address; // that of packets which the switches replicate; 0 if they don't
	__u32 uplink; // these six are interface indexes
	__u32 tunnel_device;
	__u32 slow_device;
	__u32 split_device;
	__u32 outside_device;
	__u32 shape_device;
	__be16 cluster_port; // of the tunnels
	__be16 tunnel_port; // the same, or 0 while this host can't have it
	struct mac inbound_mac;
	__u8 any_mac; // frames come to location addresses, which are not the uplink's own
	__u8 rewrites; // and those that end in a number are guests' frames with no header
	__u8 turns; // and those whose two roots differ have been turned aside by a switch
	__u8 reroutes; // a switch may give a labelled frame the addresses of one of its alternatives
};
TABLE(settings, ARRAY, __u32, struct settings, 1, 0);

// A guest's device, by interface index, to its slot in the ports table.
TABLE(devices, HASH, __u32, __u32, SLOTS, BPF_F_NO_PREALLOC);

enum port_flag {
	PORT_MANAGED = 1, // its network has subnets
	PORT_OPEN = 2, // its network may hold addresses that the directory doesn't know
	PORT_CHECKED = 4, // its sources are checked
	PORT_ENFORCED = 8, // and what fails the check is dropped
	PORT_AWAITED = 16, // its guest is migrating here, and takes it over by speaking
	PORT_SERVED = 32, // the agent answers its DHCP and its router solicitations
	PORT_SERVES = 64, // it is its tenant's DHCP server
	PORT_FILTERED = 128, // it has security groups
	PORT_LIMITED_IN = 256,
	PORT_LIMITED_OUT = 512,
	PORT_PHYSICAL = 1024, // it is no guest, but a real segment
	PORT_TIGHT = 2048, // its largest frames leave no room for a header
	PORT_PARTIAL = 4096, // the tables have only some ports of its network, or of one on its router
	PORT_CURIOUS = 8192, // and its rules name groups, whose members those may be
};

// Names a set of a trie's entries.
struct set {
	__u32 words[2];
};

// A port's security groups, as sets in the remotes table. The zero set allows everything.
struct policy {
	struct set ingress, egress;
	__u32 revision; // changes with what they allow
};

// A port's number in the location addresses of its host; see location.h.
struct number {
	__u64 since; // a host whose tables are at this revision knows it
	__u32 value; // 0 if it has none
	__u32 zero;
};

struct port {
	__u32 ifindex;
	__u32 vni; // 0 while the port is not bound here
	struct mac mac;
	__u16 mtu;
	struct ip ip4, ip6; // its first addresses, which spare most frames a lookup
	__u16 slot;
	__u16 flags;
	__u32 router; // its set in the ways table; 0 if its network has no gateway
	__u16 dscp;
	__u16 wrapped_mtu; // the largest packet that fits behind a header
	__u32 broadcast_interval; // nanoseconds a frame
	struct policy policy;
	__s32 connection_limit, nat_limit;
	struct number number;
};
TABLE(ports, ARRAY, __u32, struct port, SLOTS, 0);

struct mac_key {
	__u32 vni;
	struct mac mac;
	__u16 zero;
};

// Where a MAC lives: in a slot here, on another host, or, with neither, nowhere yet.
// While a guest migrates it has both: the host for what guests here send, and
// the slot, or DEPARTED, for what other hosts do.
struct place {
	__u16 slot;
	__u16 host;
} aligned(4);

struct listing {
	struct place place;
	__u32 zero;
	struct number number; // on that host
};
TABLE(places, HASH, struct mac_key, struct listing, SIZED_BY_AGENT, BPF_F_NO_PREALLOC);

// MACs that the directory doesn't know, as seen in frames.
struct sighting {
	struct place place;
	__u32 seen; // seconds of the monotonic clock
	__u32 physical; // it is on the real segment, whichever host joins that now
};
TABLE(learned, LRU_HASH, struct mac_key, struct sighting, 32768, 0);
TABLE(learned_counts, ARRAY, __u32, __s32, SLOTS, 0);

struct ip_key {
	__u32 vni;
	struct ip ip;
};

// Who replies when a guest asks for an address.
enum reply {
	REPLY_NOBODY, // its port runs nowhere
	REPLY_WEFT,
	REPLY_GUEST, // it may be a router, which only it can say (RFC 4861, 7.2.5)
	REPLY_SHARED, // whichever guest has it now
	REPLY_GATEWAY,
};

struct owner {
	struct mac mac;
	__u16 reply;
};
TABLE(owners, HASH, struct ip_key, struct owner, SIZED_BY_AGENT, BPF_F_NO_PREALLOC);

// Who gets a copy of a network's broadcasts, by VNI: a bit for each slot and host.
struct members {
	__u64 slots[SLOT_WORDS];
	__u64 hosts[HOST_WORDS];
	__u8 open, managed; // as PORT_OPEN and PORT_MANAGED
	__u16 physical; // the slot of its real segment, if this host has that
	// Always 0, but the verifier can't know. That of Linux 6.1 follows only a
	// loop's first step, and cuts out the code that this step can't reach.
	__u32 start;
	__u32 tree; // the switches' tree to just these hosts, if they have one; see tree.h
	__u32 zero;
};
TABLE(networks, HASH, __u32, struct members, SIZED_BY_AGENT, BPF_F_NO_PREALLOC);

// Those of the members who get a multicast group. The group :: has those who want
// every group, and ALL_ROUTERS adds the hosts that route into the network.
TABLE(audiences, HASH, struct ip_key, struct members, SIZED_BY_AGENT, BPF_F_NO_PREALLOC);
#define ALL_ROUTERS ((struct ip){{0xff, 0x02, [15] = 2}})

// A cluster host's underlay address to its id.
TABLE(senders, HASH, __be32, __u32, 2 * UPLINKS * HOST_IDS, BPF_F_NO_PREALLOC);

// The two ends of a tunnel that the kernel's VXLAN device is to send through.
struct ends {
	__be32 local, remote;
};
// By a host's id; zero if there is no such host.
TABLE(hosts, ARRAY, __u32, struct ends, HOST_IDS, 0);

struct path {
	__u8 header[50] aligned(8); // an encap.Template
	__u16 header_sum; // of its IP header, as it stands there
	__u8 tag_count, labels_len;
	__u8 bounces, rewrites;
	__u32 ifindex; // 0 while the next hop is unknown
	__u32 tenant_mask; // the bits of a VNI that go into the destination address
	__u64 since; // a host whose tables are at this revision knows the path's addresses
	struct ends ends, bounce;
	__u16 tags[LABELS]; // VLAN ids, the innermost first
	__u8 labels[sizeof(__be16) + MOST_LABELS_LEN]; // an EtherType, and labels_len more bytes
	__u8 alternatives_len; // the last of those
};

// The ways to a host that shares a network with this one, by its id.
struct route {
	__u16 count;
	__u16 trusted; // so many of the first need no probe before their use
	struct path paths[PATHS];
};
TABLE(routes, ARRAY, __u32, struct route, SIZED_BY_AGENT, 0);

// A bucket's paths are numbered from 1 here; 0 leaves the choice to the bucket's own number.
struct bucket {
	__u8 path;
	__u8 wanted; // it changes to this when it has been silent for the gap
	__u16 gap; // these two in microseconds
	__u32 last_sent;
	__u64 bytes;
};

// What a path's latest answered probe found. The times are in microseconds.
struct echo {
	__u64 asked; // the agent's time, as it wrote it
	__u32 delay; // one way, plus the difference of the two hosts' clocks
	__u32 round_trip;
};

// What the programs and the agent share, in mapped memory, of the paths to a host and from it.
struct steering {
	__u32 used; // the paths sent on since the agent last looked
	__u32 watched; // the agent is looking, and needs no notice
	__u64 revision; // of the host's tables, by its last probe or answer
	struct bucket buckets[BUCKETS] aligned(64);
	__u16 heard[PATHS] aligned(64); // packets from the host, by its path
	// From its answers: how many it had heard when it was last asked, and over which paths it answered.
	__u16 summary[PATHS];
	__u64 asked;
	__u32 returned;
	struct echo echoes[PATHS];
	// The paths that switches have rerouted since the agent last looked, and onto which.
	__u32 rerouted;
	__s8 detours[PATHS];
};
TABLE(steering, ARRAY, __u32, struct steering, SIZED_BY_AGENT, BPF_F_MMAPABLE);

// For each rate limit of a slot, the time up to which it is spent.
struct budget {
	__u64 broadcast;
	__u64 multicast; // apart, so that a stream can't crowd out its own guest's VRRP
	__u64 slow_path;
	__u64 strangers; // apart, so that what others send can't crowd out its guest's own misses
};
TABLE(budgets, ARRAY, __u32, struct budget, SLOTS, 0);
// The same, by a host's id, for notices about it.
struct host_budget {
	__u64 stragglers, lag;
};
TABLE(host_budgets, ARRAY, __u32, struct host_budget, HOST_IDS, 0);

// The revision of the directory that the tables are at.
TABLE(revision, ARRAY, __u32, __u64, 1, 0);

enum notice_kind {
	NOTICE_ARRIVAL, // an awaited guest has spoken
	NOTICE_STRAGGLER, // a host has sent a frame for a MAC that has left
	NOTICE_TRAFFIC, // a frame has gone to a host that is not watched, or has come from it by a detour
	NOTICE_LAG, // a host may not know a port's number yet, or has probed in vain
};

struct notice {
	enum notice_kind kind;
	struct place place;
	struct mac_key to;
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} notices SEC(".maps");

// Sent is what the guest sent.
struct traffic {
	__u64 sent_packets, sent_bytes;
	__u64 received_packets, received_bytes;
};
TABLE(traffic, PERCPU_ARRAY, __u32, struct traffic, SLOTS, 0);

// Users see these names, in lower case and with hyphens. The counters outlive
// an upgrade, so add at the end.
enum drop_reason {
	DROP_NONE,
	DROP_NOT_BOUND,
	DROP_MALFORMED,
	DROP_SOURCE_MAC,
	DROP_SOURCE_IP,
	DROP_ARP_SENDER,
	DROP_ND_SENDER,
	DROP_ROUTER_ADVERTISEMENT,
	DROP_DHCP_ANSWER,
	DROP_VLAN_TAG,
	DROP_ETHERTYPE,
	DROP_MAC_LIMIT,
	DROP_TOO_BIG,
	DROP_BROADCAST_LIMIT,
	DROP_SLOW_PATH_LIMIT,
	DROP_AGENT_DOWN,
	DROP_UNKNOWN_ADDRESS,
	DROP_UNKNOWN_DESTINATION,
	DROP_SENT_TO_SELF,
	DROP_UNKNOWN_HOST,
	DROP_NOT_HERE,
	DROP_FROM_HOST,
	DROP_KERNEL_REFUSED,
	DROP_SECURITY_GROUP,
	DROP_CONNECTION_LIMIT,
	DROP_NO_CONNECTION,
	DROP_NO_ROUTE,
	DROP_TTL_EXCEEDED,
	DROP_FORBIDDEN,
	DROP_NO_LISTENER,
	DROP_CONGESTION,
	DROP_RATE_LIMIT,
	DROP_UNKNOWN_SOURCE,
};

struct drop_key {
	__u32 slot;
	enum drop_reason reason;
};

struct drop_count {
	__u64 dropped;
	__u64 logged; // failed a check that is not enforced
	__u64 reported[2]; // budgets, of what the guest sends and of what it is sent; see report.h
};
TABLE(drops, HASH, struct drop_key, struct drop_count, 32768, BPF_F_NO_PREALLOC);

// Takes time from a budget, which may be overdrawn by a burst.
static __always_inline bool spend_time(__u64 *spent, __u64 time, __u64 burst)
{
	__u64 now = bpf_ktime_get_coarse_ns();
	__u64 until = (*spent > now ? *spent : now) + time;

	if (until > now + burst)
		return false;
	*spent = until;
	return true;
}

static __always_inline struct settings *host_settings(void)
{
	return bpf_map_lookup_elem(&settings, &(__u32){0});
}

static __always_inline void notify(struct notice *n)
{
	bpf_ringbuf_output(&notices, n, sizeof(*n), 0);
}

// Returns the port in a slot, if it is in that network.
static __always_inline struct port *port_in(__u32 slot, __u32 vni)
{
	struct port *port = bpf_map_lookup_elem(&ports, &slot);

	return port && port->vni == vni ? port : NULL;
}

static __always_inline struct owner *owner_of(__u32 vni, const struct ip *ip)
{
	struct ip_key key = {.vni = vni, .ip = *ip};

	return bpf_map_lookup_elem(&owners, &key);
}
