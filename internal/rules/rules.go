// Package rules works out what one switch must do for a fabric, in no vendor's
// terms. It does no I/O; package render writes the result out.
package rules

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
)

// A Switch is all that one switch needs. Its JSON form is documented, and users'
// templates rely on it.
type Switch struct {
	Name  string     `json:"name"`
	Mode  model.Mode `json:"mode"`
	Ports []Port     `json:"ports"`

	// One of these is set.
	Routing  *Routing  `json:"routing"`
	Bridging *Bridging `json:"bridging"`
	Popping  *Popping  `json:"popping"`
	Matching *Matching `json:"matching"`
}

// A Port leads to another switch, or to a host.
type Port struct {
	Name string `json:"name"`
	// Peer is the link's other end, if the topology names it.
	Peer string `json:"peer"`
	Host bool   `json:"host"`
	// Address is the port's own, if it routes and that is known.
	Address netip.Prefix `json:"address"`
	// VLANs are those that it carries, if it bridges.
	VLANs []uint16 `json:"vlans"`
	// With location addresses, Up says that it leads to the level above, and
	// Learning that it switches the hosts' own frames.
	Up       bool `json:"up"`
	Learning bool `json:"learning"`
}

// Routing is for a switch that routes over equal-cost paths.
type Routing struct {
	RouterID netip.Addr `json:"router_id"`
	// HashSeed differs between switches. With one seed, each tier repeats the
	// choice of the tier below, and some paths carry nothing.
	HashSeed uint32 `json:"hash_seed"`
	// LinkPrefix holds the addresses of all ports between switches.
	LinkPrefix netip.Prefix `json:"link_prefix"`
	// Anycast has the addresses at which this switch takes off an IP-in-IP header.
	Anycast []netip.Addr `json:"anycast"`
	// Routes are for a switch that runs no routing protocol.
	Routes []Route `json:"routes"`
}

// A Route has the next hops of all shortest paths, and none if there is no path.
type Route struct {
	Prefix netip.Prefix `json:"prefix"`
	Via    []NextHop    `json:"via"`
}

// A NextHop is a neighbour's address, and the port that leads to it.
type NextHop struct {
	Address netip.Addr `json:"address"`
	Port    string     `json:"port"`
}

// Bridging is for a switch that forwards by VLAN and MAC.
type Bridging struct {
	// MAC is where an edge switch routes; nil on any other switch.
	MAC   *encap.MAC `json:"mac"`
	VLANs []uint16   `json:"vlans"`
	// NativeVLAN is untagged on the hosts' ports.
	NativeVLAN uint16 `json:"native_vlan"`
	// EdgeMACs are those of all edge switches. No frame for them need ever flood.
	EdgeMACs   []encap.MAC `json:"edge_macs"`
	Pins       []Pin       `json:"pins"`
	Deliveries []Delivery  `json:"deliveries"`
}

// A Pin is a static entry of the MAC table.
type Pin struct {
	VLAN uint16    `json:"vlan"`
	MAC  encap.MAC `json:"mac"`
	Port string    `json:"port"`
}

// A Delivery is a static route to a host's port, whose next hop has a fixed MAC.
type Delivery struct {
	Prefix netip.Prefix `json:"prefix"`
	MAC    encap.MAC    `json:"mac"`
	Port   string       `json:"port"`
}

// begin returns a switch with the ports that the topology gives it.
func begin(t fabric.Topology, mode model.Mode, name string) (Switch, error) {
	described, ok := t.Switch(name)
	if !ok {
		if len(t.Switches) == 0 {
			return Switch{}, fmt.Errorf("the fabric has no switch %.80q, nor any other: describe them under fabric.switches and fabric.links", name)
		}
		return Switch{}, fmt.Errorf("the fabric has no switch %.80q: name one of fabric.switches, such as %.80q", name, t.Switches[0].Name)
	}
	s := Switch{Name: name, Mode: mode, Ports: []Port{}}
	for _, l := range graphOf(t.Trunks())[name] {
		s.port(l.A.Port).Peer = l.B.String()
	}
	for _, l := range t.HostLinks() {
		if l.A.Node == name {
			p := s.port(l.A.Port)
			p.Peer, p.Host = l.B.String(), true
		}
	}
	for _, port := range described.HostPorts {
		s.port(port).Host = true
	}
	return s, nil
}

// port finds or adds a port. Ports are kept in the order of their numbers.
func (s *Switch) port(name string) *Port {
	i, found := slices.BinarySearchFunc(s.Ports, name, func(p Port, name string) int {
		return cmp.Or(cmp.Compare(len(p.Name), len(name)), cmp.Compare(p.Name, name))
	})
	if !found {
		s.Ports = slices.Insert(s.Ports, i, Port{Name: name, VLANs: []uint16{}})
	}
	return &s.Ports[i]
}
