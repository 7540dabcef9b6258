package portland

import (
	"slices"

	"weft/internal/switchd/protocol"
)

// A planter lays out the tree of one group (section 3.6 of the paper).
//
// All senders share one tree, which carries frames both ways, if one core reaches
// everybody. If none does, a sender needs several, and not the same ones as the
// next: the members that a core can't reach can't send to it either. So each such
// edge gets a tree of its own, which is written only where it leaves the shared one.
type planter struct {
	*matrix
	id               uint32
	senders, members nodeSet
	// hosts has the members' ports, by their switch's index.
	hosts []protocol.PortSet

	// shared is by the switches' indexes, and has nil for those off the tree.
	shared []*protocol.Group
	layout
}

// A layout is a tree as the switches are told of it.
type layout struct {
	entries []entry
	// exceptions counts the entries that are for one sender.
	exceptions int
	// served has the edges of the senders that reach every member.
	served map[Prefix]bool
}

type entry struct {
	at *node
	protocol.Group
}

func (m *matrix) newPlanter(id uint32) *planter {
	return &planter{matrix: m, id: id, senders: m.noEdges(), members: m.noEdges(), hosts: make([]protocol.PortSet, len(m.nodes))}
}

// plant gives up on further senders' own trees once those have spent the budget of entries.
func (p *planter) plant(budget int) layout {
	everyone := slices.Clone(p.members)
	everyone.addAll(p.senders)
	root := p.best(p.nodes, everyone)
	if root == nil {
		return layout{}
	}
	p.shared, p.served = make([]*protocol.Group, len(p.nodes)), map[Prefix]bool{}
	for i := range everyone.among(root.below) {
		p.share(p.edges[i], root)
	}
	for _, n := range p.nodes {
		if g := p.shared[n.index]; g != nil {
			p.entries = append(p.entries, entry{n, *g})
		}
	}
	for i := range p.senders.all() {
		sender := p.edges[i]
		switch {
		case root.below.has(i) && p.members.shared(root.below) == p.members.shared(sender.reach):
		case p.exceptions < budget:
			p.except(sender, root)
		default:
			continue
		}
		if !sender.mute && p.members.within(sender.reach) {
			p.served[Prefix{sender.Pod, sender.Position}] = true
		}
	}
	return p.layout
}

// best returns the switch that has most of some edges below it, or nil if none has any.
// Of equals it takes the highest, and then goes by rendezvous hashing, so that
// groups spread over the cores, and a failure moves only those that it hits.
func (p *planter) best(candidates []*node, edges nodeSet) (best *node) {
	var top uint64
	for _, n := range candidates {
		count := uint64(edges.shared(n.below))
		if score := count<<40 | uint64(n.Level)<<32 | uint64(p.rank(n)); count > 0 && score > top {
			best, top = n, score
		}
	}
	return best
}

func (p *planter) rank(n *node) uint32 {
	const golden = 0x9e3779b97f4a7c15
	x := (uint64(p.id)<<32 | uint64(n.salt)) * golden
	return uint32((x ^ x>>32) * golden >> 32)
}

// pick returns the same of several links each time, so that branches meet as soon as they can.
func (p *planter) pick(links []link, fits func(*node) bool) (best link) {
	for _, l := range links {
		if fits(l.far) && (best.far == nil || p.rank(l.far) > p.rank(best.far)) {
			best = l
		}
	}
	return best
}

// toward returns the link by which a switch goes up to a root.
func (p *planter) toward(n, root *node) link {
	return p.pick(n.up, func(far *node) bool { return far.above.has(root.index) })
}

// share joins an edge to the shared tree. Frames come down only to members.
func (p *planter) share(n, root *node) {
	member, down := p.members.has(n.index), p.hosts[n.index]
	for {
		if p.shared[n.index] == nil {
			p.shared[n.index] = &protocol.Group{ID: p.id}
		}
		g := p.shared[n.index]
		if g.Ports = g.Ports.With(down); n == root {
			return
		}
		l := p.toward(n, root)
		g.From = l.port
		g.Ports.Add(l.port)
		if n, down = l.far, (protocol.PortSet{}); member {
			down.Add(l.farPort)
		}
	}
}

// A hop is what one switch does with one sender's frames.
type hop struct {
	in      uint8
	falling bool // they come from above
	out     protocol.PortSet
}

// except gives a sender a tree of its own, by greedy set cover over the switches above it.
func (p *planter) except(sender, root *node) {
	above := slices.DeleteFunc(slices.Clone(p.nodes[len(p.edges):]), func(n *node) bool { return !sender.above.has(n.index) })
	hops := make([]*hop, len(p.nodes))
	hops[sender.index] = &hop{out: p.hosts[sender.index]}
	var feed func(n, root *node) *hop
	feed = func(n, root *node) *hop {
		if hops[n.index] == nil {
			h := &hop{falling: !n.below.has(sender.index), out: p.hosts[n.index]}
			var l link
			if h.falling {
				l = p.toward(n, root)
			} else {
				l = p.pick(n.down, func(far *node) bool { return far.below.has(sender.index) })
			}
			h.in, hops[n.index] = l.port, h
			feed(l.far, root).out.Add(l.farPort)
		}
		return hops[n.index]
	}

	left := slices.Clone(p.members)
	if !root.below.has(sender.index) {
		root = p.best(above, left)
	}
	for ; root != nil; root = p.best(above, left) {
		for i := range left.among(root.below) {
			feed(p.edges[i], root)
		}
		left.removeAll(root.below)
	}

	for _, n := range p.nodes {
		h := hops[n.index]
		if h == nil {
			continue
		}
		if g := p.shared[n.index]; g != nil && (!h.falling || h.in == g.From) && g.Ports.Without(protocol.PortSetOf(h.in)) == h.out {
			continue
		}
		g := protocol.Group{ID: p.id, Pod: sender.Pod, Position: sender.Position, Ports: h.out}
		if h.falling {
			g.From = h.in
		}
		p.entries = append(p.entries, entry{n, g})
		p.exceptions++
	}
}
