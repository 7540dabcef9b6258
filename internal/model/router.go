package model

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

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

func (r StaticRoute) String() string { return r.To.String() + " via " + r.Via.String() }

// The limits of a router.
const (
	MaxRouterNetworks = 256
	MaxRoutes         = 1024
)

// An Outside is a router's way to the world, as the file spells it.
type Outside string

// The ways.
const (
	OutsideNone Outside = "none"
	OutsideNAT  Outside = "nat"
)

// ParseOutside reads a way outside in either letter case.
func ParseOutside(s string) (Outside, error) {
	switch o := Outside(strings.ToLower(s)); o {
	case "", OutsideNone, OutsideNAT:
		return o, nil
	}
	return "", fmt.Errorf("%.80q is not a way outside: use none or nat", s)
}

// Equal compares everything.
func (r Router) Equal(s Router) bool {
	return r.Name == s.Name && slices.Equal(r.Networks, s.Networks) && r.NAT == s.NAT && r.NATLimit == s.NATLimit && slices.Equal(r.Routes, s.Routes)
}

// Check returns what is wrong with the router, taken alone.
func (r Router) Check() Faults {
	name := string(r.Name)
	faults := checkList(name, "networks", r.Networks, MaxRouterNetworks, nil)
	if r.NATLimit > MaxConnections {
		faults.Add(name, "nat-limit", fmt.Errorf("%d is too high: a port has at most %d connections", r.NATLimit, MaxConnections))
	}
	if len(r.Routes) > MaxRoutes {
		faults.Add(name, "routes", errTooLong(len(r.Routes), MaxRoutes))
		return faults.Of(KindRouter)
	}
	seen := map[netip.Prefix]bool{}
	for i, route := range r.Routes {
		switch at := Item("routes", i); {
		case !route.To.IsValid():
		case seen[route.To]:
			faults.Add(name, at+".to", fmt.Errorf("%s has a route already: remove one", route.To))
		case route.Via.IsValid() && route.Via.Is4() != route.To.Addr().Is4():
			faults.Add(name, at+".via", fmt.Errorf("%s cannot lead to %s: use an address of the same family", route.Via, route.To))
		}
		seen[route.To] = true
	}
	return faults.Of(KindRouter)
}
