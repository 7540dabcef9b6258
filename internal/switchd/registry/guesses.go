package registry

import (
	"slices"

	"weft/internal/switchd/protocol"
)

// forgetGuesses takes out the links of recorded pods that are in doubt, so that their
// switches are grouped afresh. Those that start one by one may have followed
// swapped cables from one pod into another, before the other cables could outvote them.
func (g *graph) forgetGuesses() {
	all, doubtful := grouping{of: map[*node]*pod{}}, map[*pod]bool{}
	for _, n := range g.nodes {
		if n.level == protocol.Edge && all.of[n] == nil {
			all.spread(n, all.begin())
		}
	}
	for _, p := range all.pods {
		doubtful[p] = !p.complete() && (p.hasStrangers() || slices.ContainsFunc(slices.Concat(p.edges, p.parents), (*node).leavesPod))
	}
	g.unlink(func(l *link) bool { return l.recorded && l.low.node.level == protocol.Edge && doubtful[all.of[l.low.node]] })
}

// complete reports whether the record joins each edge to each parent.
func (p *pod) complete() bool {
	for _, edge := range p.edges {
		for _, parent := range p.parents {
			if !slices.ContainsFunc(edge.up, func(l *link) bool { return l.recorded && l.high.node == parent }) {
				return false
			}
		}
	}
	return true
}

// hasStrangers reports whether two edges have several parents each, and none in common.
func (p *pod) hasStrangers() bool {
	for i, a := range p.edges {
		for _, b := range p.edges[:i] {
			shared := func(l *link) bool {
				return slices.ContainsFunc(b.up, func(m *link) bool { return l.high.node == m.high.node })
			}
			if len(a.up) > 1 && len(b.up) > 1 && !slices.ContainsFunc(a.up, shared) {
				return true
			}
		}
	}
	return false
}

// leavesPod reports whether a switch has disabled a cable into another pod.
func (n *node) leavesPod() bool {
	return n.view != nil && slices.ContainsFunc(n.view.Ports, func(p protocol.Port) bool {
		return p.Side == protocol.Miswired && p.Far.Level != n.view.Level && p.Far.Pod != 0 && p.Far.Pod != n.view.Pod
	})
}
