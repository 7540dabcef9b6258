package spain

import (
	"context"
	"math/rand/v2"
	"slices"
)

// Packing paths into the fewest forests is graph colouring at heart, so the search
// is bounded: by counts and not by the clock, which would make plans differ.
const (
	maxSteps      = 300_000_000
	maxIdleRounds = 150
)

// bestFit returns the VLAN that needs the fewest new links for a path; nil if none can take it.
func (p *planner) bestFit(from node, links path) (best *vlan) {
	fewest := len(links) + 1
	for _, v := range p.vlans {
		p.steps += len(links)
		if missing, fits := v.lacks(from, links); fits && missing < fewest && (missing == 0 || !v.damaged) {
			if best, fewest = v, missing; missing == 0 {
				break
			}
		}
	}
	return best
}

// place puts a path into a VLAN, a new one if it must.
func (p *planner) place(from node, links path) route {
	v := p.bestFit(from, links)
	if v == nil {
		v = p.addVLAN(nil)
	}
	v.addAll(links)
	return route{v, links}
}

// A packing is a state of the search that it can return to.
type packing struct {
	vlans   []*vlan
	forests []*forest
	routes  [][]route
}

func (p *planner) save() packing {
	s := packing{vlans: slices.Clone(p.vlans)}
	for _, v := range p.vlans {
		s.forests = append(s.forests, v.clone())
	}
	for _, pr := range p.pairs {
		s.routes = append(s.routes, slices.Clone(pr.routes))
	}
	return s
}

func (p *planner) restore(s packing) {
	p.vlans = s.vlans
	for i, v := range p.vlans {
		v.forest = s.forests[i]
	}
	clear(p.load)
	for i, pr := range p.pairs {
		pr.routes = s.routes[i]
		for _, r := range pr.routes {
			p.carry(r.path, 1)
		}
	}
}

// shrink looks for a packing with fewer VLANs. Each round packs the paths afresh,
// and then looks for other paths for the pairs in the emptiest VLAN.
func (p *planner) shrink(ctx context.Context) error {
	floor := 0
	for _, v := range p.vlans {
		if v.fixed != nil {
			floor++
		}
	}
	for _, pr := range p.pairs {
		floor = max(floor, len(pr.routes))
	}
	if len(p.vlans) <= floor {
		return nil
	}
	random := rand.New(rand.NewPCG(1, 1))
	p.steps, p.flow.steps = 0, 0
	best := p.save()
	for idle := 0; len(best.vlans) > floor && idle < maxIdleRounds && p.steps+p.flow.steps < maxSteps; idle++ {
		if err := ctx.Err(); err != nil {
			return err
		}
		p.repack(random)
		p.drain(random)
		if len(p.vlans) < len(best.vlans) {
			best, idle = p.save(), 0
		}
		p.report(1, min(p.steps+p.flow.steps, maxSteps), maxSteps)
	}
	p.restore(best)
	return nil
}

// A member is one route of a pair.
type member struct {
	pair  *pair
	index int
}

func (p *planner) members() map[*vlan][]member {
	members := make(map[*vlan][]member, len(p.vlans))
	for _, pr := range p.pairs {
		for i, r := range pr.routes {
			members[r.vlan] = append(members[r.vlan], member{pr, i})
		}
	}
	return members
}

// repack places the paths again, those of one VLAN after those of another. Paths
// that shared a VLAN fit into one new VLAN at worst, so no order needs more than
// before, and some need fewer (Culberson's iterated greedy colouring).
func (p *planner) repack(random *rand.Rand) {
	members := p.members()
	var loose []*vlan
	p.vlans = slices.DeleteFunc(p.vlans, func(v *vlan) bool {
		if v.fixed == nil {
			loose = append(loose, v)
			return true
		}
		v.forest = v.fixed.clone()
		for _, m := range members[v] {
			v.addAll(m.pair.routes[m.index].path)
		}
		return false
	})
	switch random.IntN(3) {
	case 0:
		slices.Reverse(loose)
	case 1:
		slices.SortStableFunc(loose, func(a, b *vlan) int { return len(members[b]) - len(members[a]) })
	default:
		random.Shuffle(len(loose), func(i, j int) { loose[i], loose[j] = loose[j], loose[i] })
	}
	for _, v := range loose {
		for _, m := range members[v] {
			r := &m.pair.routes[m.index]
			*r = p.place(m.pair.from, r.path)
		}
	}
}

// drain moves what it can out of one VLAN, mostly the emptiest, and drops it if that is all.
func (p *planner) drain(random *rand.Rand) {
	members := p.members()
	loose := slices.DeleteFunc(slices.Clone(p.vlans), func(v *vlan) bool { return v.fixed != nil })
	if len(loose) == 0 {
		return
	}
	victim := slices.MinFunc(loose, func(a, b *vlan) int { return len(members[a]) - len(members[b]) })
	if random.IntN(2) == 0 {
		victim = loose[random.IntN(len(loose))]
	}
	p.vlans = slices.DeleteFunc(p.vlans, func(v *vlan) bool { return v == victim })
	stuck := false
	for _, m := range members[victim] {
		stuck = !p.reroute(m.pair, random) || stuck
	}
	if stuck {
		p.vlans = append(p.vlans, victim)
	}
}

// reroute looks for other paths for a pair, as many and as short, that need no new VLAN.
func (p *planner) reroute(pr *pair, random *rand.Rand) bool {
	const attempts = 3
	hops := hopsOf(pr.routes)
	routes := p.choose(p.offers(pr, hops), len(pr.routes), hops)
	for i := 0; routes == nil && i < attempts; i++ {
		for l := range p.noise {
			p.noise[l] = random.Int32N(1 << 10)
		}
		routes = p.fitAll(pr.from, p.flow.disjoint(pr.from, pr.to, len(pr.routes), p.noise))
	}
	if routes != nil {
		p.assign(pr, routes)
	}
	return routes != nil
}

// fitAll puts each of a pair's paths into a VLAN of its own, or returns nil and changes nothing.
func (p *planner) fitAll(from node, paths []path) (routes []route) {
	all := p.vlans
	defer func() { p.vlans = all }()
	p.vlans = slices.Clone(all)
	slices.SortStableFunc(paths, func(a, b path) int { return len(b) - len(a) })
	for _, links := range paths {
		v := p.bestFit(from, links)
		if v == nil {
			return nil
		}
		routes = append(routes, route{v, links})
		p.vlans = slices.DeleteFunc(p.vlans, func(other *vlan) bool { return other == v })
	}
	for _, r := range routes {
		r.vlan.addAll(r.path)
	}
	return routes
}
