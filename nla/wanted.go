package nla

import (
	"maps"
	"net/netip"
	"slices"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/roster"
)

// Flows spread over the dynamic ports, as RFC 7348 (section 5) recommends.
const (
	firstSourcePort = 49152
)

// wantedState works out what the datapath should do.
func wantedState(in inputs, self model.HostID) datapath.State {
	uplink := in.host.Uplink
	s := datapath.State{
		View:   in.view,
		Self:   self,
		Uplink: datapath.Uplink{Ifindex: uplink.Ifindex, Address: uplink.Address, MTU: uplink.MTU},
		Paths:  map[model.HostID]encap.Template{},
	}
	for _, h := range in.view.Hosts {
		if hop, ok := in.host.NextHops[h.Address]; ok {
			s.Paths[h.ID] = encap.Template{
				Link: encap.Link{Dst: hop, Src: uplink.MAC},
				Envelope: encap.Envelope{
					Src: uplink.Address, Dst: h.Address,
					DstPort: in.view.Fabric.TunnelPort(),
					SrcPort: firstSourcePort,
				},
			}
		}
	}
	for _, g := range in.roster.Guests {
		s.Guests = append(s.Guests, datapath.Guest{Slot: g.Slot, Ifindex: g.Ifindex, Port: g.Port, Incoming: g.Stage == roster.Incoming})
	}
	s.Departed = departed(in.roster)
	return s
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

// peersOf returns, in order, the addresses of the hosts that share a network with self.
func peersOf(view *model.View, self model.HostName) []netip.Addr {
	peers := map[netip.Addr]bool{}
	for _, p := range view.Ports {
		if h := view.Hosts[p.Binding.Host]; h.Name != self && h.Address.IsValid() {
			peers[h.Address] = true
		}
	}
	return slices.SortedFunc(maps.Keys(peers), netip.Addr.Compare)
}

// boundTo reports whether the view gives a port to a host.
func boundTo(view *model.View, port model.PortName, host model.HostName) bool {
	return view != nil && view.Ports[port].Binding.Host == host
}
