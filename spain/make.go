package spain

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"weft/fabric"
)

const (
	// DefaultPaths is how many paths a pair of edge switches gets at most, by default.
	DefaultPaths = 8
	// maxEdges is how many edge switches a plan may have. It grows with their square.
	maxEdges = 512

	// The default ids stay clear of the low ones that a site has, and of the high
	// ones that switches keep for themselves.
	defaultFirstVLAN, defaultLastVLAN = 100, 2999
	maxVLAN                           = 4094
)

// ErrTooFewVLANs is why [Make] fails if the range of ids cannot hold the plan.
var ErrTooFewVLANs = errors.New("too few VLAN ids")

// Options are what [Make] takes besides a topology. Each may be left out.
type Options struct {
	// Paths is the most that a pair of edge switches gets.
	Paths int
	// FirstVLAN and LastVLAN bound the ids; by default, 100 and 2999.
	FirstVLAN, LastVLAN uint16
	// Previous is the plan that the switches have now, of which all that still works stays.
	Previous *Plan
	// Progress is told how much of the work is done, from 0 to 1.
	Progress func(done float64)
}

// Make plans a topology. Each pair of edge switches gets as many edge-disjoint
// paths as the graph and the options allow, with the fewest hops in all, and then
// others that the VLANs happen to have. The same arguments give the same plan, in
// whatever order the topology lists things.
func Make(ctx context.Context, t fabric.Topology, o Options) (*Plan, error) {
	o.Paths = cmp.Or(o.Paths, DefaultPaths)
	if o.FirstVLAN == 0 && o.LastVLAN == 0 {
		o.FirstVLAN, o.LastVLAN = defaultFirstVLAN, defaultLastVLAN
	}
	if faults := t.Check(); len(faults) > 0 {
		return nil, errors.New(faults[0].Message)
	}
	g := newGraph(t)
	switch {
	case o.Paths < 1 || o.Paths > fabric.MaxPaths:
		return nil, fmt.Errorf("a pair cannot have %d paths: use 1 to %d", o.Paths, fabric.MaxPaths)
	case o.FirstVLAN < 1 || o.FirstVLAN > o.LastVLAN || o.LastVLAN > maxVLAN:
		return nil, fmt.Errorf("%d-%d is not a range of VLAN ids within 1-%d", o.FirstVLAN, o.LastVLAN, maxVLAN)
	case len(g.edges) == 0:
		return nil, errors.New("the fabric has no edge switch: list the switches that hosts are on, and their links")
	case len(g.edges) > maxEdges:
		return nil, fmt.Errorf("%d edge switches are too many: a plan has at most %d; mark those without hosts with edge: false", len(g.edges), maxEdges)
	}
	if old := o.Previous; old != nil && old.digest == g.digest() && old.settings == settingsOf(o) {
		return Decode(t, old.Encode())
	}
	plan, err := newPlanner(g, o).run(ctx, t, true)
	if errors.Is(err, ErrTooFewVLANs) && o.Previous != nil {
		// VLANs that were made for another topology may be more than this one needs.
		plan, err = newPlanner(g, o).run(ctx, t, false)
	}
	if errors.Is(err, ErrTooFewVLANs) {
		// Leaving some links idle is better than having no plan.
		frugal := newPlanner(g, o)
		frugal.frugal = true
		return frugal.run(ctx, t, false)
	}
	return plan, err
}

// A vlan is a VLAN while it is planned.
type vlan struct {
	*forest
	serial int
	id     uint16 // in the previous plan; 0 for a new VLAN
	// fixed has the links that it keeps in any case; nil if it may be dissolved.
	fixed *forest
	// A damaged VLAN has lost a link, and gets no new one: until every switch
	// is set up anew, the two together could close a loop.
	damaged bool
}

type route struct {
	vlan *vlan
	path path
}

type pair struct {
	from, to node
	distance int
	routes   []route
	before   []uint16 // the ids of its VLANs in the previous plan
}

func (pr *pair) had(v *vlan) bool { return v.id != 0 && slices.Contains(pr.before, v.id) }

type planner struct {
	g       *graph
	options Options
	pairs   []*pair
	vlans   []*vlan
	base    *vlan   // the VLAN that reaches everything, once it is chosen
	load    []int32 // the number of paths on each link
	// rebalance says that there are new links above the edge, so pairs don't insist on their old paths.
	rebalance bool
	// frugal says that a spine or a core gets no VLAN for its own sake.
	frugal  bool
	serials int
	steps   int

	// Scratch space.
	flow         *flow
	offered      []offer
	offeredLinks path
	taken        []bool
	noise        []int32
}

func newPlanner(g *graph, o Options) *planner {
	links := len(g.ends)
	p := &planner{g: g, options: o, load: make([]int32, links), flow: newFlow(g), taken: make([]bool, links), noise: make([]int32, links)}
	var distances []int
	for from, to := range g.eachPair {
		if from == g.edges[0] {
			distances = g.distances(to)
		}
		p.pairs = append(p.pairs, &pair{from: from, to: to, distance: distances[from]})
	}
	return p
}

