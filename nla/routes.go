package nla

import (
	"cmp"
	"hash/fnv"
	"maps"
	"net/netip"
	"slices"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/nla/internal/datapath"
	"weft/nla/internal/underlay"
)

// uplinks has the state of each uplink. The second is nil if there is only one.
type uplinks [model.MaxUplinks]*underlay.State

func (u uplinks) all() []*underlay.State {
	return slices.DeleteFunc(u[:], func(s *underlay.State) bool { return s == nil })
}

// A way is the paths to one peer, and what they were worked out from. It never changes.
type way struct {
	host      model.Host
	paths     []fabric.Path
	to        []fabric.Location
	firstPort uint16
	since     int64 // the revision at which the paths became what they are
	uplinks   uplinks
	route     *datapath.Route
	unusable  bool // no path has a next hop, and the kernel has given up on one
}

// An atlas keeps the ways to the peers, because most changes concern none of them.
type atlas struct {
	settings model.Fabric
	fabric   fabric.Fabric
	from     []fabric.Location
	ways     map[model.HostID]*way
}

// update works out the ways to the hosts that share a network with self.
func (t *atlas) update(view *model.View, revision int64, self model.Host, u uplinks) {
	last, old, from := t.ways, t.ways, modes.Locate(view.Fabric, self)
	if t.fabric == nil || !t.settings.Equal(view.Fabric) {
		t.settings, t.fabric, old = view.Fabric, modes.For(view.Fabric), nil
	}
	if !slices.Equal(from, t.from) {
		t.from, old = from, nil
	}
	t.ways = map[model.HostID]*way{}
	for name := range members(view) {
		h := view.Hosts[name]
		if h.Name == self.Name || !h.Address.Is4() {
			continue
		}
		w := old[h.ID]
		if w == nil || w.host != h {
			to := modes.Locate(view.Fabric, h)
			w = &way{host: h, to: to, paths: t.fabric.Paths(from, to), firstPort: firstPort(self.Address, h.Address), since: revision}
			if before := last[h.ID]; before != nil && slices.Equal(before.paths, w.paths) {
				w.since = before.since
			}
		}
		if w.uplinks != u {
			w = t.through(*w, u)
		}
		if len(w.paths) > 0 {
			t.ways[h.ID] = w
		}
	}
}

// members returns the hosts that have a port or a physical segment in the
// view's networks, or whose frames may still bear a port's number.
func members(view *model.View) map[model.HostName]bool {
	hosts := map[model.HostName]bool{}
	numbering := map[model.HostID]bool{}
	for _, p := range view.Ports {
		hosts[p.Binding.Host] = true
		for _, n := range p.Numbers {
			numbering[n.Host] = true
		}
	}
	for name, h := range view.Hosts {
		if numbering[h.ID] {
			hosts[name] = true
		}
	}
	for _, n := range view.Networks {
		for _, name := range n.Physical.Hosts {
			hosts[name] = true
		}
	}
	return hosts
}

// through returns a way whose paths have what the agent fills in: ports, and next hops.
func (t *atlas) through(w way, u uplinks) *way {
	paths := make([]datapath.Path, len(w.paths))
	usable, failed := false, false
	for i, p := range w.paths {
		up := u[p.From]
		path := datapath.Path{Header: p.Header, Local: up.Uplink.Address, Remote: w.to[p.To].Address, Unproven: p.Unproven, Since: w.since}
		path.Header.Envelope.SrcPort, path.Header.Envelope.DstPort = w.firstPort+uint16(i), t.settings.TunnelPort()
		known := true
		if link := &path.Header.Link; link.Dst.IsZero() {
			link.Dst, known = up.NextHops[p.Header.FirstHop()]
			link.Src = up.Uplink.MAC
			failed = failed || slices.Contains(up.Unreachable, p.Header.FirstHop())
		}
		if other := u[1-p.From]; known && (up.Trouble == nil || other == nil || other.Trouble != nil) {
			path.Ifindex = up.Uplink.Ifindex
			usable = usable || !slices.Contains(up.Unreachable, p.Header.FirstHop())
		}
		paths[i] = path
	}
	w.uplinks, w.route, w.unusable = u, datapath.NewRoute(paths), failed && !usable
	return &w
}

// firstPort is the source port of a pair's path 0. It differs from pair to pair,
// for switches that hash the ports alone.
func firstPort(from, to netip.Addr) uint16 {
	h := fnv.New32a()
	_, _ = h.Write(append(from.AsSlice(), to.AsSlice()...))
	return datapath.FirstPathPort | uint16(h.Sum32()*fabric.MaxPaths)
}

// firstHops returns, in order, the addresses that paths from an uplink are routed to.
func (t *atlas) firstHops(uplink int) []netip.Addr {
	hops := map[netip.Addr]bool{}
	for _, w := range t.ways {
		for _, p := range w.paths {
			if p.From == uplink && p.Header.Link.Dst.IsZero() {
				hops[p.Header.FirstHop()] = true
			}
		}
	}
	return slices.SortedFunc(maps.Keys(hops), netip.Addr.Compare)
}

// reportOf returns what a host says of itself. An uplink that is in trouble keeps its place.
func reportOf(h model.Host, u uplinks) model.Host {
	h.Address, h.Second, h.MTU = u[0].Uplink.Address, netip.Addr{}, u[0].Uplink.MTU
	if u[1] != nil {
		h.Second, h.MTU = u[1].Uplink.Address, min(h.MTU, cmp.Or(u[1].Uplink.MTU, h.MTU))
	}
	return h
}
