package datapath

import (
	"net/netip"
	"slices"

	"weft/internal/model"
)

// allRouters is ALL_ROUTERS in bpf/tables.h.
var allRouters = netip.IPv6LinkLocalAllRouters()

// addAudiences works out who gets each of a network's multicast groups, and its announcements.
func (c *program) addAudiences(s State, n *network) {
	// Nobody knows what a real segment has joined; nor, without a server, what another host has.
	var always bpfMembers
	always.add(bpfPlace{Slot: n.members.Physical})
	for _, host := range n.Physical.Hosts {
		always.addPeers(s.Self, s.View.Hosts[host].ID)
	}
	always.addPeers(s.Self, n.rest.Listening...) // each knows which groups its guests want
	if s.Offline {
		always.Hosts = n.members.Hosts
	}

	listeners := map[netip.Addr][]bpfPlace{}
	for _, p := range n.ports {
		groups, newer := s.Joined[p.Name]
		if !newer {
			groups = p.Multicast
		}
		if slices.Contains(groups, model.AllMulticast) {
			always.add(p.place)
			continue
		}
		for _, group := range groups {
			listeners[group] = append(listeners[group], p.place)
		}
	}
	for group, places := range listeners {
		m := always
		for _, place := range places {
			m.add(place)
		}
		m.Tree = c.treeFor(s, n, group, m)
		c.audiences[n.key(group)] = m
	}
	if always != (bpfMembers{}) {
		always.Tree = c.treeFor(s, n, model.AllMulticast, always)
		c.audiences[n.key(model.AllMulticast)] = always
	}

	shares := n.rest.Shares || slices.ContainsFunc(n.ports, func(p placed) bool { return len(p.AllowedAddresses) > 0 })
	if len(n.domain.networks) > 1 && (shares || n.members.Open != 0) {
		m := n.members
		for _, other := range n.domain.networks {
			for i, word := range other.members.Hosts {
				m.Hosts[i] |= word
			}
		}
		c.audiences[n.key(allRouters)] = m
	}
}
