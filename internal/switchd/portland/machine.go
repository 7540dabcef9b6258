package portland

import (
	"maps"
	"time"

	"weft/internal/switchd/protocol"
)

// MaxBranches is the size of a switch's table of trees. The manager stays below it.
const MaxBranches = 32768

// A Machine makes a switch's table from its view and its orders. It has nothing
// to tell its neighbours. The zero Machine is ready for use.
type Machine struct {
	table *Table
	// ordered has the trees of the last orders, and former those that orders no
	// longer name. A new manager knows none of the trees that hosts are sending on.
	ordered map[uint32][]protocol.Group
	former  map[uint32]formerTree
}

type formerTree struct {
	groups []protocol.Group
	until  time.Duration
}

// Step implements [protocol.Machine].
func (m *Machine) Step(now time.Duration, in protocol.Input) []protocol.Message {
	before := len(m.former)
	maps.DeleteFunc(m.former, func(_ uint32, t formerTree) bool { return t.until <= now })
	if in.Changed || m.table == nil || len(m.former) < before {
		m.obey(now, in.Orders.Groups)
		m.table = newTable(in.View, in.Orders.Avoid)
		m.addTrees(in.Orders.Groups)
	}
	return nil
}

// Table returns the same table for as long as nothing changes; nil before the first step.
func (m *Machine) Table() *Table { return m.table }

// Forward implements [protocol.Forwarder].
func (m *Machine) Forward(in uint8, frame []byte, hash uint32) []protocol.Exit {
	if m.table == nil {
		return nil
	}
	return m.table.Forward(in, frame, hash)
}

func (m *Machine) obey(now time.Duration, groups []protocol.Group) {
	if m.former == nil {
		m.former = map[uint32]formerTree{}
	}
	for id, groups := range m.ordered {
		m.former[id] = formerTree{groups, now + kept}
	}
	m.ordered = map[uint32][]protocol.Group{}
	for _, g := range groups {
		m.ordered[g.ID] = append(m.ordered[g.ID], g)
		delete(m.former, g.ID)
	}
}

func (m *Machine) addTrees(ordered []protocol.Group) {
	t := m.table
	add := func(groups ...protocol.Group) {
		for _, g := range groups[:min(len(groups), MaxBranches-len(t.Trees))] {
			if g.ID == broadcast {
				g.Ports = g.Ports.With(t.hosts)
			}
			t.Trees[Source{g.ID, Prefix{g.Pod, g.Position}}] = Branch{g.From, g.Ports}
		}
	}
	add(protocol.Group{ID: broadcast}) // an edge's own hosts need no manager
	add(ordered...)
	size := len(t.Trees)
	for _, f := range m.former {
		size += len(f.groups)
	}
	if size > MaxBranches {
		clear(m.former)
	}
	for _, f := range m.former {
		add(f.groups...)
	}
}

func newTable(v protocol.View, avoid []protocol.Avoid) *Table {
	t := &Table{Routes: map[Prefix]Route{{}: {}}, Trees: map[Source]Branch{}, place: v.Place}
	children, deadEnds := map[Prefix]protocol.PortSet{}, map[Prefix]protocol.PortSet{}
	for _, p := range v.Ports {
		switch far := prefixOf(p.Far.Place); p.Side {
		case protocol.Host:
			t.hosts.Add(p.Number)
		case protocol.Up:
			t.up.Add(p.Number)
		case protocol.Down:
			if far.Pod != 0 && isPlaced(p.Far.Place) {
				children[far], t.Routes[far] = children[far].With(protocol.PortSetOf(p.Number)), Route{}
			}
		default:
			continue
		}
		if p.Alive {
			t.alive.Add(p.Number)
		}
	}
	for _, a := range avoid {
		to := Prefix{a.Pod, a.Position}
		deadEnds[to], t.Routes[to] = a.Ports, Route{}
	}
	for to := range t.Routes {
		r := Route{Down: children[to].With(children[Prefix{Pod: to.Pod}]), Up: t.up}
		// Orders that leave no way at all are out of date, as they are while the manager is away.
		if dead := longest(deadEnds, to); t.pick(r.Down.With(r.Up).Without(dead), 0) != 0 {
			r = Route{r.Down.Without(dead), r.Up.Without(dead)}
		}
		t.Routes[to] = r
	}
	return t
}
