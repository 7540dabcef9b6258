// The programs of datapath.c once more, for `weft trace`. They read the running
// programs' tables, but each helper that would change something is replaced here:
// writes go to copies, and a frame that would be sent becomes an event.

#define TRACING

#include "base.h"

enum event_kind {
	EVENT_DROP, // a slot, and a reason
	EVENT_SOURCE, // the port's flags, and the reason that the check has found, if any
	EVENT_FILTER, // the slot whose firewall the next events are of, and whether the frame goes inward
	EVENT_QUESTION, // the rules are asked about a protocol and a port; a struct question
	EVENT_MATCH, // and allow it
	EVENT_CONNECTION, // the flags of the connection that the packet belongs to
	EVENT_RELATED, // it is an error about a connection
	EVENT_EXEMPT, // the link needs it, whatever the rules say
	EVENT_WAY, // its kind, and its network
	EVENT_PATH, // a host, and the path's bit
	EVENT_ARRIVAL, // a host, and a network
	EVENT_TUNNEL_KEY, // a struct tunnel
	EVENT_SENT, // a device, and the flags of the redirect; a struct sent
};

struct event {
	enum event_kind kind;
	__u32 first, second;
	__u32 zero;
};

// What the kernel's VXLAN device is told of a packet, or tells.
struct tunnel {
	__u32 vni, local, remote;
	__u8 tos, ttl;
	__u16 zero;
};

struct sent {
	__u32 len, mark;
	__u16 tag_type, tag;
	__u8 head[500];
};

// The agent's orders for one run, and what was lost of it.
struct run {
	__u32 len, mark;
	__u16 tag_type, tag;
	struct tunnel tunnel;
	__u32 deaf_device; // copies for it fail
	__u32 lost;
};

struct set;

static void trace(enum event_kind kind, __u32 first, __u32 second);
static void trace_question(const struct set *policy, const struct ip *remote, __u32 proto, __u32 dst_port);
static void trace_match(void);
static void *copy_of(void *table);
static void *copy_entry(void *table, void *copy, const void *key);
static void trace_sent(struct __sk_buff *skb, __u32 device, __u32 flags);
static long trace_clone(struct __sk_buff *skb, __u32 device);
static long get_tunnel_key(struct bpf_tunnel_key *key);
static long set_tunnel_key(const struct bpf_tunnel_key *key);

// A helper's name in parentheses is still the helper.
#define bpf_map_lookup_elem(table, ...) \
	(copy_of(table) ? copy_entry(table, copy_of(table), __VA_ARGS__) : (bpf_map_lookup_elem)(table, __VA_ARGS__))
#define bpf_map_update_elem(table, ...) (bpf_map_update_elem)(copy_of(table), __VA_ARGS__)
#define bpf_map_delete_elem(table, ...) (bpf_map_delete_elem)(copy_of(table), __VA_ARGS__)
#define bpf_for_each_map_elem(table, ...) (bpf_for_each_map_elem)(copy_of(table), __VA_ARGS__)
#define bpf_ringbuf_output(...) ((void)0)
#define bpf_ringbuf_reserve(...) NULL
#define bpf_redirect(device, flags) (trace_sent(skb, device, flags), TC_ACT_REDIRECT)
#define bpf_clone_redirect(skb, device, flags) trace_clone(skb, device)
#define bpf_skb_get_tunnel_key(skb, key, size, flags) get_tunnel_key(key)
#define bpf_skb_set_tunnel_key(skb, key, size, flags) set_tunnel_key(key)

#include "datapath.c"

// The tables that the programs write, and how many entries of each one run may touch.
#define WRITTEN(X)            \
	X(hints, 1)           \
	X(meanings, 1)        \
	X(traffic, SLOTS)     \
	X(drops, 8)           \
	X(learned, 8)         \
	X(learned_counts, 8)  \
	X(steering, HOST_IDS) \
	X(depths, 1)          \
	X(budgets, 8)         \
	X(host_budgets, 8)    \
	X(connections, 8)     \
	X(overflow, 8)        \
	X(loads, 8)           \
	X(swept, 1)           \
	X(fragments, 8)       \
	X(neighbours, 8)      \
	X(joiners, 8)

#define DECLARE_COPY(name, entries) \
	TABLE(copy_##name, HASH, typeof(*name.key), typeof(*name.value), entries, BPF_F_NO_PREALLOC);
WRITTEN(DECLARE_COPY)

TABLE(trace_run, ARRAY, __u32, struct run, 1, 0);
// The program that the run is of.
TABLE(trace_program, PROG_ARRAY, __u32, __u32, 1, 0);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 22); // holds a broadcast to every slot and host
} trace_events SEC(".maps");

static __always_inline struct run *this_run(void)
{
	return (bpf_map_lookup_elem)(&trace_run, &(__u32){0});
}

