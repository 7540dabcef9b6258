package model

import (
	"net/netip"
	"slices"

	"weft/encap"
)

// The limits of looking ports up.
const (
	// MaxQueries is how many one request may carry.
	MaxQueries = 1000
	// MaxSharers is how many ports a query for an allowed address finds.
	MaxSharers = 16
	// MaxHeld is of how many ports one host may ask to hear.
	MaxHeld = 20_000
	// DefaultWholeNetworkPorts is the size up to which hosts get all of a network's ports.
	DefaultWholeNetworkPorts = 1000
)

// Matches reports whether q asks for p.
func (q Query) Matches(p Port) bool {
	switch {
	case q.Port != "":
		return q.Port == p.Name
	case q.Number.Number != 0:
		return p.NumberOn(q.Number.Host).Number == q.Number.Number
	case q.Network != p.Name.Network():
		return false
	case q.IP.IsValid():
		return slices.Contains(p.IPs, q.IP) || slices.Contains(p.AllowedAddresses, q.IP) || q.IP == LinkLocal(p.MAC)
	}
	return q.MAC == p.MAC
}

// MACOfLinkLocal undoes [LinkLocal], if a is such an address.
func MACOfLinkLocal(a netip.Addr) (encap.MAC, bool) {
	b := a.As16()
	mac := encap.MAC{b[8] ^ 2, b[9], b[10], b[13], b[14], b[15]}
	return mac, LinkLocal(mac) == a
}
