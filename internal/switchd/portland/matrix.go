package portland

import (
	"cmp"
	"hash/crc32"
	"slices"

	"weft/internal/switchd/protocol"
)

// A Prefix is the part of a PMAC that names an edge. With position 0 it stands
// for a pod, and with pod 0 for everything.
type Prefix struct{ Pod, Position uint8 }

func prefixOf(p protocol.Place) Prefix { return Prefix{p.Pod, p.Position} }

func (p Prefix) compare(q Prefix) int {
	return cmp.Or(cmp.Compare(p.Pod, q.Pod), cmp.Compare(p.Position, q.Position))
}

// A matrix is the paper's fault matrix, turned round: it has the links that work.
// So one that was never cabled is no different from one that has failed.
type matrix struct {
	// nodes are in the order of their levels, and edges are the first of them.
	nodes, edges []*node
	at           map[Prefix]*node
	named        map[string]*node
	// under has the edges of each pod, and each edge alone.
	under map[Prefix]nodeSet
}

// A node is a switch that has its place.
type node struct {
	protocol.View
	index int
	salt  uint32
	// A mute edge is known only from the switches above it. It takes no orders.
	mute     bool
	up, down []link
	// below has the edges that it reaches downward, and reach those by going up first, too.
	below, reach nodeSet
	// above has itself, and the switches that it reaches upward.
	above nodeSet
}

type link struct {
	port, farPort uint8
	far           *node
}

func isPlaced(p protocol.Place) bool {
	return p.Level > protocol.Edge || p.Level == protocol.Edge && p.Pod != 0 && p.Position != 0
}

func newMatrix(views []protocol.View) *matrix {
	m := &matrix{at: map[Prefix]*node{}, named: make(map[string]*node, len(views)), under: map[Prefix]nodeSet{}}
	add := func(n *node) {
		if m.named[n.Name] = n; isPlaced(n.Place) {
			n.salt = crc32.ChecksumIEEE([]byte(n.Name))
			m.nodes = append(m.nodes, n)
		}
	}
	for _, v := range views {
		add(&node{View: v})
	}
	for _, v := range views {
		for _, p := range v.Ports {
			if p.Alive && p.Side == protocol.Down && p.Far.Level == protocol.Edge && m.named[p.Far.Switch] == nil {
				add(&node{View: protocol.View{Name: p.Far.Switch, Place: p.Far.Place}, mute: true})
			}
		}
	}
	slices.SortStableFunc(m.nodes, func(a, b *node) int { return cmp.Compare(a.Level, b.Level) })
	for i, n := range m.nodes {
		if n.index = i; n.Level == protocol.Edge {
			m.edges = m.nodes[:i+1]
		}
		for _, p := range n.Ports {
			if child := m.named[p.Far.Switch]; child != nil && n.leadsDown(p, child) {
				n.down = append(n.down, link{p.Number, p.Far.Number, child})
				child.up = append(child.up, link{p.Far.Number, p.Number, n})
			}
		}
	}
	for _, e := range m.edges {
		// The last report of a switch that was replaced has the same place, but no links.
		if m.at[prefixOf(e.Place)] == nil || len(e.up) > 0 {
			m.at[prefixOf(e.Place)] = e
		}
		for _, p := range []Prefix{prefixOf(e.Place), {Pod: e.Pod}} {
			if m.under[p] == nil {
				m.under[p] = m.noEdges()
			}
			m.under[p].add(e.index)
		}
	}
	m.explore()
	return m
}

// leadsDown reports whether a link works: both ends must say so, and say the same.
func (n *node) leadsDown(p protocol.Port, child *node) bool {
	if !p.Alive || p.Side != protocol.Down || child.Level != n.Level-1 || !isPlaced(child.Place) || prefixOf(p.Far.Place) != prefixOf(child.Place) {
		return false
	}
	i, found := slices.BinarySearchFunc(child.Ports, p.Far.Number, func(q protocol.Port, number uint8) int { return cmp.Compare(q.Number, number) })
	if !found {
		return child.mute
	}
	q := &child.Ports[i]
	return q.Alive && q.Side == protocol.Up && q.Far.Switch == n.Name && q.Far.Number == p.Number
}

func (m *matrix) explore() {
	for _, n := range m.nodes {
		if n.below = m.noEdges(); n.Level == protocol.Edge {
			n.below.add(n.index)
		}
		for _, l := range n.down {
			n.below.addAll(l.far.below)
		}
	}
	for _, n := range slices.Backward(m.nodes) {
		n.reach, n.above = slices.Clone(n.below), make(nodeSet, (len(m.nodes)+63)/64)
		n.above.add(n.index)
		for _, l := range n.up {
			n.above.addAll(l.far.above)
			n.reach.addAll(l.far.reach)
		}
	}
}

func (m *matrix) noEdges() nodeSet { return make(nodeSet, (len(m.edges)+63)/64) }

// avoid returns what a switch can't tell by itself: which of its live ports are
// dead ends for edges that it has another way to.
func (m *matrix) avoid(n *node) []protocol.Avoid {
	var leads [256]nodeSet
	for _, l := range n.down {
		leads[l.port] = l.far.below
	}
	for _, l := range n.up {
		leads[l.port] = l.far.reach
	}
	beyond, lost := slices.Clone(n.reach), m.noEdges()
	beyond.removeAll(n.below)

	deadEnds := map[Prefix]protocol.PortSet{}
	for _, p := range n.Ports {
		if !p.Alive || p.Side != protocol.Up && p.Side != protocol.Down {
			continue
		}
		tried := beyond
		if p.Side == protocol.Down {
			tried = m.under[prefixOf(p.Far.Place)]
		}
		clear(lost)
		copy(lost, tried)
		if leads[p.Number] != nil {
			lost.removeAll(leads[p.Number])
		}
		for i := range lost.among(n.reach) {
			to := prefixOf(m.edges[i].Place)
			deadEnds[to] = deadEnds[to].With(protocol.PortSetOf(p.Number))
		}
	}
	return m.byPod(n, deadEnds)
}

// byPod has one entry stand for a pod, where that is true of all its edges that a switch reaches.
func (m *matrix) byPod(n *node, deadEnds map[Prefix]protocol.PortSet) (avoid []protocol.Avoid) {
	if len(deadEnds) == 0 {
		return nil
	}
	common, mixed := map[uint8]protocol.PortSet{}, map[uint8]bool{}
	for i := range n.reach.all() {
		to := prefixOf(m.edges[i].Place)
		if ports, seen := common[to.Pod]; seen && ports != deadEnds[to] {
			mixed[to.Pod] = true
		}
		common[to.Pod] = deadEnds[to]
	}
	for to, ports := range deadEnds {
		if !mixed[to.Pod] {
			to.Position = 0
		}
		avoid = append(avoid, protocol.Avoid{Pod: to.Pod, Position: to.Position, Ports: ports})
	}
	slices.SortFunc(avoid, func(a, b protocol.Avoid) int { return Prefix{a.Pod, a.Position}.compare(Prefix{b.Pod, b.Position}) })
	return slices.Compact(avoid)
}
