package model

import (
	"net/netip"

	"weft/encap"
)

// GatewayMAC is the MAC of every gateway, in every network and on every host. No port may have it.
var GatewayMAC = encap.MAC{0x02, 'w', 'e', 'f', 't', 0x01}

// LinkLocal returns the IPv6 address that follows from a MAC (RFC 4291, appendix A).
func LinkLocal(m encap.MAC) netip.Addr {
	return netip.AddrFrom16([16]byte{0xfe, 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]})
}

// DefaultNATLimit is how many connections a port may have through NAT, unless its router says otherwise.
const DefaultNATLimit = 16384

// MaxConnections is the most connections that are tracked for a port, those through NAT included.
const MaxConnections = 65536

// A Router connects managed networks of one tenant. Their subnets don't
// overlap, and a network has at most one router.
type Router struct {
	Name     RouterName
	Networks []NetworkName
	NAT      bool // "outside: nat"
	NATLimit int  // 0 for DefaultNATLimit
	Routes   []StaticRoute
}

// A StaticRoute sends a prefix to an address in one of the router's subnets.
type StaticRoute struct {
	To  netip.Prefix
	Via netip.Addr
}

// A PublicPool has addresses that the world outside routes to the hosts.
type PublicPool struct {
	Name PoolName
	// Subnets have a Gateway only if that is the way out for their addresses.
	Subnets []Subnet
	// Interface is where hosts announce the addresses by ARP and neighbour
	// discovery. Without one, they are only routes in the host's kernel.
	Interface string
}
