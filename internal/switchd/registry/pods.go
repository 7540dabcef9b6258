package registry

import (
	"cmp"
	"fmt"
	"slices"

	"weft/internal/switchd/protocol"
)

// A pod is a group of edges that share the switches right above them.
type pod struct {
	number         uint8 // 0 until it has one
	edges, parents []*node
}

// A grouping puts each edge, and each switch right above one, into a pod.
type grouping struct {
	pods []*pod
	of   map[*node]*pod
}

// grouping groups the edges. What the record joins stays one pod, unless a fresh look
// explains the cables better: it may be from when few switches had started.
func (g *graph) grouping() *grouping {
	kept, fresh := g.group(true), g.group(false)
	if fresh.oddities() < kept.oddities() {
		return fresh
	}
	return kept
}

// group does not take whatever is connected for one pod, since one stray cable would
// then merge two. A pod starts from what the record joins, or from one edge and its
// parents, and other edges go where most of their cables do.
func (g *graph) group(byRecord bool) *grouping {
	all := &grouping{of: map[*node]*pod{}}
	var newcomers, rest []*node
	for _, n := range g.nodes {
		switch {
		case n.level != protocol.Edge || all.of[n] != nil:
		case byRecord && slices.ContainsFunc(n.up, func(l *link) bool { return l.recorded }):
			all.spread(n, all.begin())
		case n.up != nil || n.settled:
			newcomers = append(newcomers, n)
		}
	}
	sortByPlausibility(newcomers)
	for _, n := range newcomers {
		if all.likeliest(n) != nil {
			rest = append(rest, n)
		} else {
			all.join(n, all.begin())
		}
	}
	for _, n := range rest {
		all.join(n, all.likeliest(n))
	}
	for _, n := range g.nodes {
		if p := all.of[n]; p != nil && n.level == protocol.Edge {
			all.join(n, p) // for the new parents of edges on record
		}
	}
	return all
}

func (g *grouping) begin() *pod {
	g.pods = append(g.pods, &pod{})
	return g.pods[len(g.pods)-1]
}

// add reports whether a switch had no pod yet.
func (g *grouping) add(n *node, p *pod) bool {
	if g.of[n] != nil {
		return false
	}
	if g.of[n] = p; n.level == protocol.Edge {
		p.edges = append(p.edges, n)
	} else {
		p.parents = append(p.parents, n)
	}
	return true
}

// join adds an edge, with those of its parents that have no pod.
func (g *grouping) join(edge *node, p *pod) {
	g.add(edge, p)
	for _, l := range edge.up {
		g.add(l.high.node, p)
	}
}

// spread adds all that the links on record join to an edge, below the cores.
func (g *grouping) spread(edge *node, p *pod) {
	if !g.add(edge, p) {
		return
	}
	for _, up := range edge.up {
		if up.recorded && g.add(up.high.node, p) {
			for _, down := range up.high.node.down {
				if down.recorded {
					g.spread(down.low.node, p)
				}
			}
		}
	}
}

// likeliest returns the pod to which most of an edge's cables lead, or of two such the smaller; nil if they lead to none.
func (g *grouping) likeliest(edge *node) (best *pod) {
	votes := map[*pod]int{}
	for _, l := range edge.up {
		votes[g.of[l.high.node]]++
	}
	for _, l := range edge.up {
		if p := g.of[l.high.node]; p != nil && (best == nil || cmp.Or(votes[p]-votes[best], len(best.edges)-len(p.edges)) > 0) {
			best = p
		}
	}
	return best
}

// oddities counts the cables that leave a pod, and those that one lacks to have each edge under each parent.
func (g *grouping) oddities() (count int) {
	for _, p := range g.pods {
		for _, n := range p.edges {
			own := map[*node]bool{}
			for _, l := range n.up {
				if g.of[l.high.node] == p {
					own[l.high.node] = true
				} else {
					count++
				}
			}
			count += len(p.parents) - len(own)
		}
	}
	return count
}

// sortByPlausibility puts first the edges whose cabling most others repeat, and then those with most cables.
func sortByPlausibility(edges []*node) {
	parents, alike := map[*node]string{}, map[string]int{}
	for _, n := range edges {
		var names []string
		for _, l := range n.up {
			names = append(names, l.high.node.name)
		}
		slices.Sort(names)
		parents[n] = fmt.Sprintf("%q", slices.Compact(names))
		alike[parents[n]]++
	}
	slices.SortStableFunc(edges, func(a, b *node) int {
		return cmp.Compare(alike[parents[b]]*len(b.up), alike[parents[a]]*len(a.up))
	})
}
