package model

import "net/netip"

// A SecurityGroup says what its ports accept. What they send is open until one
// of their groups has Egress rules. A group that is missing allows nothing.
type SecurityGroup struct {
	Name            GroupName
	Ingress, Egress []Rule
}

// A Rule allows connections. The far end must be in one of Prefixes or Groups;
// with neither, it may be anywhere.
type Rule struct {
	Protocol Protocol
	Ports    []PortRange // of the destination; none for all. Only for protocols that have ports.
	Prefixes []netip.Prefix
	Groups   []GroupName
}

// A Protocol is a number of IP's.
type Protocol uint8

// The protocols that rules treat specially.
const (
	ProtocolAny  Protocol = 0
	ProtocolICMP Protocol = 1 // stands for ICMPv6 too
	ProtocolTCP  Protocol = 6
	ProtocolUDP  Protocol = 17
	ProtocolSCTP Protocol = 132
)

// HasPorts reports whether a rule for the protocol may name ports.
func (p Protocol) HasPorts() bool { return p == ProtocolTCP || p == ProtocolUDP || p == ProtocolSCTP }

// A PortRange includes both its ends.
type PortRange struct{ First, Last uint16 }
