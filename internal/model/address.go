package model

import (
	"fmt"
	"net/netip"
	"strings"

	"weft/encap"
)

// ParsePortMAC reads a MAC that a port may have.
func ParsePortMAC(s string) (encap.MAC, error) {
	mac, err := encap.ParseMAC(s)
	switch {
	case err != nil:
		return encap.MAC{}, err
	case mac.IsMulticast():
		return encap.MAC{}, fmt.Errorf("%q is a multicast MAC: the first byte of a port's must be even", s)
	case mac.IsZero():
		return encap.MAC{}, fmt.Errorf("%q is no port's MAC: leave it out to have one allocated", s)
	}
	return mac, nil
}

// ParseAddr reads a bare IPv4 or IPv6 address.
func ParseAddr(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(strings.TrimSpace(s))
	if err != nil || a.Zone() != "" || a.Is4In6() {
		return netip.Addr{}, fmt.Errorf("%.80q is not an IP address: write it as in 10.0.1.10 or fd00:1::10", s)
	}
	return a, nil
}

// ParseCIDR reads a subnet's prefix.
func ParseCIDR(s string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(strings.TrimSpace(s))
	if err != nil || p.Addr().Is4In6() {
		return netip.Prefix{}, fmt.Errorf("%.80q is not a subnet: write it as in 10.0.1.0/24 or fd00:1::/64", s)
	}
	if p != p.Masked() {
		return netip.Prefix{}, fmt.Errorf("%q has host bits set: the subnet is %s", s, p.Masked())
	}
	return p, nil
}

// ParsePrefix reads a prefix, or a bare address as the prefix that holds it alone.
func ParsePrefix(s string) (netip.Prefix, error) {
	if a, err := ParseAddr(s); err == nil {
		return PrefixOf(a), nil
	}
	return ParseCIDR(s)
}

// ParseMulticast reads a multicast group's address, or [AllMulticast].
func ParseMulticast(s string) (netip.Addr, error) {
	a, err := ParseAddr(s)
	if err == nil && !a.IsMulticast() && a != AllMulticast {
		return netip.Addr{}, fmt.Errorf("%q is not a multicast group: use an address in 224.0.0.0/4 or ff00::/8", s)
	}
	return a, err
}

// ParsePool reads a range written as first-last.
func ParsePool(s string) (Pool, error) {
	from, to, _ := strings.Cut(s, "-")
	first, errFirst := ParseAddr(from)
	last, errLast := ParseAddr(to)
	if errFirst != nil || errLast != nil || first.Is4() != last.Is4() || last.Less(first) {
		return Pool{}, fmt.Errorf("%.100q is not a range of addresses: write it from low to high, as in 10.0.1.100-10.0.1.199", s)
	}
	return Pool{First: first, Last: last}, nil
}

// String returns the range as ParsePool reads it, and nothing for the zero Pool.
func (p Pool) String() string {
	if p == (Pool{}) {
		return ""
	}
	return p.First.String() + "-" + p.Last.String()
}
