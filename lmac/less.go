package lmac

import (
	"cmp"
	"iter"
	"slices"

	"weft/encap"
	"weft/fabric"
)

const (
	// labelBase is added to a port's number, to keep clear of the VLAN ids and
	// MPLS labels that are reserved.
	labelBase = 100
	// addressesKept lets every root of the widest tree carry traffic.
	addressesKept = maxNumber
)

// LESS implements [Fabric] with routes that the sender writes into each frame.
type LESS struct {
	tree      *Tree
	addresses Assignment
	format    encap.LabelFormat
	paths     int
	rerouting bool // see [NewReroutingLESS]
}

// NewLESS returns the fabric in which two uplinks have up to so many paths, or
// with 0 the most. The error is a [fabric.Fault].
func NewLESS(t *Tree, format encap.LabelFormat, paths int) (LESS, error) {
	if n := LongestRoute(t.Levels()); n > encap.MaxLabels {
		top := t.levels[len(t.levels)-1][0]
		return LESS{}, top.faultf("switch %.80q makes the tree %d levels deep, so that a route has up to %d hops, and a frame has room for %d: use fewer levels, or mode torii or portland",
			top.Name, t.Levels(), n, encap.MaxLabels)
	}
	addresses, err := t.Assign(addressesKept)
	if err != nil {
		return LESS{}, err
	}
	return LESS{tree: t, addresses: addresses, format: format, paths: cmp.Or(paths, fabric.MaxPaths)}, nil
}

// LongestRoute returns how many hops lead over the top of a tree of so many levels.
func LongestRoute(levels int) int { return max(0, 2*levels-1) }

// Label returns what stands for a port in a route.
func Label(format encap.LabelFormat, port uint8) uint16 {
	if format == encap.LabelsLESS {
		return uint16(port)
	}
	return labelBase + uint16(port)
}

// LESSOverhead is [LESS.Overhead] for a tree of so many levels.
func LESSOverhead(format encap.LabelFormat, levels int) int {
	return encap.Overhead + encap.Labels{Format: format, Count: uint8(min(LongestRoute(levels), encap.MaxLabels))}.Len()
}

// Overhead implements [fabric.Fabric].
func (f LESS) Overhead() int {
	if f.rerouting {
		return ReroutingOverhead
	}
	return LESSOverhead(f.format, f.tree.Levels())
}

// Inbound implements [fabric.Fabric].
func (LESS) Inbound() fabric.Inbound { return fabric.Inbound{AnyMAC: true} }

// Paths implements [fabric.Fabric].
func (f LESS) Paths(from, to []fabric.Location) []fabric.Path {
	combine := fabric.Combine
	if f.rerouting {
		combine = fabric.CombineMirrored
	}
	return combine(from, to, f.tree.between(func(from, to fabric.Location, src, dst Place) (paths []fabric.Path) {
		trails := f.Trails(src, dst)
		for _, trail := range trails {
			p := trail.path(from, to)
			route := routeOf(trail.Exits, dst)
			p.Header.Labels = encap.Labels{Format: f.format, Count: uint8(len(route))}
			for i, port := range route {
				p.Header.Labels.Hops[i] = Label(f.format, port)
			}
			if f.rerouting {
				p.Header.Labels.Alternatives = f.alternatives(trail, trails, src, dst)
			}
			paths = append(paths, p)
		}
		return paths
	}))
}

// Trails implements [Fabric]. Of the pairs of addresses that give one route it
// takes the first, and of the routes the shortest.
func (f LESS) Trails(from, to Place) (trails []Trail) {
	if f.rerouting && from.PMAC().compare(to.PMAC()) > 0 {
		return reversed(f.Trails(to, from), to)
	}
	for pair := range f.pairs(from, to) {
		exits := from.Edge.follow(pair.Src.RouteTo(pair.Dst))
		if len(trails) > 0 && len(exits) < len(trails[0].Exits) {
			trails = nil
		}
		if slices.ContainsFunc(trails, func(t Trail) bool { return len(t.Exits) < len(exits) || slices.Equal(t.Exits, exits) }) {
			continue
		}
		trail := newTrail(pair.Src.MAC(), pair.Dst.MAC(), exits, to)
		if f.format == encap.LabelsMPLS { // a router takes only what is addressed to it
			trail.Dst = cmp.Or(from.Edge.MAC, trail.Dst)
		}
		if trails = append(trails, trail); len(trails) == f.paths || len(exits) == 0 {
			break
		}
	}
	return trails
}

func newTrail(src, dst encap.MAC, exits []*Port, to Place) Trail {
	return Trail{Name: "ports " + routeOf(exits, to).String(), Src: src, Dst: dst, Exits: exits}
}

// pairs yields the pairs of addresses that share a root. Each pair of hosts starts
// at another, and each source address comes once before any comes again.
func (f LESS) pairs(from, to Place) iter.Seq[Pair] {
	return func(yield func(Pair) bool) {
		sources, destinations := f.addresses.local[from.Edge.index], f.addresses.local[to.Edge.index]
		first := pairHash(from.PMAC(), to.PMAC())
		for round, more := 0, true; more && round < f.paths; round++ {
			more = false
			var seen [maxNumber + 1]int
			for i := range sources {
				src := sources[(first+i)%len(sources)]
				root := src.Address[0]
				var matches []Held
				for _, h := range destinations {
					if h.Address[0] == root {
						matches = append(matches, h)
					}
				}
				if round >= len(matches) {
					continue
				}
				dst := matches[(seen[root]+round)%len(matches)]
				if !yield(Pair{src.Offer(from.Port), dst.Offer(to.Port)}) {
					return
				}
				seen[root]++
				more = more || round+1 < len(matches)
			}
		}
	}
}

// follow returns the ports that a route takes between switches. Two addresses may
// reach one switch in different ways, and then the turn above it is left out.
func (s *Switch) follow(route Route) (exits []*Port) {
	for _, number := range route[:len(route)-1] {
		exits = append(exits, s.numbered[number])
		s = s.numbered[number].Far.Switch
		if i := slices.IndexFunc(exits, func(p *Port) bool { return p.Switch == s }); i >= 0 {
			exits = exits[:i]
		}
	}
	return exits
}

func routeOf(exits []*Port, to Place) (route Route) {
	for _, p := range exits {
		route = append(route, p.Number)
	}
	return append(route, to.Port)
}
