package spain

import (
	"math"
	"slices"
)

// A flow finds edge-disjoint paths as a minimum-cost flow, in which each link
// carries one unit. Taking a shortest path and deleting it would not do: it can
// block two others, which a flow undoes by sending a unit back.
type flow struct {
	g *graph
	// leaves is the end from which each link's unit starts; idle if it has none.
	leaves []node
	cost   []int64
	via    []link
	queued []bool
	queue  []node
	steps  int
}

const (
	idle node = -1
	// hopCost outweighs the penalties of any number of links.
	hopCost = 1 << 40
)

func newFlow(g *graph) *flow {
	n := len(g.names)
	return &flow{g: g, leaves: make([]node, len(g.ends)), cost: make([]int64, n), via: make([]link, n), queued: make([]bool, n)}
}

// disjoint returns as many edge-disjoint paths as there are, up to most, with the
// fewest hops in all. Among those, it takes the least penalty.
func (f *flow) disjoint(from, to node, most int, penalty []int32) []path {
	for l := range f.leaves {
		f.leaves[l] = idle
	}
	var paths []path
	for len(paths) < most && f.augment(from, to, penalty) {
		paths = append(paths, nil)
	}
	for i := range paths {
		for n := from; n != to; {
			l := f.g.links[n][slices.IndexFunc(f.g.links[n], func(l link) bool { return f.leaves[l] == n })]
			f.leaves[l], paths[i], n = idle, append(paths[i], l), f.g.across(l, n)
		}
	}
	return paths
}

// augment sends one more unit the cheapest way. That is Bellman-Ford's search,
// since sending a unit back has a negative cost.
func (f *flow) augment(from, to node, penalty []int32) bool {
	for n := range f.cost {
		f.cost[n] = math.MaxInt64
	}
	f.cost[from], f.queue = 0, append(f.queue[:0], from)
	for i := 0; i < len(f.queue); i++ {
		n := f.queue[i]
		f.queued[n] = false
		f.steps += len(f.g.links[n])
		for _, l := range f.g.links[n] {
			next, step := f.g.across(l, n), hopCost+int64(penalty[l])
			switch f.leaves[l] {
			case n:
				continue
			case next:
				step = -step
			}
			if f.cost[n]+step < f.cost[next] {
				f.cost[next], f.via[next] = f.cost[n]+step, l
				if !f.queued[next] && next != to {
					f.queued[next], f.queue = true, append(f.queue, next)
				}
			}
		}
	}
	if f.cost[to] == math.MaxInt64 {
		return false
	}
	for n := to; n != from; {
		l := f.via[n]
		n = f.g.across(l, n)
		if f.leaves[l] == idle {
			f.leaves[l] = n
		} else {
			f.leaves[l] = idle
		}
	}
	return true
}