static __always_inline void note_loss(void)
{
	struct run *run = this_run();

	if (run)
		run->lost++;
}

// Returns NULL for a table that only the agent writes. The compiler works this out.
static __always_inline void *copy_of(void *table)
{
#define CHOOSE_COPY(name, entries) table == &name ? (void *)&copy_##name:
	return WRITTEN(CHOOSE_COPY) NULL;
}

// An entry is copied when it is first read, since some tables have millions.
static __noinline void *copy_entry(void *table, void *copy, const void *key)
{
	void *value = (bpf_map_lookup_elem)(table, key);

	if (value)
		(bpf_map_update_elem)(copy, key, value, BPF_NOEXIST);

	void *copied = (bpf_map_lookup_elem)(copy, key);

	if (value && !copied)
		note_loss();
	return copied;
}

// Begins an event, and returns the room for so many bytes that follow it.
static __always_inline void *begin_event(enum event_kind kind, __u32 first, __u32 second, const __u64 size)
{
	struct event *e = (bpf_ringbuf_reserve)(&trace_events, sizeof(*e) + size, 0);

	if (!e) {
		note_loss();
		return NULL;
	}
	*e = (struct event){kind, first, second};
	return e + 1;
}

static __always_inline void end_event(void *rest)
{
	bpf_ringbuf_submit(rest - sizeof(struct event), BPF_RB_NO_WAKEUP);
}

static __always_inline void record(enum event_kind kind, __u32 first, __u32 second)
{
	void *rest = begin_event(kind, first, second, 0);

	if (rest)
		end_event(rest);
}

// The stack is nearly full. So most of these are functions of their own, which
// cost their callers none, but the two that the deepest function calls are not.
static __noinline void trace(enum event_kind kind, __u32 first, __u32 second)
{
	record(kind, first, second);
}

struct question {
	struct set policy;
	struct ip remote;
};

static __always_inline void trace_question(const struct set *policy, const struct ip *remote, __u32 proto, __u32 dst_port)
{
	struct question *q = begin_event(EVENT_QUESTION, proto, dst_port, sizeof(*q));

	if (q) {
		*q = (struct question){*policy, *remote};
		end_event(q);
	}
}

static __always_inline void trace_match(void)
{
	record(EVENT_MATCH, 0, 0);
}

static __always_inline void record_sent(struct __sk_buff *skb, __u32 device, __u32 flags)
{
	struct sent *sent = begin_event(EVENT_SENT, device, flags, sizeof(*sent));

	if (!sent)
		return;
	sent->len = skb->len;
	sent->mark = skb->mark;
	sent->tag_type = skb->vlan_present ? bpf_ntohs(skb->vlan_proto) : 0;
	sent->tag = skb->vlan_tci;
	load_head(skb, sent->head, sizeof(sent->head));
	end_event(sent);
}

static __noinline void trace_sent(struct __sk_buff *skb, __u32 device, __u32 flags)
{
	record_sent(skb, device, flags);
}

static __noinline long trace_clone(struct __sk_buff *skb, __u32 device)
{
	struct run *run = this_run();

	if (!run || !device || device == run->deaf_device)
		return -1;
	record_sent(skb, device, 0);
	return 0;
}

static __noinline long get_tunnel_key(struct bpf_tunnel_key *key)
{
	struct run *run = this_run();

	if (!run)
		return -1;
	key->tunnel_id = run->tunnel.vni;
	key->remote_ipv4 = run->tunnel.remote;
	key->tunnel_tos = run->tunnel.tos;
	key->tunnel_ttl = run->tunnel.ttl;
	return 0;
}

static __noinline long set_tunnel_key(const struct bpf_tunnel_key *key)
{
	struct tunnel *t = begin_event(EVENT_TUNNEL_KEY, 0, 0, sizeof(*t));

	if (!t)
		return -1;
	*t = (struct tunnel){key->tunnel_id, key->local_ipv4, key->remote_ipv4, key->tunnel_tos, key->tunnel_ttl};
	end_event(t);
	return 0;
}

// Gives a frame what BPF_PROG_RUN can't, a tag beside it and more than a page, and runs the program.
SEC("tc")
int begin_run(struct __sk_buff *skb)
{
	struct run *run = this_run();

	if (run && !bpf_skb_change_tail(skb, run->len, 0) &&
	    !(run->tag_type && bpf_skb_vlan_push(skb, bpf_htons(run->tag_type), run->tag))) {
		skb->mark = run->mark;
		bpf_tail_call(skb, &trace_program, 0);
	}
	note_loss();
	return TC_ACT_SHOT;
}

const struct event *unused_event __attribute__((unused));
const struct sent *unused_sent __attribute__((unused));
const struct question *unused_question __attribute__((unused));
