package registry

import (
	"cmp"
	"maps"
	"slices"

	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// A graph is the tree on record, with what the reports confirm laid over it.
type graph struct {
	tree  *lmac.Tree // nil if there is none
	nodes []*node    // by name
	links []*link
	// taken has the ports of the links on record that still stand.
	taken map[end]bool
}

type node struct {
	name     string
	view     *protocol.View // nil if it has not reported
	ports    map[string]protocol.Port
	recorded *lmac.Switch // nil if it is not on record, or with another level
	level    protocol.Level
	// settled says that a link bears out the level that it reports.
	settled  bool
	up, down []*link
}

type end struct {
	node *node
	port string
}

// A link joins two neighbouring levels.
type link struct {
	low, high end
	// recorded is false for one that only its two ends vouch for.
	recorded bool
}

func newGraph(tree *lmac.Tree, views Views) *graph {
	g, byName := &graph{tree: tree}, map[string]*node{}
	for name, view := range views {
		n := &node{name: name, view: &view, level: protocol.Unplaced, ports: make(map[string]protocol.Port, len(view.Ports))}
		for _, p := range view.Ports {
			n.ports[p.Name] = p
		}
		byName[name] = n
	}
	if tree != nil {
		for _, s := range tree.Switches {
			n := cmp.Or(byName[s.Name], &node{name: s.Name})
			n.recorded, n.level, byName[s.Name] = s, protocol.Level(s.Level), n
		}
	}
	g.nodes = slices.SortedFunc(maps.Values(byName), func(a, b *node) int { return cmp.Compare(a.name, b.name) })

	confirmed := g.confirm(byName)
	for _, n := range g.nodes {
		if n.settled && n.level != n.view.Level {
			n.level, n.recorded = n.view.Level, nil
		}
	}
	if tree != nil {
		for _, s := range tree.Switches {
			for _, p := range s.Ports {
				if !p.Upward() {
					continue
				}
				if low, high := byName[s.Name], byName[p.Far.Switch.Name]; low.recorded != nil && high.recorded != nil {
					g.links = append(g.links, &link{low: end{low, p.Name}, high: end{high, p.Far.Name}, recorded: true})
				}
			}
		}
	}
	g.links = append(g.links, confirmed...)
	g.index()
	return g
}

// confirm returns the links of which both ends say the same, and marks those ends as settled.
func (g *graph) confirm(byName map[string]*node) (links []*link) {
	for _, low := range g.nodes {
		if low.view == nil || low.view.Level < protocol.Edge {
			continue
		}
		for _, p := range low.view.Ports {
			high := byName[p.Far.Switch]
			if high == nil || high.view == nil || high.view.Level != low.view.Level+1 {
				continue
			}
			if q := high.ports[p.Far.Port]; names(p, high.view, q) && names(q, low.view, p) {
				links = append(links, &link{low: end{low, p.Name}, high: end{high, q.Name}})
				low.settled, high.settled = true, true
			}
		}
	}
	if len(g.nodes) == 1 && g.nodes[0].alone() {
		g.nodes[0].settled = true
	}
	return links
}

// names reports whether a port has heard of another as that describes itself.
func names(p protocol.Port, far *protocol.View, q protocol.Port) bool {
	return p.Far.Switch == far.Name && p.Far.Level == far.Level && p.Far.Port == q.Name && p.Far.Number == q.Number
}

// alone reports whether a switch has hosts, and has heard of no other switch.
func (n *node) alone() bool {
	return n.view != nil && n.view.Level == protocol.Edge &&
		!slices.ContainsFunc(n.view.Ports, func(p protocol.Port) bool { return p.Far.Switch != "" })
}

// index gives each node its links. A port that is on record takes no other.
func (g *graph) index() {
	g.taken = map[end]bool{}
	for _, n := range g.nodes {
		n.up, n.down = nil, nil
	}
	for _, l := range g.links { // those on record come first
		if g.taken[l.low] || g.taken[l.high] {
			continue
		}
		if l.recorded {
			g.taken[l.low], g.taken[l.high] = true, true
		}
		l.low.node.up, l.high.node.down = append(l.low.node.up, l), append(l.high.node.down, l)
	}
}

// drop takes switches out, with their links, and reports whether there were any.
func (g *graph) drop(unwanted func(*node) bool) bool {
	gone := map[*node]bool{}
	for _, n := range g.nodes {
		if unwanted(n) {
			gone[n] = true
		}
	}
	if len(gone) == 0 {
		return false
	}
	g.nodes = slices.DeleteFunc(g.nodes, func(n *node) bool { return gone[n] })
	g.unlink(func(l *link) bool { return gone[l.low.node] || gone[l.high.node] })
	return true
}

func (g *graph) unlink(unwanted func(*link) bool) {
	g.links = slices.DeleteFunc(g.links, unwanted)
	g.index()
}

// forgetChanged takes out the links on record that the reports no longer show. A
// switch that does not report keeps its links, unless their other ends are plugged in elsewhere.
func (g *graph) forgetChanged() {
	changed := func(own, far end) bool {
		p := own.node.ports[own.port]
		if own.node.view == nil || !p.Alive {
			return own.node.view != nil && far.node.view != nil
		}
		return p.Side == protocol.Host || p.Far.Switch != "" && (p.Far.Switch != far.node.name || p.Far.Port != far.port)
	}
	g.unlink(func(l *link) bool { return l.recorded && (changed(l.low, l.high) || changed(l.high, l.low)) })
}

// works reports whether both ends forward on a link.
func (l *link) works() bool {
	low, high := l.low.node.ports[l.low.port], l.high.node.ports[l.high.port]
	return low.Alive && high.Alive && low.Side == protocol.Up && high.Side == protocol.Down
}
