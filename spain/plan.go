// Package spain spreads flows over any network of Ethernet switches, after SPAIN
// and NetLord. A path is a VLAN, and a frame is addressed from one edge switch to
// another, so that switches learn no other MACs. It does no I/O.
package spain

import "weft/fabric"

// DefaultPaths is how many paths a pair of edge switches gets at most, by default.
const DefaultPaths = 8

// A Plan has the VLANs of a topology, and says which of them each pair of edge
// switches uses. It never changes once it is made.
type Plan struct {
	// Edges has the names of the edge switches, sorted.
	Edges []string
	// VLANs is never empty. The first reaches every switch, and is the one for
	// the hosts' untagged frames; the others follow by ID.
	VLANs []VLAN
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
