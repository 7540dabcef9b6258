package spain

import (
	"fmt"
	"slices"

	"weft/fabric"
)

// inherit starts from what is left of the previous plan's VLANs: all, or just the first.
func (p *planner) inherit(old *Plan, all bool) {
	links := make(map[fabric.Link]link, len(p.g.cables))
	for l, cable := range p.g.cables {
		links[upright(cable)] = link(l)
	}
	for i, was := range old.VLANs {
		left := []link{}
		for _, cable := range was.Links {
			if l, ok := links[upright(cable)]; ok {
				left = append(left, l)
			}
		}
		if i > 0 && (!all || len(left) == 0) {
			continue
		}
		v := p.addVLAN(left)
		if v.id = was.ID; i == 0 {
			p.base = v
		} else {
			v.damaged = len(left) < len(was.Links)
		}
	}
	for _, pr := range p.pairs {
		pr.before = old.idsBetween(p.g.names[pr.from], p.g.names[pr.to])
	}

	for _, cable := range old.graph.cables {
		delete(links, upright(cable))
	}
	newEdge := func(e fabric.End) bool {
		_, known := old.graph.nodes[e.Node]
		return !known && slices.Contains(p.g.edges, p.g.nodes[e.Node])
	}
	for cable := range links {
		p.rebalance = p.rebalance || !newEdge(cable.A) && !newEdge(cable.B)
	}
}

// plantHubs gives each hub's tree a VLAN. Where a hub has one already, that grows.
func (p *planner) plantHubs() {
	inherited := slices.Clone(p.vlans)
	covered := make([]bool, len(p.g.ends))
	for _, v := range inherited {
		for _, l := range v.links {
			covered[l] = true
		}
	}
	for _, tree := range hubTrees(p.g) {
		if !graft(inherited, tree) && slices.ContainsFunc(tree, func(l link) bool { return !covered[l] }) {
			p.addVLAN(tree)
		}
	}
}

// graft adds a tree to the VLAN that has the most of it, if one has some and can take the rest.
func graft(vlans []*vlan, tree []link) bool {
	var best *vlan
	most := 0
	for _, v := range vlans {
		shared := 0
		for _, l := range tree {
			if v.has(l) {
				shared++
			}
		}
		if shared > most && (shared == len(tree) || !v.damaged && v.clone().addAll(tree)) {
			best, most = v, shared
		}
	}
	if best != nil {
		best.addAll(tree)
		best.fixed.addAll(tree)
	}
	return best != nil
}

// number gives an id to each VLAN that has none in the range, and returns the last
// that it gave. Ids go round the range from plan to plan, and those that this plan
// retires come last, since switches and hosts may know them by their old meaning.
func number(vlans []*vlan, o Options) (last uint16, err error) {
	size := int(o.LastVLAN-o.FirstVLAN) + 1
	if len(vlans) > size {
		return 0, fmt.Errorf("%w: the plan needs %d, but the range %d-%d has %d: widen vlans, or lower paths from %d",
			ErrTooFewVLANs, len(vlans), o.FirstVLAN, o.LastVLAN, size, o.Paths)
	}
	inRange := func(id uint16) bool { return o.FirstVLAN <= id && id <= o.LastVLAN }
	kept, old := map[uint16]bool{}, map[uint16]bool{}
	for _, v := range vlans {
		kept[v.id] = true
	}
	start := 0
	if o.Previous != nil {
		for _, v := range o.Previous.VLANs {
			old[v.ID] = true
		}
		if last = o.Previous.lastID; inRange(last) {
			start = int(last-o.FirstVLAN) + 1
		}
	}
	var free []uint16
	for i := range size {
		if id := o.FirstVLAN + uint16((start+i)%size); !kept[id] {
			free = append(free, id)
		}
	}
	slices.SortStableFunc(free, func(a, b uint16) int { return falseFirst(old[a], old[b]) })
	for _, v := range vlans {
		if !inRange(v.id) {
			v.id, last, free = free[0], free[0], free[1:]
		}
	}
	return last, nil
}
