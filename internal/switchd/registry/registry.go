// Package registry is the server's half of location discovery. From what the
// switches report it hands out the numbers of roots and pods, and keeps a record
// of the tree. It does no I/O, so the simulator runs it as the server does.
//
// Reports come in any order, and from switches that have yet to settle. So a
// link counts only once both its ends say the same, and a level only once a link
// bears it out. For all else, what is on record stands.
package registry

import (
	"maps"
	"slices"

	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// Views has the latest report of each switch, by its name. Each has passed [CheckView].
type Views map[string]protocol.View

// Numbers are those that the server has handed to a switch. A switch right above
// edges takes its pod from them, and needs its own only where they disagree.
type Numbers struct{ Root, Pod, Position uint8 }

// A Record is all that the server stores of a discovered fabric. Nothing changes it once it is shared.
type Record struct {
	// Fabric has the last tree that fitted, as its topology and its plan.
	Fabric model.Fabric
	// Numbers has an entry for each switch that holds one, in that tree or not yet.
	Numbers map[string]Numbers
}

// Next returns the record as the reports leave it. If they make no tree, or one
// that lacks an edge which is in use, the old tree stays and misfit says why.
// The numbers are good either way.
func (r Record) Next(views Views, inUse map[string]bool) (next Record, misfit error) {
	if !r.Fabric.Discover {
		return r, nil
	}
	tree := r.tree()
	g := newGraph(tree, views, nil)
	// Blank switches can't always tell which cables are the swapped ones, so the
	// record may have those. It gives way to a cabling that makes better pods.
	if odd := g.grouping().oddities(); odd > 0 {
		if mended := newGraph(tree, views, (*link).recabled); mended.grouping().oddities() < odd {
			g = mended
		}
	}
	return r.next(g, inUse)
}

func (r Record) next(g *graph, inUse map[string]bool) (next Record, misfit error) {
	next = Record{Fabric: r.Fabric, Numbers: g.number(r.Numbers, mostRoots(r.Fabric.Mode))}
	f, err := g.survey(r.Fabric, next.Numbers, inUse)
	if err == nil {
		next.Fabric = f
	}
	return next, err
}

// Accept takes the cabling as it is now. It forgets the links on record that are
// dead, or whose ports lead elsewhere, and with them any switch that has no others.
func (r Record) Accept(views Views, inUse map[string]bool) (Record, error) {
	next, err := r.next(newGraph(r.tree(), views, (*link).changed), inUse)
	if err != nil {
		return r, err
	}
	return next, nil
}

// Without forgets a switch, and any that only it has joined to the rest. It fails if one of those is in use.
func (r Record) Without(name string, inUse map[string]bool) (Record, error) {
	next := Record{Fabric: r.Fabric, Numbers: maps.Clone(r.Numbers)}
	delete(next.Numbers, name)
	tree := r.tree()
	if tree.Switch(name) == nil {
		return next, nil
	}
	g := newGraph(tree, nil, nil)
	g.drop(func(n *node) bool { return n.name == name })
	var err error
	next.Fabric, err = g.survey(r.Fabric, next.Numbers, inUse)
	return next, err
}

// Orders returns a switch's mode and numbers; nothing unless the fabric is to be discovered.
func (r Record) Orders(name string) protocol.Orders {
	if !r.Fabric.Discover {
		return protocol.Orders{}
	}
	n := r.Numbers[name]
	return protocol.Orders{Mode: r.Fabric.Mode, Root: n.Root, Pod: n.Pod, Position: n.Position}
}

// Views returns what is on record of each switch, as a report in which no port is alive.
func (r Record) Views() Views {
	views, tree := Views{}, r.tree()
	if tree == nil {
		return views
	}
	place := func(s *lmac.Switch) protocol.Place {
		return protocol.Place{Level: protocol.Level(s.Level), Root: uint8(s.Root), Pod: r.Numbers[s.Name].Pod, Position: s.Position}
	}
	for _, s := range tree.Switches {
		v := protocol.View{Name: s.Name, Place: place(s)}
		for _, p := range s.Ports {
			port := protocol.Port{Name: p.Name, Number: p.Number, Side: protocol.Host}
			if p.Far != nil {
				port.Side, port.Far = protocol.Down, protocol.Neighbour{Switch: p.Far.Switch.Name, Place: place(p.Far.Switch), Port: p.Far.Name, Number: p.Far.Number}
			}
			if p.Upward() {
				port.Side = protocol.Up
			}
			v.Ports = append(v.Ports, port)
		}
		slices.SortFunc(v.Ports, func(a, b protocol.Port) int { return int(a.Number) - int(b.Number) })
		views[s.Name] = v
	}
	return views
}

// tree returns nil while nothing is on record.
func (r Record) tree() *lmac.Tree {
	if !r.Fabric.Discover || r.Fabric.Plan == "" {
		return nil
	}
	tree, _ := modes.Tree(r.Fabric) // one that can't be read is made anew
	return tree
}
