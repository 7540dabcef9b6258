// Package fabric describes the network between the hosts: how it is cabled,
// where a host is in it, and what a path through it is. It does no I/O.
package fabric

import (
	"net/netip"

	"weft/encap"
)

// MaxPaths is how many paths one host may have to another.
const MaxPaths = 32

// A Fabric turns two locations into headers.
type Fabric interface {
	// Paths returns at most MaxPaths paths from one host to another, given the
	// uplinks of each. The same arguments give the same paths in the same order.
	Paths(from, to []Location) []Path
	// Overhead is how much larger than a network's MTU an uplink's must be.
	Overhead() int
	// Inbound says how the fabric's packets reach a host, besides at its own address.
	Inbound() Inbound
}

// A Location is where one uplink of a host is.
type Location struct {
	Address netip.Addr
	// At is the switch port that it is cabled to; zero if that is not known.
	At End
}

// A Path is one way to another host.
type Path struct {
	// Name tells the path from the pair's others, as in "vlan 12".
	Name string
	// From and To are indexes into the two hosts' locations.
	From, To int
	// Header lacks the envelope's two ports, which are the agent's to fill in.
	// If it lacks the link's MACs too, the host's routes lead to the next hop.
	Header encap.Template
	// Unproven says that the switches may not have been set up for the path, so
	// that it is to carry nothing until a probe has passed.
	Unproven bool
	// Mirrored says that both directions of a flow are to take the same path.
	// It, and a header that rewrites, need each path of a pair to be the reverse
	// of the one at the same index in the other direction.
	Mirrored bool
}

// Inbound describes packets that a host takes for its own, and rids of a VLAN
// tag, although they name another address. The zero Inbound stands for none.
type Inbound struct {
	// Prefix holds their destination addresses.
	Prefix netip.Prefix
	// MAC is their destination MAC, which the host's NIC is told to accept.
	MAC encap.MAC
	// AnyMAC says that frames come to location addresses, which the NIC doesn't
	// know. It is made promiscuous, and a tunnel's packet for the host's own
	// address is taken whatever its MAC.
	AnyMAC bool
}
