package model

import (
	"net/netip"

	"weft/encap"
)

// A Summary is what a host must know of all a network's ports, when it has only
// some of them. It grows with the hosts, not with the ports.
type Summary struct {
	// Hosts have a running port, and Listening one that has joined a multicast group. Both are in order.
	Hosts, Listening []HostID
	// Unchecked says that some port's own source-check is not enforce.
	Unchecked bool
	// Shares says that some port has allowed addresses.
	Shares bool
}

// A Query asks for a port, by the one of its last four fields that is set.
type Query struct {
	// Network is needed with MAC and IP.
	Network NetworkName

	Port PortName
	MAC  encap.MAC
	// IP is one of the port's own, one that it is allowed, or the link-local address of its MAC.
	IP netip.Addr
	// Number is without Since.
	Number PortNumber
}
