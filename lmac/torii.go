package lmac

import (
	"cmp"
	"fmt"
	"slices"

	"weft/fabric"
)

// Torii implements [Fabric] with HLMACs. Each root has a tree, along which the
// frames with its prefix go.
type Torii struct {
	tree  *Tree
	roots []uint8
	// parents has, by a switch's index and a root's number, its port toward that root.
	parents [][maxPrefixes + 1]*Port
	paths   int
}

// NewTorii returns the fabric in which two uplinks have up to so many paths, or
// with 0 the most. The error is a [fabric.Fault].
func NewTorii(t *Tree, paths int) (Torii, error) {
	if err := t.checkRoots(maxPrefixes, "remove some, or use mode portland or less"); err != nil {
		return Torii{}, err
	}
	f := Torii{tree: t, parents: make([][maxPrefixes + 1]*Port, len(t.Switches)), paths: cmp.Or(paths, fabric.MaxPaths)}
	for _, root := range t.roots() {
		f.roots = append(f.roots, uint8(root.Root))
		below := t.below(root, nil)
		for _, s := range t.Switches {
			// Where there are several ways up to a root, the roots share them out.
			ways := slices.DeleteFunc(slices.Clone(s.up), func(p *Port) bool { return !below[p.Far.Switch.index] })
			if len(ways) > 0 {
				f.parents[s.index][root.Root] = ways[root.Root%len(ways)]
			}
		}
	}
	slices.Sort(f.roots)
	return f, nil
}

// Overhead implements [fabric.Fabric].
func (Torii) Overhead() int { return 0 }

// Inbound implements [fabric.Fabric].
func (Torii) Inbound() fabric.Inbound { return fabric.Inbound{AnyMAC: true} }

// Paths implements [fabric.Fabric].
func (f Torii) Paths(from, to []fabric.Location) []fabric.Path {
	return fabric.CombineMirrored(from, to, f.tree.between(func(from, to fabric.Location, src, dst Place) (paths []fabric.Path) {
		for _, trail := range f.Trails(src, dst) {
			p := trail.path(from, to)
			p.Header.Rewrites, p.Mirrored = true, true
			paths = append(paths, p)
		}
		return paths
	}))
}

// Trails implements [Fabric]. Of the roots that give one way, it takes one.
func (f Torii) Trails(from, to Place) (trails []Trail) {
	for _, root := range ChoosePrefixes(from.PMAC(), to.PMAC(), f.roots) {
		exits, ok := f.way(root, from.Edge, to.Edge)
		if ok && !slices.ContainsFunc(trails, func(t Trail) bool { return slices.Equal(t.Exits, exits) }) {
			trails = append(trails, Trail{fmt.Sprint("root ", root), HLMAC{root, from.PMAC()}.MAC(), HLMAC{root, to.PMAC()}.MAC(), exits})
		}
	}
	// Neighbouring roots tend to share the links below them, so few paths are taken from far apart.
	if all := len(trails); all > f.paths {
		for i := range f.paths {
			trails[i] = trails[i*all/f.paths]
		}
		trails = trails[:f.paths]
	}
	return trails
}

// way climbs a root's tree from two edges until they meet.
func (f Torii) way(root uint8, from, to *Switch) (exits []*Port, ok bool) {
	if f.parents[from.index][root] == nil && from.Root != int(root) {
		return nil, false
	}
	var down []*Port
	for from != to {
		a, b := f.parents[from.index][root], f.parents[to.index][root]
		if a == nil || b == nil {
			return nil, false
		}
		exits, down, from, to = append(exits, a), append(down, b.Far), a.Far.Switch, b.Far.Switch
	}
	slices.Reverse(down)
	return append(exits, down...), true
}

// Addresses implements [Tabled].
func (Torii) Addresses() Range { return HLMACs }

// Table implements [Tabled]. The rules that lead down name the root only if they must.
func (f Torii) Table(s *Switch) (table Table) {
	var common []Rule
	same, first := true, true
	for _, root := range f.roots {
		if up := f.parents[s.index][root]; up != nil {
			table.Up = append(table.Up, Rule{Dst: underRoot(root), Ports: []*Port{up}})
		} else if s.Root != int(root) {
			continue
		}
		exits := func(edge *Switch) []*Port {
			for p := f.parents[edge.index][root]; p != nil; p = f.parents[p.Far.Switch.index][root] {
				if p.Far.Switch == s {
					return []*Port{p.Far}
				}
			}
			return nil
		}
		table.Down = append(table.Down, f.tree.summarize(underRoot(root), exits)...)
		own := f.tree.summarize(HLMACs, exits)
		same = same && (first || slices.EqualFunc(own, common, func(a, b Rule) bool { return a.Dst == b.Dst && a.Ports[0] == b.Ports[0] }))
		common, first = own, false
	}
	if same {
		table.Down = common
	}
	return table
}
