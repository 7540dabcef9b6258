package spain

import (
	"cmp"
	"slices"
)

// An offer is a path that a VLAN has already.
type offer struct {
	route
	strange bool // the pair did not use it in the previous plan
	load    int64
}

// offers returns the paths that the VLANs have for a pair, the best first: the
// shortest, then those that it had before, then the least loaded. They hold
// until the next call.
func (p *planner) offers(pr *pair, longest int) []offer {
	p.offered, p.offeredLinks = p.offered[:0], p.offeredLinks[:0]
	p.steps += len(p.vlans)
	for _, v := range p.vlans {
		if !v.joins(pr.from, pr.to) {
			continue
		}
		start := len(p.offeredLinks)
		p.offeredLinks = v.appendPath(p.offeredLinks, pr.from, pr.to)
		o := offer{route: route{v, slices.Clip(p.offeredLinks[start:])}, strange: p.rebalance || !pr.had(v)}
		if p.steps += len(o.path); len(o.path) > longest {
			continue
		}
		for _, l := range o.path {
			o.load += int64(p.load[l])
		}
		p.offered = append(p.offered, o)
	}
	slices.SortFunc(p.offered, func(a, b offer) int {
		switch {
		case len(a.path) != len(b.path):
			return len(a.path) - len(b.path)
		case a.strange != b.strange:
			return falseFirst(a.strange, b.strange)
		case a.load != b.load:
			return cmp.Compare(a.load, b.load)
		}
		return a.vlan.serial - b.vlan.serial
	})
	return p.offered
}

func falseFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case b:
		return -1
	}
	return 1
}

// choose returns so many edge-disjoint offers with at most so many hops in all,
// or nil. It backtracks, but not for long.
func (p *planner) choose(offers []offer, count, hops int) []route {
	tries := 200 + 4*len(offers)
	chosen := make([]route, 0, count)
	var search func(offers []offer, hops int) bool
	search = func(offers []offer, hops int) bool {
		left := count - len(chosen)
		for i, o := range offers {
			if left == 0 || len(offers)-i < left || len(o.path)*left > hops || tries == 0 {
				break
			}
			tries--
			p.steps++
			if slices.ContainsFunc(o.path, func(l link) bool { return p.taken[l] }) {
				continue
			}
			p.take(o.path, true)
			chosen = append(chosen, o.route)
			found := search(offers[i+1:], hops-len(o.path))
			if p.take(o.path, false); found {
				return true
			}
			chosen = chosen[:len(chosen)-1]
		}
		return left == 0
	}
	if !search(offers, hops) {
		return nil
	}
	for i := range chosen {
		chosen[i].path = slices.Clone(chosen[i].path)
	}
	return chosen
}

func (p *planner) take(links path, taken bool) {
	for _, l := range links {
		p.taken[l] = taken
	}
}

// fill gives a pair further paths, which share links with its disjoint ones.
// They cost no VLAN, and are no longer than those.
func (p *planner) fill(pr *pair) {
	if len(pr.routes) >= p.options.Paths {
		return
	}
	longest := slices.MaxFunc(pr.routes, func(a, b route) int { return len(a.path) - len(b.path) })
	for _, o := range p.offers(pr, len(longest.path)) {
		if len(pr.routes) < p.options.Paths && !slices.ContainsFunc(pr.routes, func(r route) bool { return slices.Equal(r.path, o.path) }) {
			pr.routes = append(pr.routes, route{o.vlan, slices.Clone(o.path)})
			p.carry(o.path, 1)
		}
	}
}
