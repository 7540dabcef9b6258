package fabric

import (
	"slices"
	"strings"

	"weft/encap"
)

// A Topology says which switches there are, and how they and the hosts are cabled.
type Topology struct {
	Switches []Switch
	Links    []Link
}

// A Switch is a node of the fabric. Any other node is a host.
type Switch struct {
	Name string
	MAC  encap.MAC // zero if it is not known
	Role Role
	// HostPorts are ports for hosts that no link names.
	HostPorts []string
}

// A Role says whether hosts are cabled to a switch.
type Role uint8

// The roles of a switch.
const (
	RoleAuto    Role = iota // [Topology.Edges] decides
	RoleEdge                // it may have hosts
	RoleTransit             // it only joins other switches
)

// A Link is a cable.
type Link struct {
	A, B End
}

func (l Link) String() string { return "[" + l.A.String() + ", " + l.B.String() + "]" }

// An End is a port of a switch, as in leaf1:49, or of a host, which need not name it.
type End struct {
	Node string
	Port string
}

// ParseEnd undoes [End.String]. A port's name may have colons; a node's has none.
func ParseEnd(s string) End {
	node, port, _ := strings.Cut(s, ":")
	return End{Node: node, Port: port}
}

func (e End) String() string {
	if e.Port == "" {
		return e.Node
	}
	return e.Node + ":" + e.Port
}

// Equal reports whether two topologies list the same things in the same order.
// It takes constant time if one is a copy of the other.
func (t Topology) Equal(u Topology) bool {
	sameSwitch := func(a, b Switch) bool {
		return a.Name == b.Name && a.MAC == b.MAC && a.Role == b.Role && slices.Equal(a.HostPorts, b.HostPorts)
	}
	return (shared(t.Switches, u.Switches) || slices.EqualFunc(t.Switches, u.Switches, sameSwitch)) &&
		(shared(t.Links, u.Links) || slices.Equal(t.Links, u.Links))
}

func shared[T any](a, b []T) bool { return len(a) == len(b) && len(a) > 0 && &a[0] == &b[0] }

// Switch looks a switch up.
func (t Topology) Switch(name string) (Switch, bool) {
	if i := slices.IndexFunc(t.Switches, func(s Switch) bool { return s.Name == name }); i >= 0 {
		return t.Switches[i], true
	}
	return Switch{}, false
}

// Trunks returns the links between switches.
func (t Topology) Trunks() (trunks []Link) {
	index := t.index()
	for _, l := range t.Links {
		if index.has(l.A) && index.has(l.B) {
			trunks = append(trunks, l)
		}
	}
	return trunks
}

// HostLinks returns the links between a switch and a host, each with the switch as A.
func (t Topology) HostLinks() (links []Link) {
	index := t.index()
	for _, l := range t.Links {
		switch a, b := index.has(l.A), index.has(l.B); {
		case a && !b:
			links = append(links, l)
		case b && !a:
			links = append(links, Link{A: l.B, B: l.A})
		}
	}
	return links
}

// Edges returns the switches that may have hosts, in the topology's order.
//
// Unless its role says otherwise, a switch is an edge if it has hosts, ports for
// hosts, or a MAC, which only an edge needs. But where every switch has a MAC,
// and several have hosts, the MACs tell nothing. If no switch is an edge by
// these rules, all are.
func (t Topology) Edges() []Switch {
	hosted := map[string]bool{}
	for _, l := range t.HostLinks() {
		hosted[l.A.Node] = true
	}
	var candidates, edges []Switch
	for _, s := range t.Switches {
		if len(s.HostPorts) > 0 {
			hosted[s.Name] = true
		}
		if s.Role != RoleTransit {
			candidates = append(candidates, s)
		}
	}
	macsTell := len(hosted) < 2 || slices.ContainsFunc(t.Switches, func(s Switch) bool { return s.MAC.IsZero() })
	for _, s := range candidates {
		if s.Role == RoleEdge || hosted[s.Name] || macsTell && !s.MAC.IsZero() {
			edges = append(edges, s)
		}
	}
	if edges == nil {
		return candidates
	}
	return edges
}

// A switchIndex has each switch's place in the topology.
type switchIndex map[string]int

func (t Topology) index() switchIndex {
	index := make(switchIndex, len(t.Switches))
	for i, s := range slices.Backward(t.Switches) {
		index[s.Name] = i
	}
	return index
}

func (index switchIndex) has(e End) bool {
	_, ok := index[e.Node]
	return ok
}
