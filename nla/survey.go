package nla

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"weft/fabric"
	"weft/internal/doctor"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/nla/internal/datapath"
	"weft/nla/internal/sounding"
	"weft/nla/internal/underlay"
)

const (
	// surveyLimit leaves time for the other checks, within a host command's patience.
	surveyLimit = 30 * time.Second
	// maxStrangers is how many hosts are probed although they share no network with this one.
	maxStrangers = 32
)

// An expedition is what a survey takes from the agent, which goes on meanwhile.
type expedition struct {
	atlas   atlas
	uplink  int // the first that works
	ways    []*way
	targets []sounding.Target
	sounder *datapath.Sounder
}

// survey probes every path to the peers, or to one host. With no working uplink
// or no view it finds nothing, and leaves those to the warnings.
func (a *agent) survey(ctx context.Context, only model.HostName) (doctor.Survey, error) {
	timely, cancel := context.WithTimeout(ctx, surveyLimit)
	defer cancel()
	select {
	case a.surveying <- struct{}{}:
		defer func() { <-a.surveying }()
	case <-time.After(surveyLimit / 2):
		return doctor.Survey{}, errors.New("another 'weft doctor' is probing from this host: try again when it has ended")
	}
	e, err := a.equip(only)
	if e == nil {
		return doctor.Survey{}, err
	}
	defer e.sounder.Close()

	calls := make([]doctor.Call, len(e.ways))
	var calling sync.WaitGroup
	for i, w := range e.ways {
		calling.Go(func() { calls[i] = doctor.CallAgent(ctx, w.host.Addresses()) })
	}
	results, err := sounding.Run(timely, e.sounder, e.targets)
	if calling.Wait(); err != nil {
		return doctor.Survey{}, err
	}

	s := doctor.Survey{Fabric: e.atlas.settings, Overhead: e.atlas.fabric.Overhead(), Uplink: a.uplinkNames[e.uplink], Forbidden: e.sounder.Forbidden}
	chart, now := modes.NewChart(e.atlas.settings), a.uplinks()
	for i, r := range results {
		h := e.ways[i].host
		if !r.Done {
			s.Unchecked = append(s.Unchecked, string(h.Name))
			continue
		}
		s.Peers = append(s.Peers, doctor.Peer{
			Name: h.Name, Address: h.Address, Size: e.targets[i].Size, Paths: e.pathsOf(i, r, chart, now), Exact: r.Exact, Call: calls[i],
			TheirStack: r.Took(sounding.TheirStack), OurStack: r.Took(sounding.OurStack), Routed: r.Took(sounding.Routed),
		})
	}
	return s, askNextHops(ctx, e.atlas.uplinks[e.uplink].Uplink, s.Peers)
}

// equip makes ways to the hosts that are to be probed. It returns nil if there is nothing to do.
func (a *agent) equip(only model.HostName) (*expedition, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.reconcileLocked()
	view := a.applied.view
	if view == nil || a.failure != nil {
		return nil, nil
	}
	if h := view.Hosts[only]; only != "" && (only == a.name || !h.Address.IsValid()) {
		return nil, fmt.Errorf("%s knows no other host %q that has an address: 'weft get hosts' lists them", a.name, only)
	}
	var ids []model.HostID
	peers, strangers := members(view, nil), 0
	for _, name := range slices.Sorted(maps.Keys(view.Hosts)) {
		h := view.Hosts[name]
		stranger := !peers[h.ID]
		if name == a.name || !h.Address.IsValid() || only != "" && name != only || stranger && strangers == maxStrangers {
			continue
		}
		if ids = append(ids, h.ID); stranger {
			strangers++
		}
	}
	a.callers.keep(ids)
	a.reconcileLocked()

	e := &expedition{atlas: a.atlas}
	if e.uplink = slices.IndexFunc(e.atlas.uplinks.all(), func(u *underlay.State) bool { return u.Trouble == nil }); e.uplink < 0 {
		return nil, nil
	}
	overhead, sizes := e.atlas.fabric.Overhead(), sizesOf(view)
	own := reportOf(model.Host{}, e.atlas.uplinks).MTU - overhead
	tunnels := map[model.HostID]netip.AddrPort{}
	for _, id := range ids {
		w := e.atlas.ways[id]
		if w == nil {
			continue
		}
		t := sounding.Target{Host: id, Lanes: w.count, Size: max(sounding.Least, min(own, sizes.of(w.host, overhead)))}
		if view.Fabric.Mode == model.ModePortLand { // the switches choose, so it takes many flows to cross every link
			t.Lanes = fabric.MaxPaths
		}
		e.ways, e.targets = append(e.ways, w), append(e.targets, t)
		tunnels[id] = netip.AddrPortFrom(w.host.Address, view.Fabric.TunnelPort())
	}
	var err error
	if e.sounder, err = a.datapath.NewSounder(e.atlas.uplinks[e.uplink].Uplink.Address, tunnels, overhead); err != nil {
		return nil, err
	}
	return e, nil
}

// sizes has the largest MTU of the networks that each host is in, and under 0, of all.
type sizes map[model.HostID]int

func sizesOf(view *model.View) sizes {
	s := sizes{}
	note := func(host model.HostID, network model.NetworkName) { s[host] = max(s[host], view.Networks[network].MTU) }
	for name, p := range view.Ports {
		note(p.Binding.HostID, name.Network())
	}
	for name, n := range view.Networks {
		note(0, name)
		for _, id := range view.Partial[name].Hosts {
			note(id, name)
		}
		for _, host := range n.Physical.Hosts {
			note(view.Hosts[host].ID, name)
		}
	}
	return s
}

// of returns the largest packet for a host. One that is in no network here is taken at its word.
func (s sizes) of(h model.Host, overhead int) int {
	return cmp.Or(s[h.ID], min(cmp.Or(s[0], model.MaxMTU), h.MTU-overhead))
}

// pathsOf returns one path for each lane to a peer.
func (e *expedition) pathsOf(peer int, r sounding.Result, chart modes.Chart, now uplinks) (all []doctor.Path) {
	w := e.ways[peer]
	paths := e.atlas.pathsOf(w)
	for lane, passed := range r.Passed[:e.targets[peer].Lanes] {
		p := paths[lane%len(paths)]
		// A path that can't be used has given its lane to another.
		if now[p.From].Trouble != nil || p.Header.Link.Dst.IsZero() && hopTo(p.Header.FirstHop(), p.From, now).failed {
			passed = 0
		}
		all = append(all, doctor.Path{VLAN: p.Header.Link.VLAN, Links: chart.Links(e.atlas.from[p.From], w.to[p.To], p), Passed: passed})
	}
	return all
}

// askNextHops fills in the next hop of each peer that has answered nothing.
func askNextHops(ctx context.Context, u underlay.Uplink, peers []doctor.Peer) error {
	answered := map[netip.Addr]bool{}
	for i, p := range peers {
		if p.Unheard() {
			peers[i].NextHop = doctor.NextHop(u.Ifindex, p.Address)
			answered[peers[i].NextHop] = false
		}
	}
	if delete(answered, netip.Addr{}); len(answered) == 0 {
		return nil
	}
	err := doctor.AskNeighbours(ctx, doctor.Uplink{Ifindex: u.Ifindex, MAC: u.MAC, Address: u.Address}, answered)
	for i, p := range peers {
		peers[i].NextHopAnswers = answered[p.NextHop]
	}
	return err
}
