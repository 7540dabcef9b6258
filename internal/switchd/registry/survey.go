package registry

import (
	"fmt"
	"maps"
	"slices"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// survey returns the fabric with the tree that the graph holds. It uses the graph up.
func (g *graph) survey(old model.Fabric, given map[string]Numbers, inUse map[string]bool) (model.Fabric, error) {
	numbers := map[string]lmac.Numbers{}
	for _, n := range g.nodes {
		numbers[n.name] = n.numbers(given[n.name])
	}
	g.unlink(func(l *link) bool {
		low, high := given[l.low.node.name].Pod, given[l.high.node.name].Pod
		return !l.recorded && !l.works() || high != 0 && high != low
	})
	if err := g.prune(numbers, inUse); err != nil {
		return old, err
	}

	f := old
	if f.Topology, f.Plan = g.topology(numbers), ""; len(g.nodes) == 0 {
		return f, nil
	}
	tree, err := lmac.Adopt(f.Topology, numbers, g.tree)
	if err != nil {
		return old, err
	}
	if f.Plan = tree.Encode(); f.Equal(old) {
		return old, nil
	}
	if _, _, err := modes.Located(f); err != nil {
		return old, err
	}
	return f, nil
}

// numbers returns a switch's own. One that is new to the record has none until it shows those that it was given.
func (n *node) numbers(given Numbers) lmac.Numbers {
	own := lmac.Numbers{Level: int(n.level), Ports: map[string]uint8{}}
	if shown := n.place(); n.recorded != nil || shown.Root == given.Root && (n.level != protocol.Edge || shown.Pod == given.Pod && shown.Position == given.Position) {
		own.Root, own.Pod, own.Position = given.Root, given.Pod, given.Position
	}
	if n.recorded != nil {
		for _, p := range n.recorded.Ports {
			own.Ports[p.Name] = p.Number
		}
	}
	if n.settled {
		for _, p := range n.view.Ports {
			own.Ports[p.Name] = p.Number
		}
	}
	return own
}

// prune leaves the switches that have their numbers and hang together.
func (g *graph) prune(numbers map[string]lmac.Numbers, inUse map[string]bool) error {
	unfit := func(n *node) bool {
		switch own := numbers[n.name]; {
		case n.level == protocol.Unplaced, n.up == nil && own.Root == 0:
			return true
		case n.level == protocol.Edge:
			return own.Position == 0
		}
		return n.down == nil
	}
	for again := true; again; {
		again = g.drop(unfit)
	}
	main := g.mainPart(inUse)
	g.drop(func(n *node) bool { return !main[n.name] })
	for _, name := range slices.Sorted(maps.Keys(inUse)) {
		if s := g.tree.Switch(name); s != nil && s.Level == 0 && !main[name] {
			return fmt.Errorf("edge switch %q has hosts, and would have no way to the others", name)
		}
	}
	return nil
}

// mainPart returns the connected part with most edges that are in use, or else with most switches.
func (g *graph) mainPart(inUse map[string]bool) (best map[string]bool) {
	seen, most := map[*node]bool{}, 0
	for _, first := range g.nodes {
		part, weight := map[string]bool{}, 0
		for queue := []*node{first}; len(queue) > 0; queue = queue[1:] {
			n := queue[0]
			if seen[n] {
				continue
			}
			seen[n], part[n.name] = true, true
			if weight++; inUse[n.name] && n.recorded != nil {
				weight += len(g.nodes)
			}
			for _, l := range slices.Concat(n.up, n.down) {
				queue = append(queue, l.low.node, l.high.node)
			}
		}
		if weight > most {
			best, most = part, weight
		}
	}
	return best
}

// topology lists everything by names and numbers, so that the order of the reports leaves no trace.
func (g *graph) topology(numbers map[string]lmac.Numbers) (t fabric.Topology) {
	for _, n := range g.nodes {
		s, ports := fabric.Switch{Name: n.name, Role: fabric.RoleTransit}, numbers[n.name].Ports
		if n.level == protocol.Edge {
			s.Role, s.HostPorts = fabric.RoleEdge, n.hostPorts(ports)
		}
		t.Switches = append(t.Switches, s)
		slices.SortFunc(n.up, func(a, b *link) int { return int(ports[a.low.port]) - int(ports[b.low.port]) })
		for _, l := range n.up {
			t.Links = append(t.Links, fabric.Link{A: fabric.End{Node: n.name, Port: l.low.port}, B: fabric.End{Node: l.high.node.name, Port: l.high.port}})
		}
	}
	return t
}

// hostPorts returns an edge's. One stays on record until a switch turns up behind it, or it is gone.
func (n *node) hostPorts(numbers map[string]uint8) []string {
	hosts := map[string]bool{}
	if n.recorded != nil {
		for _, p := range n.recorded.Ports {
			if now, exists := n.ports[p.Name]; p.Far == nil && (!n.settled || exists && now.Far.Switch == "") {
				hosts[p.Name] = true
			}
		}
	}
	for name, p := range n.ports {
		if n.settled && p.Side == protocol.Host {
			hosts[name] = true
		}
	}
	for _, l := range n.up {
		delete(hosts, l.low.port)
	}
	return slices.SortedFunc(maps.Keys(hosts), func(a, b string) int { return int(numbers[a]) - int(numbers[b]) })
}
