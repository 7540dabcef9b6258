package model

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
)

// special are the ranges whose addresses guests would not treat as ordinary.
var special = []struct {
	prefix netip.Prefix
	kind   string
}{
	{netip.MustParsePrefix("0.0.0.0/8"), "reserved"},
	{netip.MustParsePrefix("127.0.0.0/8"), "loopback"},
	{netip.MustParsePrefix("169.254.0.0/16"), "link-local"},
	{netip.MustParsePrefix("224.0.0.0/4"), "multicast"},
	{netip.MustParsePrefix("255.255.255.255/32"), "broadcast"},
	{netip.MustParsePrefix("::/16"), "loopback and reserved"},
	{netip.MustParsePrefix("fe80::/10"), "link-local"},
	{netip.MustParsePrefix("ff00::/8"), "multicast"},
}

// Equal compares everything.
func (s Subnet) Equal(t Subnet) bool {
	return s.CIDR == t.CIDR && s.Gateway == t.Gateway && s.Pool == t.Pool && slices.Equal(s.DNS, t.DNS)
}

// GatewayAddr returns the gateway, whether it is set or the default.
func (s Subnet) GatewayAddr() netip.Addr { return cmp.Or(s.Gateway, s.CIDR.Addr().Next()) }

// Allocatable returns the range from which ports get addresses. It may hold
// the gateway, and is empty if Last is below First.
func (s Subnet) Allocatable() Pool {
	r := s.usable()
	if s.Pool == (Pool{}) {
		return r
	}
	if r.First.Less(s.Pool.First) {
		r.First = s.Pool.First
	}
	if s.Pool.Last.Less(r.Last) {
		r.Last = s.Pool.Last
	}
	return r
}

// usable leaves out IPv4's network and broadcast addresses, and IPv6's
// subnet-router anycast address (RFC 4291, section 2.6.1). The smallest subnets,
// which only public pools have, lack those (RFC 3021, RFC 6164).
func (s Subnet) usable() Pool {
	b := s.CIDR.Addr().AsSlice()
	for i := range b {
		b[i] |= 0xff >> max(0, s.CIDR.Bits()-8*i)
	}
	last, _ := netip.AddrFromSlice(b)
	if s.tooSmall() {
		return Pool{First: s.CIDR.Addr(), Last: last}
	}
	if last.Is4() {
		last = last.Prev()
	}
	return Pool{First: s.CIDR.Addr().Next(), Last: last}
}

// checkUsable checks that an interface in the subnet may have the address.
func (s Subnet) checkUsable(a netip.Addr) error {
	var role string
	switch {
	case !s.CIDR.Contains(a):
		role = "outside"
	case s.tooSmall():
		return nil
	case a == s.CIDR.Addr() && a.Is4():
		role = "the network address of"
	case a == s.CIDR.Addr():
		role = "the subnet-router address of"
	case s.usable().Last.Less(a):
		role = "the broadcast address of"
	default:
		return nil
	}
	return fmt.Errorf("%s is %s subnet %s: use an address in %s", a, role, s.CIDR, s.usable())
}

// checkCIDR checks the prefix, alone and beside its owner's earlier subnets.
func (s Subnet) checkCIDR(owner string, earlier []Subnet) error {
	for _, r := range special {
		if r.prefix.Overlaps(s.CIDR) {
			return fmt.Errorf("%s overlaps the %s addresses %s: use a range such as 10.0.1.0/24 or fd00:1::/64", s.CIDR, r.kind, r.prefix)
		}
	}
	if i := slices.IndexFunc(earlier, func(e Subnet) bool { return e.CIDR.Overlaps(s.CIDR) }); i >= 0 {
		return fmt.Errorf("%s overlaps the %s's subnet %s: change or remove one", s.CIDR, owner, earlier[i].CIDR)
	}
	return nil
}

func (s Subnet) checkRoom() error {
	if s.tooSmall() {
		return fmt.Errorf("%s has no room for a gateway and a port: make it /%d or larger", s.CIDR, s.CIDR.Addr().BitLen()-2)
	}
	return nil
}

// checkPeer checks that the subnet's addresses could talk to a, wherever that is.
func (s Subnet) checkPeer(a netip.Addr) error {
	switch {
	case a.Is4() != s.CIDR.Addr().Is4():
		return fmt.Errorf("%s cannot serve subnet %s: use an address of the same family", a, s.CIDR)
	case !a.IsGlobalUnicast() && !a.IsLinkLocalUnicast():
		return fmt.Errorf("%s is no other machine's address: use a unicast one", a)
	}
	return nil
}

func (s Subnet) tooSmall() bool { return s.CIDR.Addr().BitLen()-s.CIDR.Bits() < 2 }

func (s Subnet) checkGateway() error {
	if !s.Gateway.IsValid() {
		return nil
	}
	return s.checkUsable(s.Gateway)
}

func (s Subnet) checkPool() error {
	if s.Pool == (Pool{}) || s.CIDR.Contains(s.Pool.First) && s.CIDR.Contains(s.Pool.Last) {
		return nil
	}
	return fmt.Errorf("%s is not inside subnet %s: keep it within %s", s.Pool, s.CIDR, s.usable())
}
