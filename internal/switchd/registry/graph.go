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
	// strangers has the switches that only their neighbours speak of, such as one that was deleted but still runs.
	strangers map[string]protocol.Place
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

// newGraph leaves out the links on record that are to be forgotten, which is none if forget is nil.
func newGraph(tree *lmac.Tree, views Views, forget func(*link) bool) *graph {
	g, byName := &graph{tree: tree, strangers: map[string]protocol.Place{}}, map[string]*node{}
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

	recorded := recordedLinks(tree, byName)
	if forget != nil {
		recorded = slices.DeleteFunc(recorded, forget)
	}
	confirmed := g.confirm(byName, recorded)
	for _, n := range g.nodes {
		if n.settled && n.level != n.view.Level {
			n.level, n.recorded = n.view.Level, nil
		}
	}
	standing := map[end]bool{}
	for _, l := range recorded {
		if l.low.node.recorded != nil && l.high.node.recorded != nil {
			g.links, standing[l.low] = append(g.links, l), true
		}
	}
	g.links = append(g.links, slices.DeleteFunc(confirmed, func(l *link) bool { return standing[l.low] })...)
	g.index()
	return g
}

func recordedLinks(tree *lmac.Tree, byName map[string]*node) (links []*link) {
	if tree == nil {
		return nil
	}
	for _, s := range tree.Switches {
		for _, p := range s.Ports {
			if p.Upward() {
				links = append(links, &link{low: end{byName[s.Name], p.Name}, high: end{byName[p.Far.Switch.Name], p.Far.Name}, recorded: true})
			}
		}
	}
	return links
}

// confirm returns the links of which both ends say the same, and marks those ends as
// settled. A cable that has taken the port of one on record counts for nothing.
func (g *graph) confirm(byName map[string]*node, recorded []*link) (links []*link) {
	far := map[end]end{}
	for _, l := range recorded {
		far[l.low], far[l.high] = l.high, l.low
	}
	fits := func(a, b end) bool { return cmp.Or(far[a], b) == b }
	for _, low := range g.nodes {
		if low.view == nil || low.view.Level < protocol.Edge {
			continue
		}
		g.noteStrangers(low.view, byName)
		for _, p := range low.view.Ports {
			high := byName[p.Far.Switch]
			if high == nil || high.view == nil || high.view.Level != low.view.Level+1 {
				continue
			}
			q, a, b := high.ports[p.Far.Port], end{low, p.Name}, end{high, p.Far.Port}
			if names(p, high.view, q) && names(q, low.view, p) && fits(a, b) && fits(b, a) {
				links = append(links, &link{low: a, high: b})
				low.settled, high.settled = true, true
			}
		}
	}
	if len(g.nodes) == 1 && g.nodes[0].alone() {
		g.nodes[0].settled = true
	}
	return links
}

// mostStrangers is how many one report may add. Each keeps numbers from being
// handed out, and nobody bears it out.
const mostStrangers = 4

func (g *graph) noteStrangers(v *protocol.View, byName map[string]*node) {
	most := len(g.strangers) + mostStrangers
	for _, p := range v.Ports {
		if name := p.Far.Switch; p.Alive && name != "" && byName[name] == nil && len(g.strangers) < most {
			g.strangers[name] = p.Far.Place
		}
	}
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

// index gives each node its links.
func (g *graph) index() {
	for _, n := range g.nodes {
		n.up, n.down = nil, nil
	}
	for _, l := range g.links {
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

// changed reports whether the reports no longer show a link on record. A switch
// that does not report keeps its links, unless their other ends are plugged in elsewhere.
func (l *link) changed() bool {
	at := func(own, far end) bool {
		if p := own.node.ports[own.port]; p.Alive {
			return p.Side == protocol.Host
		}
		return own.node.view != nil && far.node.view != nil
	}
	return l.recabled() || at(l.low, l.high) || at(l.high, l.low)
}

// recabled reports whether an end of a link on record now leads to some other port of a switch.
func (l *link) recabled() bool {
	at := func(own, far end) bool {
		p := own.node.ports[own.port]
		return p.Alive && p.Far.Switch != "" && (p.Far.Switch != far.node.name || p.Far.Port != far.port)
	}
	return at(l.low, l.high) || at(l.high, l.low)
}

// works reports whether both ends forward on a link.
func (l *link) works() bool {
	low, high := l.low.node.ports[l.low.port], l.high.node.ports[l.high.port]
	return low.Alive && high.Alive && low.Side == protocol.Up && high.Side == protocol.Down
}
