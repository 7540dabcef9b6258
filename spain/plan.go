// Package spain spreads flows over any network of Ethernet switches, after SPAIN
// and NetLord. A path is a VLAN, and a frame is addressed from one edge switch to
// another, so that switches learn no other MACs. It does no I/O.
package spain

import (
	"slices"

	"weft/encap"
	"weft/fabric"
)

// A Plan has the VLANs of a topology, and says which of them each pair of edge
// switches uses. It never changes once it is made.
type Plan struct {
	// Edges has the names of the edge switches, sorted.
	Edges []string
	// VLANs is never empty. The first reaches every switch, and is the one for
	// the hosts' untagged frames; the others follow by ID.
	VLANs []VLAN

	graph    *graph
	macs     map[string]encap.MAC // of the edge switches
	digest   digest
	settings settings
	lastID   uint16    // the last that was given to a new VLAN
	forests  []*forest // of each VLAN
	// The routes of pair i are routes[starts[i]:starts[i+1]], each an index into VLANs.
	routes []uint16
	starts []int32
}

// A VLAN has no loop. It may have parts that are not joined to each other.
type VLAN struct {
	ID uint16
	// Links are between switches, each as the topology has it. Every port that
	// has a host belongs to every VLAN.
	Links []fabric.Link
}

// A Route is the way that a VLAN takes from one edge switch to another.
type Route struct {
	VLAN     uint16
	Switches []string      // both ends included
	Links    []fabric.Link // in order, each as the topology has it
}

// settings are the options that a plan was made with.
type settings struct {
	paths, firstVLAN, lastVLAN uint16
}

func settingsOf(o Options) settings { return settings{uint16(o.Paths), o.FirstVLAN, o.LastVLAN} }

func newPlan(t fabric.Topology, g *graph) *Plan {
	p := &Plan{graph: g, digest: g.digest(), macs: map[string]encap.MAC{}, starts: []int32{0}}
	for _, n := range g.edges {
		p.Edges = append(p.Edges, g.names[n])
	}
	for _, s := range t.Edges() {
		p.macs[s.Name] = s.MAC
	}
	return p
}

func (p *Plan) addVLAN(id uint16, f *forest) {
	slices.Sort(f.links)
	v := VLAN{ID: id, Links: make([]fabric.Link, len(f.links))}
	for i, l := range f.links {
		v.Links[i] = p.graph.cables[l]
	}
	p.VLANs, p.forests = append(p.VLANs, v), append(p.forests, f)
}

// Routes returns the routes from one edge switch to another; none if they are the
// same, or one is no edge. The edge-disjoint ones come first, and of those the
// likeliest to work. The way back takes the same VLANs.
func (p *Plan) Routes(from, to string) (routes []Route) {
	g := p.graph
	for _, i := range p.between(from, to) {
		r, at := Route{VLAN: p.VLANs[i].ID, Switches: []string{from}}, g.nodes[from]
		for _, l := range p.forests[i].appendPath(nil, at, g.nodes[to]) {
			at = g.across(l, at)
			r.Switches, r.Links = append(r.Switches, g.names[at]), append(r.Links, g.cables[l])
		}
		routes = append(routes, r)
	}
	return routes
}

func (p *Plan) between(a, b string) []uint16 {
	pair, ok := p.graph.pairIndex(a, b)
	if !ok {
		return nil
	}
	return p.routes[p.starts[pair]:p.starts[pair+1]]
}

func (p *Plan) idsBetween(a, b string) (ids []uint16) {
	for _, i := range p.between(a, b) {
		ids = append(ids, p.VLANs[i].ID)
	}
	return ids
}
