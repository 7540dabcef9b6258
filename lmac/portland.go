package lmac

import (
	"slices"

	"weft/fabric"
)

// maxDetours is how many other children a switch tries when a way down is dead.
const maxDetours = 2

// PortLand implements [Fabric] with PMACs. The switches choose the way.
type PortLand struct {
	Tree *Tree
}

// Overhead implements [fabric.Fabric].
func (PortLand) Overhead() int { return 0 }

// Inbound implements [fabric.Fabric].
func (PortLand) Inbound() fabric.Inbound { return fabric.Inbound{AnyMAC: true} }

// Paths implements [fabric.Fabric].
func (f PortLand) Paths(from, to []fabric.Location) []fabric.Path {
	return fabric.CombineMirrored(from, to, f.Tree.between(func(from, to fabric.Location, src, dst Place) []fabric.Path {
		p := hashed(src, dst).path(from, to)
		p.Header.Rewrites = true
		return []fabric.Path{p}
	}))
}

func hashed(from, to Place) Trail {
	return Trail{Name: "hashed", Src: from.PMAC().MAC(), Dst: to.PMAC().MAC()}
}

// Trails implements [Fabric], with the ways among which the switches choose.
func (f PortLand) Trails(from, to Place) (trails []Trail) {
	b := f.Tree.bearing(to.Edge)
	var extend func(s *Switch, exits []*Port)
	extend = func(s *Switch, exits []*Port) {
		if s == to.Edge {
			trail := hashed(from, to)
			trail.Exits = exits
			trails = append(trails, trail)
			return
		}
		for _, p := range append(b.down(s), b.up(s)...) {
			if len(trails) < fabric.MaxPaths {
				extend(p.Far.Switch, append(slices.Clip(exits), p))
			}
		}
	}
	extend(from.Edge, nil)
	return trails
}

// A bearing tells, by their index, which switches have one edge below them, and
// which reach it by going up and then down.
type bearing struct {
	above, reaches []bool
}

func (t *Tree) bearing(edge *Switch) bearing {
	b := bearing{make([]bool, len(t.Switches)), make([]bool, len(t.Switches))}
	for _, level := range t.levels {
		for _, s := range level {
			b.above[s.index] = s == edge || slices.ContainsFunc(s.down, func(p *Port) bool { return b.above[p.Far.Switch.index] })
		}
	}
	for _, level := range slices.Backward(t.levels) {
		for _, s := range level {
			b.reaches[s.index] = b.above[s.index] || slices.ContainsFunc(s.up, func(p *Port) bool { return b.reaches[p.Far.Switch.index] })
		}
	}
	return b
}

func (b bearing) down(s *Switch) []*Port {
	return slices.DeleteFunc(slices.Clone(s.down), func(p *Port) bool { return !b.above[p.Far.Switch.index] })
}

func (b bearing) up(s *Switch) []*Port {
	return slices.DeleteFunc(slices.Clone(s.up), func(p *Port) bool { return b.above[s.index] || !b.reaches[p.Far.Switch.index] })
}

// Addresses implements [Tabled].
func (PortLand) Addresses() Range { return PMACs }

// Table implements [Tabled]. One rule leads up, after any for the edges that some
// of the switches above can't reach.
func (f PortLand) Table(s *Switch) Table {
	bearings := map[*Switch]bearing{}
	for _, edge := range f.Tree.levels[0] {
		bearings[edge] = f.Tree.bearing(edge)
	}
	table := Table{
		Down: f.Tree.summarize(PMACs, func(edge *Switch) []*Port { return bearings[edge].down(s) }),
		Up:   f.Tree.summarize(PMACs, func(edge *Switch) []*Port { return bearings[edge].up(s) }),
	}
	table.Up = slices.DeleteFunc(table.Up, func(r Rule) bool { return len(r.Ports) == len(s.up) })
	if len(s.up) > 0 {
		table.Up = append(table.Up, Rule{Dst: PMACs, Ports: s.up})
	}
	for i, r := range table.Down {
		if len(r.Ports) == 1 {
			table.Down[i].Detours = detours(r.Ports[0])
		}
	}
	return table
}

// detours returns ports to the siblings of a port's child that share another parent with it.
func detours(down *Port) (ports []*Port) {
	s, child := down.Switch, down.Far.Switch
	isOtherParent := func(up *Port) bool {
		return up.Far.Switch != s && slices.ContainsFunc(child.up, func(p *Port) bool { return p.Far.Switch == up.Far.Switch })
	}
	at := slices.Index(s.down, down)
	for _, p := range slices.Concat(s.down[at+1:], s.down[:at]) {
		if len(ports) < maxDetours && p.Far.Switch != child && slices.ContainsFunc(p.Far.Switch.up, isOtherParent) {
			ports = append(ports, p)
		}
	}
	return ports
}
