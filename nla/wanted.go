package nla

import (
	"net/netip"
	"slices"

	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/roster"
	"weft/nla/internal/slowpath"
	"weft/nla/internal/underlay"
)

// wantedState works out what the datapath should do.
func wantedState(in inputs, self model.HostID, t *atlas) datapath.State {
	uplink := func(s *underlay.State) datapath.Uplink {
		return datapath.Uplink{Ifindex: s.Uplink.Ifindex, Address: s.Uplink.Address, MTU: s.Uplink.MTU}
	}
	s := datapath.State{
		View: in.view, Self: self, Uplink: uplink(in.uplinks[0]),
		Overhead: t.fabric.Overhead(), Inbound: t.fabric.Inbound(), Routes: map[model.HostID]*datapath.Route{},
		Offline: in.offline, Joined: map[model.PortName][]netip.Addr{}, Trees: *in.trees, Forbidden: in.surroundings.all.List(),
	}
	if in.uplinks[1] != nil {
		s.Second = uplink(in.uplinks[1])
	}
	for id, w := range t.ways {
		s.Routes[id] = w.route
	}
	for _, g := range in.roster.Guests {
		s.Guests = append(s.Guests, datapath.Guest{Slot: g.Slot, Ifindex: g.Ifindex, Port: g.Port, Incoming: g.Stage == roster.Incoming})
		if groups, ok := (*in.joins)[stayOf(g)]; ok {
			s.Joined[g.Port] = groups
		}
	}
	for _, segment := range *in.segments {
		if segment.Slot != 0 {
			s.Segments = append(s.Segments, segment.Segment)
		}
	}
	s.Departed = departed(in.roster)
	return s
}

// sceneOf says whose frames the slow path gets.
func sceneOf(s datapath.State) slowpath.Scene {
	scene := slowpath.Scene{View: s.View, MaxMTU: s.MaxMTU(), Guests: map[datapath.Slot]slowpath.Guest{}, SourceOf: s.SourceOf}
	for _, g := range s.Guests {
		if p, ok := s.View.Ports[g.Port]; ok && (p.Binding.HostID == s.Self || g.Incoming) {
			scene.Guests[g.Slot] = slowpath.Guest{Port: g.Port, Network: g.Port.Network()}
		}
	}
	for _, segment := range s.Segments {
		scene.Guests[segment.Slot] = slowpath.Guest{Network: segment.Network}
	}
	return scene
}

// departed lists the ports that have had a guest here. Those that run elsewhere now have left.
func departed(r *roster.Roster) (ports []model.PortName) {
	for _, f := range r.Former {
		ports = append(ports, f.Port)
	}
	for _, g := range r.Guests {
		ports = append(ports, g.Port)
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}

// boundTo reports whether the view gives a port to a host.
func boundTo(view *model.View, port model.PortName, host model.HostName) bool {
	return view != nil && view.Ports[port].Binding.Host == host
}
