package spain

import (
	"cmp"
	"slices"

	"weft/fabric"
)

// Switches and links are numbered by their names' order, so that a plan does not
// depend on the order of a file.
type (
	node int32
	link int32
	// A path is the links from one switch to another, in order.
	path []link
)

// A graph is a topology without its hosts. Two switches may share several links.
type graph struct {
	names  []string
	nodes  map[string]node
	edges  []node // ascending
	cables []fabric.Link
	ends   [][2]node // of each link
	links  [][]link  // of each node
}

func newGraph(t fabric.Topology) *graph {
	g := &graph{nodes: map[string]node{}, cables: t.Trunks()}
	for _, s := range t.Switches {
		g.names = append(g.names, s.Name)
	}
	slices.Sort(g.names)
	for i, name := range g.names {
		g.nodes[name] = node(i)
	}
	for _, s := range t.Edges() {
		g.edges = append(g.edges, g.nodes[s.Name])
	}
	slices.Sort(g.edges)

	// No two links have an end in common.
	slices.SortFunc(g.cables, func(a, b fabric.Link) int { return compareEnds(upright(a).A, upright(b).A) })
	g.links = make([][]link, len(g.names))
	for i, cable := range g.cables {
		cable = upright(cable)
		a, b := g.nodes[cable.A.Node], g.nodes[cable.B.Node]
		g.ends = append(g.ends, [2]node{a, b})
		g.links[a], g.links[b] = append(g.links[a], link(i)), append(g.links[b], link(i))
	}
	return g
}

func compareEnds(a, b fabric.End) int {
	return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Port, b.Port))
}

// upright returns the same link for both ways of writing it.
func upright(l fabric.Link) fabric.Link {
	if compareEnds(l.A, l.B) > 0 {
		return fabric.Link{A: l.B, B: l.A}
	}
	return l
}

// across returns the other end of a link.
func (g *graph) across(l link, from node) node { return g.ends[l][0] ^ g.ends[l][1] ^ from }

// distances returns how many hops each switch is from the nearest of some.
func (g *graph) distances(from ...node) []int {
	hops := slices.Repeat([]int{-1}, len(g.names))
	for _, n := range from {
		hops[n] = 0
	}
	for queue := slices.Clone(from); len(queue) > 0; queue = queue[1:] {
		for _, l := range g.links[queue[0]] {
			if next := g.across(l, queue[0]); hops[next] < 0 {
				hops[next], queue = hops[queue[0]]+1, append(queue, next)
			}
		}
	}
	return hops
}

// pairCount returns the number of pairs of edge switches.
func (g *graph) pairCount() int { return len(g.edges) * (len(g.edges) - 1) / 2 }

// pairIndex numbers the pairs of edge switches from 0, in either order.
func (g *graph) pairIndex(a, b string) (int, bool) {
	place := func(name string) (int, bool) {
		n, known := g.nodes[name]
		i, isEdge := slices.BinarySearch(g.edges, n)
		return i, known && isEdge
	}
	i, okA := place(a)
	j, okB := place(b)
	i, j = min(i, j), max(i, j)
	return j*(j-1)/2 + i, okA && okB && i != j
}

// eachPair yields the pairs of edge switches in the order of their indexes.
func (g *graph) eachPair(yield func(from, to node) bool) {
	for j, to := range g.edges {
		for _, from := range g.edges[:j] {
			if !yield(from, to) {
				return
			}
		}
	}
}
