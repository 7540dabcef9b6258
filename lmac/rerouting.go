package lmac

import (
	"cmp"
	"slices"

	"weft/encap"
	"weft/fabric"
)

const (
	// reroutingLevels is the deepest tree whose addresses fit a MAC whole.
	reroutingLevels = 3
	// ReroutingOverhead is that of [NewReroutingLESS] for any tree: the envelope, two
	// labels and the alternatives. A rerouted frame's further labels take less room
	// than the alternative that it has used up.
	ReroutingOverhead = encap.Overhead + 2*4 + encap.MaxAlternatives*2*len(encap.MAC{})
)

// NewReroutingLESS is [NewLESS] for switches that assign the addresses themselves,
// and run [Reroute]. Each path carries alternatives, and is the reverse of the one
// at its index in the other direction, so that a rerouted frame can be answered in kind.
func NewReroutingLESS(t *Tree, paths int) (LESS, error) {
	if t.Levels() > reroutingLevels {
		top := t.levels[len(t.levels)-1][0]
		return LESS{}, top.faultf("switch %.80q makes the tree %d levels deep, and a frame's addresses have room for %d: use fewer levels", top.Name, t.Levels(), reroutingLevels)
	}
	if err := t.checkRoots(maxPrefixes, "remove some, or use mode portland"); err != nil {
		return LESS{}, err
	}
	return LESS{tree: t, addresses: t.assign(nil, Keep), format: encap.LabelsLESS, paths: cmp.Or(paths, fabric.MaxPaths), rerouting: true}, nil
}

// reversed turns trails round, so that they lead to the place that they came from.
func reversed(trails []Trail, to Place) []Trail {
	for i, t := range trails {
		var exits []*Port
		for _, p := range slices.Backward(t.Exits) {
			exits = append(exits, p.Far)
		}
		trails[i] = newTrail(t.Dst, t.Src, exits, to)
	}
	return trails
}

// alternatives chooses what the frames of one of a pair's trails carry. The other
// trails come first, because the receiver can answer on those. If they are too
// few, other addresses make up for them: a switch may have withdrawn some.
func (f LESS) alternatives(own Trail, trails []Trail, from, to Place) (alternatives [encap.MaxAlternatives]encap.Alternative) {
	if len(own.Exits) == 0 {
		return alternatives
	}
	// Each search starts behind the trail itself, so that ties spread the rerouted frames.
	i := slices.IndexFunc(trails, func(t Trail) bool { return t.Name == own.Name })
	chosen := addDisjoint([]Trail{own}, slices.Concat(trails[i+1:], trails[:i]))
	if len(chosen) <= encap.MaxAlternatives {
		var spares []Trail
		for pair := range f.pairs(from, to) {
			t := Trail{Src: pair.Src.MAC(), Dst: pair.Dst.MAC(), Exits: from.Edge.follow(pair.Src.RouteTo(pair.Dst))}
			if !slices.Equal(t.Exits, own.Exits) && !slices.ContainsFunc(chosen, func(c Trail) bool { return c.Src == t.Src && c.Dst == t.Dst }) {
				spares = append(spares, t)
			}
		}
		chosen = addDisjoint(chosen, spares)
	}
	for i, t := range chosen[1:] {
		alternatives[i] = encap.Alternative{Dst: t.Dst, Src: t.Src}
	}
	return alternatives
}

// addDisjoint adds alternatives to a trail and those that it has: each time the
// candidate that shares the fewest links with them, and then with the trail alone.
func addDisjoint(chosen, candidates []Trail) []Trail {
	shared := func(t Trail, others []Trail) (links int) {
		for _, other := range others {
			for _, p := range t.Exits {
				if slices.Contains(other.Exits, p) {
					links++
				}
			}
		}
		return links
	}
	for len(chosen) <= encap.MaxAlternatives && len(candidates) > 0 {
		best, least := 0, [2]int{}
		for i, t := range candidates {
			if cost := [2]int{shared(t, chosen), shared(t, chosen[:1])}; i == 0 || slices.Compare(cost[:], least[:]) < 0 {
				best, least = i, cost
			}
			if least[0] == 0 {
				break
			}
		}
		chosen = append(chosen, candidates[best])
		candidates = slices.Delete(candidates, best, best+1)
	}
	return chosen
}
