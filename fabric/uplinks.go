package fabric

import (
	"fmt"
	"slices"

	"weft/encap"
)

// Routed returns the way that the hosts' own packets take. It needs no place.
func Routed(from, to Location) Path {
	return Path{Name: "routed", Header: encap.Template{Envelope: encap.Envelope{Src: from.Address, Dst: to.Address}}}
}

// Combine returns the paths between two hosts, given those between two uplinks.
// It takes each pair of uplinks in turn.
func Combine(from, to []Location, between func(from, to Location) []Path) []Path {
	return combine(from, to, between, false)
}

// CombineMirrored is like [Combine], but both directions take the pairs in one order.
func CombineMirrored(from, to []Location, between func(from, to Location) []Path) []Path {
	byAddress := func(a, b Location) int { return a.Address.Compare(b.Address) }
	return combine(from, to, between, slices.CompareFunc(from, to, byAddress) > 0)
}

func combine(from, to []Location, between func(from, to Location) []Path, backwards bool) (paths []Path) {
	// In this order, the first two pairs have no uplink in common.
	pair := func(n, first, second int) (int, int) { return n % first, (n/first + n%first) % second }
	var choices [][]Path
	for n := range len(from) * len(to) {
		i, j := pair(n, len(from), len(to))
		if backwards {
			j, i = pair(n, len(to), len(from))
		}
		own := between(from[i], to[j])
		for k := range own {
			if own[k].From, own[k].To = i, j; len(from)*len(to) > 1 {
				own[k].Name += fmt.Sprintf(" (%s to %s)", from[i].Address, to[j].Address)
			}
		}
		choices = append(choices, own)
	}
	for turn := range MaxPaths {
		for _, own := range choices {
			if turn < len(own) && len(paths) < MaxPaths {
				paths = append(paths, own[turn])
			}
		}
	}
	return paths
}
