package nla

import (
	"cmp"
	"hash/fnv"
	"hash/maphash"
	"net/netip"
	"slices"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/nla/internal/datapath"
	"weft/nla/internal/steer"
	"weft/nla/internal/underlay"
)

// uplinks has the state of each uplink. The second is nil if there is only one.
type uplinks [model.MaxUplinks]*underlay.State

func (u uplinks) all() []*underlay.State {
	return slices.DeleteFunc(u[:], func(s *underlay.State) bool { return s == nil })
}

// maxBystanders is up to how many hosts get a way although the view has no port of theirs.
// Only broadcasts go to those, and the kernel's own routes can carry these.
const maxBystanders = 128

// A way is the paths to one peer, and what they were worked out from. It never
// changes. The paths themselves would take twice the room of their route.
type way struct {
	host      model.Host
	to        []fabric.Location
	firstPort uint16
	digest    uint64 // of the paths
	since     int64  // the revision at which they became what they are
	count     int
	unproven  steer.Set
	mirrored  bool

	links    links
	hops     []hop
	route    *datapath.Route
	unusable bool // no path has a next hop, and the kernel has given up on one
}

// links has what all ways take from the uplinks.
type links [model.MaxUplinks]struct {
	underlay.Uplink
	sound bool
}

func linksOf(u uplinks) (l links) {
	for i, s := range u.all() {
		l[i].Uplink, l[i].sound = s.Uplink, s.Trouble == nil
	}
	return l
}

// A hop is an address that paths are routed to, and what the kernel knows of the way there.
type hop struct {
	uplink        int
	address       netip.Addr
	mac           encap.MAC
	known, failed bool
}

func hopTo(address netip.Addr, uplink int, u uplinks) hop {
	h := hop{uplink: uplink, address: address}
	h.mac, h.known = u[uplink].NextHops[address]
	_, h.failed = slices.BinarySearchFunc(u[uplink].Unreachable, address, netip.Addr.Compare)
	return h
}

// An atlas keeps the ways to the peers, because most changes concern none of them.
type atlas struct {
	settings model.Fabric
	fabric   fabric.Fabric
	from     []fabric.Location
	uplinks  uplinks
	ways     map[model.HostID]*way
}

// update works out the ways to the hosts that share a network with self.
func (t *atlas) update(view *model.View, revision int64, self model.Host, u uplinks, probing callers) {
	last, old, from := t.ways, t.ways, modes.Locate(view.Fabric, self)
	if t.fabric == nil || !t.settings.Equal(view.Fabric) {
		t.settings, t.fabric, old = view.Fabric, modes.For(view.Fabric), nil
	}
	if !slices.Equal(from, t.from) {
		t.from, old = from, nil
	}
	links, rerouted := linksOf(u), u != t.uplinks
	outdated := func(h hop) bool { return h != hopTo(h.address, h.uplink, u) }
	peers := members(view, probing)
	t.ways, t.uplinks = make(map[model.HostID]*way, len(last)), u
	for _, h := range view.Hosts {
		if !peers[h.ID] || h.Name == self.Name || !h.Address.Is4() {
			continue
		}
		w := old[h.ID]
		if w == nil || w.host != h || w.links != links || rerouted && slices.ContainsFunc(w.hops, outdated) {
			w = t.chart(way{host: h, to: modes.Locate(view.Fabric, h), firstPort: firstPort(self.Address, h.Address), since: revision, links: links}, last[h.ID])
		}
		if w != nil {
			t.ways[h.ID] = w
		}
	}
}

// members says by their ids which hosts need a way: those that have a port or a
// physical segment in the view, or whose frames may still bear a port's number,
// and those that probe this host, or that its doctor does.
func members(view *model.View, probing callers) *[model.MaxHosts + 1]bool {
	var hosts [model.MaxHosts + 1]bool
	for _, p := range view.Ports {
		hosts[p.Binding.HostID] = true
		for _, n := range p.Numbers {
			hosts[min(n.Host, model.MaxHosts)] = true
		}
	}
	for _, n := range view.Networks {
		for _, name := range n.Physical.Hosts {
			hosts[view.Hosts[name].ID] = true
		}
	}
	bystanders := map[model.HostID]bool{}
	for _, rest := range view.Partial {
		for _, id := range rest.Hosts {
			bystanders[min(id, model.MaxHosts)] = true
		}
	}
	for id := range bystanders {
		// Only its way tells from which host a frame without a header has come.
		hosts[id] = hosts[id] || len(bystanders) <= maxBystanders || view.Fabric.NumbersPorts()
	}
	for id := range probing {
		hosts[min(id, model.MaxHosts)] = true
	}
	return &hosts
}

func (t *atlas) pathsOf(w *way) []fabric.Path { return t.fabric.Paths(t.from, w.to) }

var digestSeed = maphash.MakeSeed()

// chart completes a way, whose paths get what the agent fills in: ports, and
// next hops. It returns nil if there is no path.
func (t *atlas) chart(w way, before *way) *way {
	bare := t.pathsOf(&w)
	if len(bare) == 0 {
		return nil
	}
	var digest maphash.Hash
	digest.SetSeed(digestSeed)
	for _, p := range bare {
		maphash.WriteComparable(&digest, p)
	}
	if w.digest, w.count, w.mirrored = digest.Sum64(), len(bare), bare[0].Mirrored; before != nil && before.digest == w.digest {
		w.since = before.since
	}

	paths := make([]datapath.Path, len(bare))
	usable, failed := false, false
	for i, p := range bare {
		up := w.links[p.From]
		path := datapath.Path{Header: p.Header, Local: up.Address, Remote: w.to[p.To].Address, Unproven: p.Unproven, Since: w.since}
		path.Header.Envelope.SrcPort, path.Header.Envelope.DstPort = w.firstPort+uint16(i), t.settings.TunnelPort()
		next := hop{known: true}
		if link := &path.Header.Link; link.Dst.IsZero() {
			if next = hopTo(p.Header.FirstHop(), p.From, t.uplinks); !slices.Contains(w.hops, next) {
				w.hops = append(w.hops, next)
			}
			link.Dst, link.Src, failed = next.mac, up.MAC, failed || next.failed
		}
		if next.known && (up.sound || !w.links[1-p.From].sound) {
			path.Ifindex, usable = up.Ifindex, usable || !next.failed
		}
		if paths[i] = path; p.Unproven {
			w.unproven |= 1 << i
		}
	}
	w.route, w.unusable = datapath.NewRoute(paths), failed && !usable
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
	var addresses []netip.Addr
	for _, w := range t.ways {
		for _, h := range w.hops {
			if h.uplink == uplink {
				addresses = append(addresses, h.address)
			}
		}
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	return slices.Compact(addresses)
}

// reportOf returns what a host says of itself. An uplink that is in trouble keeps its place.
func reportOf(h model.Host, u uplinks) model.Host {
	h.Address, h.Second, h.MTU = u[0].Uplink.Address, netip.Addr{}, u[0].Uplink.MTU
	if u[1] != nil {
		h.Second, h.MTU = u[1].Uplink.Address, min(h.MTU, cmp.Or(u[1].Uplink.MTU, h.MTU))
	}
	return h
}
