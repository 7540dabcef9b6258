package fabric

import "weft/encap"

// A Topology says which switches there are, and how they and the hosts are cabled.
type Topology struct {
	Switches []Switch
	Links    []Link
}

// A Switch is a node of the fabric. Any other node is a host.
type Switch struct {
	Name string
	MAC  encap.MAC // zero if it is not known
}

// A Link is a cable.
type Link struct {
	A, B End
}

// An End is a port of a switch, as in leaf1:49, or of a host, which need not name it.
type End struct {
	Node string
	Port string
}

func (e End) String() string {
	if e.Port == "" {
		return e.Node
	}
	return e.Node + ":" + e.Port
}
