// Package snoop follows which multicast groups a guest has joined, by IGMP and
// MLD, and is that guest's querier. No I/O, and no clock of its own.
package snoop

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"weft/internal/model"
	"weft/nla/internal/slowpath/wire"
)

// The defaults of RFC 3376, 8, and RFC 3810, 9.
const (
	robustness         = 2
	queryInterval      = 125 * time.Second
	responseInterval   = 10 * time.Second
	membershipInterval = robustness*queryInterval + responseInterval
	lastMemberInterval = time.Second
)

// pace is the least time between two steps, however fast a guest joins and leaves.
const pace = 100 * time.Millisecond

// A Port is the state of one guest. The zero Port has no groups, and asks for them at its first step.
type Port struct {
	groups    map[netip.Addr]*membership
	allUntil  time.Time // while it is a multicast router, or has too many groups
	nextQuery time.Time
	stepped   time.Time
	news      bool // since the last step
	recalled  []netip.Addr
	told      []netip.Addr
}

type membership struct {
	until   time.Time
	leaving bool
	queries int // yet to be sent about its leaving
}

// nextQuery counts back from the end, so that the last query has its full time.
func (m *membership) nextQuery() time.Time {
	return m.until.Add(-time.Duration(m.queries) * lastMemberInterval)
}

// Recall takes the groups that the directory has for the port. Those that are
// new there were heard by an earlier agent, or on another host.
func (p *Port) Recall(now time.Time, groups []netip.Addr) {
	if p.stepped.IsZero() {
		p.told, p.news = groups, true
	}
	for _, group := range groups {
		switch {
		case slices.Contains(p.recalled, group):
		case group == model.AllMulticast:
			p.allUntil, p.news = now.Add(membershipInterval), true
		case p.groups[group] == nil:
			p.join(now, group)
		}
	}
	p.recalled = groups
}

// Hear takes a packet from the guest.
func (p *Port) Hear(now time.Time, packet wire.Packet) {
	reports, isQuery := parse(packet)
	if isQuery {
		p.allUntil, p.news = now.Add(membershipInterval), true
	}
	for _, r := range reports {
		if m := p.groups[r.group]; r.wanted {
			p.join(now, r.group)
		} else if m != nil && !m.leaving {
			// Another machine behind the port may still want it.
			*m, p.news = membership{until: now.Add(robustness * lastMemberInterval), leaving: true, queries: robustness}, true
		}
	}
}

func (p *Port) join(now time.Time, group netip.Addr) {
	if !snooped(group) {
		return
	}
	if p.groups == nil {
		p.groups = map[netip.Addr]*membership{}
	}
	if p.news = true; p.groups[group] == nil && len(p.groups) >= model.MaxMulticast {
		p.allUntil = now.Add(membershipInterval)
	} else {
		p.groups[group] = &membership{until: now.Add(membershipInterval)}
	}
}

// Next returns when Step is next due; zero for never.
func (p *Port) Next() time.Time {
	earliest := p.stepped.Add(pace)
	if p.news {
		return earliest
	}
	if len(p.told) == 0 {
		return time.Time{}
	}
	due := []time.Time{p.nextQuery}
	if !p.allUntil.IsZero() {
		due = append(due, p.allUntil)
	}
	for _, m := range p.groups {
		due = append(due, m.nextQuery())
	}
	return slices.MaxFunc([]time.Time{earliest, slices.MinFunc(due, time.Time.Compare)}, time.Time.Compare)
}

// Step returns the queries that are due, the port's groups, and whether those have changed.
func (p *Port) Step(now time.Time) (queries [][]byte, groups []netip.Addr, changed bool) {
	maps.DeleteFunc(p.groups, func(_ netip.Addr, m *membership) bool { return !now.Before(m.until) })
	groups = slices.SortedFunc(maps.Keys(p.groups), netip.Addr.Compare)
	for _, group := range groups {
		if m := p.groups[group]; m.queries > 0 && !now.Before(m.nextQuery()) {
			m.queries--
			queries = append(queries, query(group, lastMemberInterval))
		}
	}
	if now.Before(p.allUntil) {
		groups = []netip.Addr{model.AllMulticast}
	} else {
		p.allUntil = time.Time{}
	}

	// A new port is always asked: it may have joined while no agent listened.
	first := p.stepped.IsZero()
	if first || len(p.told) > 0 && !now.Before(p.nextQuery) {
		queries = append(queries, query(netip.IPv4Unspecified(), responseInterval), query(netip.IPv6Unspecified(), responseInterval))
	}
	if !now.Before(p.nextQuery) {
		p.nextQuery = now.Add(queryInterval)
	}
	changed = !slices.Equal(groups, p.told)
	p.stepped, p.news, p.told = now, false, groups
	return queries, groups, changed
}
