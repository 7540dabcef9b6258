package lmac

import (
	"cmp"
	"slices"

	"weft/fabric"
)

// An Assignment has the LMACs of a tree's switches.
type Assignment struct {
	failed []fabric.Link
	local  [][]Held // by the switch's index
}

// Assign hands addresses down from the roots, over the links that have not failed.
// Each switch keeps up to so many, and among them one of a root that all edges have.
func (t *Tree) Assign(keep int, failed ...fabric.Link) (Assignment, error) {
	if err := t.checkRoots(maxNumber, "remove some, or use mode portland"); err != nil {
		return Assignment{}, err
	}
	common := cmp.Or(t.commonRoot(failed), t.anchor)
	return t.assign(failed, func(offers []Held) []Held { return selectOffers(offers, uint8(common.Root), keep) }), nil
}

func (t *Tree) assign(failed []fabric.Link, choose func(offers []Held) []Held) Assignment {
	a := Assignment{failed: failed, local: make([][]Held, len(t.Switches))}
	for _, level := range slices.Backward(t.levels) {
		for _, s := range level {
			if s.Root != 0 {
				a.local[s.index] = []Held{{Address: LMAC{uint8(s.Root)}}}
			} else {
				a.local[s.index] = choose(a.offers(s.up))
			}
		}
	}
	return a
}

// offers returns what the switches at the far ends of some ports give out.
func (a Assignment) offers(ports []*Port) (offers []Held) {
	for _, p := range ports {
		if p.Far == nil || slices.Contains(a.failed, p.Link) {
			continue
		}
		for _, h := range a.local[p.Far.Switch.index] {
			offers = append(offers, Held{h.Offer(p.Far.Number), p.Number})
		}
	}
	return offers
}

// selectOffers keeps some of a switch's offers (section III-E). The first is of the
// common root, if any is. Then the ports take turns, each with its offer whose
// root has been taken least, so that the first few have the least in common.
func selectOffers(offers []Held, common uint8, keep int) (kept []Held) {
	var queues [][]Held
	for _, h := range offers {
		i := slices.IndexFunc(queues, func(q []Held) bool { return q[0].Port == h.Port })
		if i < 0 {
			i, queues = len(queues), append(queues, nil)
		}
		queues[i] = append(queues[i], h)
	}
	isCommon := func(h Held) bool { return h.Address[0] == common }
	first := max(0, slices.IndexFunc(queues, func(q []Held) bool { return slices.ContainsFunc(q, isCommon) }))

	var taken [maxNumber + 1]int
	for turn := first; len(kept) < min(keep, len(offers)); turn++ {
		q := &queues[turn%len(queues)]
		best := -1
		for i, h := range *q {
			if best < 0 || taken[h.Address[0]] < taken[(*q)[best].Address[0]] || kept == nil && isCommon(h) {
				best = i
			}
		}
		if best >= 0 {
			taken[(*q)[best].Address[0]]++
			kept, *q = append(kept, (*q)[best]), slices.Delete(*q, best, best+1)
		}
	}
	return kept
}

// Keep selects addresses (section III-E) for a switch that knows nothing but its offers, in whatever
// order. It keeps an address of every root, since any may be the common one.
func Keep(offers []Held) []Held {
	offers = slices.SortedFunc(slices.Values(offers), func(a, b Held) int {
		return cmp.Or(cmp.Compare(a.Port, b.Port), slices.Compare(a.Address, b.Address))
	})
	var ways [maxNumber + 1]int
	for _, h := range offers {
		ways[h.Address[0]]++
	}
	kept := selectOffers(offers, 0, len(offers))
	for i := len(kept) - 1; len(kept) > addressesKept; i-- {
		if root := kept[i].Address[0]; ways[root] > 1 {
			ways[root]--
			kept = slices.Delete(kept, i, i+1)
		}
	}
	return kept
}

// Loops reports whether an offer has come by way of the switch that holds some addresses (section III-B).
func Loops(held []Held, offer LMAC) bool {
	return slices.ContainsFunc(held, func(h Held) bool {
		return len(h.Address) < len(offer) && slices.Equal(h.Address, offer[:len(h.Address)])
	})
}

// Local returns the addresses that a switch has from above.
func (a Assignment) Local(s *Switch) []Held { return slices.Clone(a.local[s.index]) }

// Deflected returns the addresses that a switch has from its children and its
// peers (section V-B). They serve to reroute, and it passes none of them on.
func (a Assignment) Deflected(s *Switch) []Held {
	offers := a.offers(slices.DeleteFunc(slices.Clone(s.Ports), (*Port).Upward))
	return slices.DeleteFunc(offers, func(h Held) bool { return Loops(a.local[s.index], h.Address) })
}

// Host returns the addresses of the host at a place.
func (a Assignment) Host(at Place) (addresses []LMAC) {
	for _, h := range a.local[at.Edge.index] {
		addresses = append(addresses, h.Offer(at.Port))
	}
	return addresses
}
