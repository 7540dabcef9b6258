package modes

import (
	"slices"
	"strings"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
)

// Locate returns where each uplink of a host is: where LLDP says, or else where
// the topology's links put it, in their order.
func Locate(f model.Fabric, h model.Host) (locations []fabric.Location) {
	listed := Listed(f.Topology, h.Name)
	for i, address := range h.Addresses() {
		at, _ := Heard(f.Topology, h.Neighbours[i])
		if j := slices.IndexFunc(listed, func(e fabric.End) bool { return SamePort(e, at) }); j >= 0 {
			at = listed[j]
			listed = slices.Delete(listed, j, j+1)
		}
		locations = append(locations, fabric.Location{Address: address, At: at})
	}
	for i := range locations {
		if locations[i].At == (fabric.End{}) && len(listed) > 0 {
			locations[i].At, listed = listed[0], listed[1:]
		}
	}
	return locations
}

// Listed returns the switch ports that the topology's links give a host.
func Listed(t fabric.Topology, host model.HostName) (ports []fabric.End) {
	is := func(e fabric.End) bool { return len(e.Node) == len(host) && strings.EqualFold(e.Node, string(host)) }
	for _, l := range t.Links {
		if is(l.A) {
			l.A, l.B = l.B, l.A
		}
		if is(l.B) {
			if _, isSwitch := t.Switch(l.B.Node); !isSwitch {
				ports = append(ports, l.A)
			}
		}
	}
	return ports
}

// Heard returns the port that a neighbour stands for. It knows the switch by its
// MAC, or else by its name, with or without a domain.
func Heard(t fabric.Topology, n model.Neighbour) (fabric.End, bool) {
	// Some switches name a port by its MAC, which says nothing of its number.
	if _, err := encap.ParseMAC(n.Port); n.Port == "" || err == nil {
		return fabric.End{}, false
	}
	short, _, _ := strings.Cut(n.System, ".")
	for _, matches := range []func(fabric.Switch) bool{
		func(s fabric.Switch) bool { return !n.Chassis.IsZero() && s.MAC == n.Chassis },
		func(s fabric.Switch) bool { return strings.EqualFold(s.Name, n.System) },
		func(s fabric.Switch) bool { return strings.EqualFold(s.Name, short) },
	} {
		if i := slices.IndexFunc(t.Switches, matches); i >= 0 {
			return fabric.End{Node: t.Switches[i].Name, Port: n.Port}, true
		}
	}
	return fabric.End{}, false
}

// SamePort reports whether two names stand for one port, as leaf1:49 and leaf1:swp49 do.
func SamePort(a, b fabric.End) bool {
	return a.Node == b.Node && fabric.PortNumber(a.Port) == fabric.PortNumber(b.Port)
}