func (p *planner) run(ctx context.Context, t fabric.Topology, keepAll bool) (*Plan, error) {
	if p.options.Previous != nil {
		p.inherit(p.options.Previous, keepAll)
	}
	if !p.frugal {
		p.plantHubs()
	}

	// Long paths are the hardest to fit, so they go first.
	order := slices.SortedStableFunc(slices.Values(p.pairs), func(a, b *pair) int { return b.distance - a.distance })
	for i, pr := range order {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if p.connect(pr); len(p.vlans) > 2*maxVLAN {
			return nil, fmt.Errorf("%w: the plan needs more than the %d that Ethernet has: lower paths from %d", ErrTooFewVLANs, maxVLAN, p.options.Paths)
		}
		p.report(0, i+1, len(order))
	}
	if err := p.shrink(ctx); err != nil {
		return nil, err
	}
	p.trim()
	p.spanBase()
	disjoint := make([]int, len(p.pairs))
	for i, pr := range p.pairs {
		disjoint[i] = len(pr.routes)
		p.fill(pr)
		p.report(2, i+1, len(p.pairs))
	}
	return p.finish(t, disjoint)
}

// report gives each of the three stages its share of the whole.
func (p *planner) report(stage, done, total int) {
	starts := [...]float64{0, 0.7, 0.9, 1}
	if p.options.Progress != nil {
		p.options.Progress(starts[stage] + (starts[stage+1]-starts[stage])*float64(done)/float64(total))
	}
}

// addVLAN makes a VLAN, which is fixed if it starts with links.
func (p *planner) addVLAN(links []link) *vlan {
	p.serials++
	v := &vlan{forest: newForest(p.g), serial: p.serials}
	if v.addAll(links); links != nil {
		v.fixed = v.clone()
	}
	p.vlans = append(p.vlans, v)
	return v
}

// connect gives a pair its disjoint paths, from the VLANs that exist if it can.
func (p *planner) connect(pr *pair) {
	// As many shortest paths as the two have links cannot be bettered, so no flow is needed.
	most := min(p.options.Paths, len(p.g.links[pr.from]), len(p.g.links[pr.to]))
	routes := p.choose(p.offers(pr, pr.distance), most, most*pr.distance)
	if routes == nil {
		paths := p.flow.disjoint(pr.from, pr.to, most, p.load)
		hops := len(slices.Concat(paths...))
		routes = p.choose(p.offers(pr, hops-(len(paths)-1)*pr.distance), len(paths), hops)
		if routes == nil {
			slices.SortStableFunc(paths, func(a, b path) int { return len(b) - len(a) })
			for _, links := range paths {
				routes = append(routes, p.place(pr.from, links))
			}
		}
	}
	p.assign(pr, routes)
}

func (p *planner) assign(pr *pair, routes []route) {
	for _, r := range pr.routes {
		p.carry(r.path, -1)
	}
	for _, r := range routes {
		p.carry(r.path, 1)
	}
	pr.routes = routes
}

func (p *planner) carry(links path, n int32) {
	for _, l := range links {
		p.load[l] += n
	}
}

func hopsOf(routes []route) (hops int) {
	for _, r := range routes {
		hops += len(r.path)
	}
	return hops
}

// trim takes out the links that the search added and no path uses any more.
func (p *planner) trim() {
	for _, v := range p.vlans {
		if v.forest = newForest(p.g); v.fixed != nil {
			v.forest = v.fixed.clone()
		}
	}
	for _, pr := range p.pairs {
		for _, r := range pr.routes {
			r.vlan.addAll(r.path)
		}
	}
}

// spanBase has one VLAN reach every switch: the one that did, or else the busiest.
func (p *planner) spanBase() {
	if p.base == nil && len(p.vlans) == 0 {
		p.addVLAN(nil)
	}
	if p.base == nil {
		members := p.members()
		p.base = slices.MaxFunc(p.vlans, func(a, b *vlan) int { return len(members[a]) - len(members[b]) })
	}
	p.base.span()
}

// finish drops the VLANs that carry nothing, and gives the others their ids.
func (p *planner) finish(t fabric.Topology, disjoint []int) (*Plan, error) {
	used := map[*vlan]bool{}
	for i, pr := range p.pairs {
		// What worked before is the likeliest to work now, and then what the hosts themselves depend on.
		likelier := func(a, b route) int {
			return cmp.Or(falseFirst(!pr.had(a.vlan), !pr.had(b.vlan)), falseFirst(a.vlan != p.base, b.vlan != p.base), len(a.path)-len(b.path))
		}
		slices.SortStableFunc(pr.routes[:disjoint[i]], likelier)
		slices.SortStableFunc(pr.routes[disjoint[i]:], likelier)
		for _, r := range pr.routes {
			used[r.vlan] = true
		}
	}
	vlans := slices.Insert(slices.DeleteFunc(p.vlans, func(v *vlan) bool { return v == p.base || !used[v] }), 0, p.base)
	lastID, err := number(vlans, p.options)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(vlans[1:], func(a, b *vlan) int { return cmp.Compare(a.id, b.id) })

	plan := newPlan(t, p.g)
	plan.settings, plan.lastID = settingsOf(p.options), lastID
	index := map[*vlan]uint16{}
	for i, v := range vlans {
		index[v] = uint16(i)
		plan.addVLAN(v.id, v.forest)
	}
	for _, pr := range p.pairs {
		for _, r := range pr.routes {
			plan.routes = append(plan.routes, index[r.vlan])
		}
		plan.starts = append(plan.starts, int32(len(plan.routes)))
	}
	return plan, nil
}
