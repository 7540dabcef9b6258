package model

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"weft/encap"
)

// The limits of a network and of a port.
const (
	MaxSubnets        = 32
	MaxPortIPs        = 32
	MaxBroadcastLimit = 1_000_000
	MaxDNS            = 8
	MaxRelays         = 4
	MaxAllowed        = 32
	MaxPhysicalHosts  = 8

	MinMTU     = 576  // what every IPv4 host accepts (RFC 791, section 3.1)
	MinMTUIPv6 = 1280 // RFC 8200, section 5
	MaxMTU     = 9216 // the largest jumbo frames in common use
)

// Check returns what is wrong with the network, taken alone. Like every check
// here it passes over zero values, which stand for what was left out or
// misspelled, so that one mistake makes one fault.
func (n Network) Check() (faults Faults) {
	name := string(n.Name)
	faults.Add(name, "mtu", n.checkMTU())
	if n.BroadcastLimit > MaxBroadcastLimit {
		faults.Add(name, "broadcast-limit", fmt.Errorf("%d is too high: use at most %d frames a second", n.BroadcastLimit, MaxBroadcastLimit))
	}
	faults = slices.Concat(faults, checkList(name, "security-groups", n.SecurityGroups, MaxPortGroups, nil), n.checkRelays(), n.checkPhysical())
	if len(n.Subnets) > MaxSubnets {
		faults.Add(name, "subnets", fmt.Errorf("%d subnets are too many: a network has at most %d", len(n.Subnets), MaxSubnets))
		return faults
	}
	for i, s := range n.Subnets {
		if s.CIDR.IsValid() {
			at := fmt.Sprintf("subnets[%d].", i)
			faults.Add(name, at+"cidr", cmp.Or(s.checkCIDR("network", n.Subnets[:i]), s.checkRoom()))
			faults.Add(name, at+"gateway", s.checkGateway())
			faults.Add(name, at+"pool", s.checkPool())
			faults = append(faults, checkList(name, at+"dns", s.DNS, MaxDNS, s.checkPeer)...)
		}
	}
	return faults
}

func (n Network) checkRelays() (faults Faults) {
	switch name := string(n.Name); {
	case len(n.DHCPRelay) == 0:
	case !n.Managed():
		faults.Add(name, "dhcp-relay", errors.New("a network without subnets has no gateway to relay from: add a subnet, or put the DHCP server in the network"))
	case n.NoDHCP:
		faults.Add(name, "dhcp-relay", errors.New("nothing is relayed with dhcp: false; remove one of the two"))
	default:
		return checkList(name, "dhcp-relay", n.DHCPRelay, MaxRelays, n.checkRelay)
	}
	return faults
}

func (n Network) checkRelay(a netip.Addr) error {
	switch {
	case !a.IsGlobalUnicast():
		return fmt.Errorf("%s cannot be routed to: use the server's unicast address", a)
	case !slices.ContainsFunc(n.Subnets, func(s Subnet) bool { return !s.CIDR.IsValid() || s.CIDR.Addr().Is4() == a.Is4() }):
		return fmt.Errorf("%s has no subnet of its family to serve: add one, or remove the address", a)
	}
	return nil
}

func (n Network) checkPhysical() Faults {
	faults := checkList(string(n.Name), "physical.hosts", n.Physical.Hosts, MaxPhysicalHosts, nil)
	if n.Physical.Interface != "" && len(n.Physical.Hosts) == 0 {
		faults.Add(string(n.Name), "physical", fmt.Errorf("it has no hosts: name those that have %s on the segment", n.Physical.Interface))
	}
	return faults
}

// checkList checks that a list is short enough, that it has nothing twice, and with check, each item.
func checkList[T comparable](object, field string, list []T, most int, check func(T) error) (faults Faults) {
	if len(list) > most {
		faults.Add(object, field, errTooLong(len(list), most))
		return faults
	}
	var zero T
	for i, item := range list {
		switch {
		case item == zero:
		case slices.Contains(list[:i], item):
			faults.Add(object, Item(field, i), fmt.Errorf("%v is listed twice: remove one", item))
		case check != nil:
			faults.Add(object, Item(field, i), check(item))
		}
	}
	return faults
}

func errTooLong(n, most int) error { return fmt.Errorf("%d are too many: list at most %d", n, most) }

func (n Network) checkMTU() error {
	switch {
	case n.MTU == 0:
		return nil
	case n.MTU < MinMTU || n.MTU > MaxMTU:
		return fmt.Errorf("MTU %d is out of range: use %d to %d", n.MTU, MinMTU, MaxMTU)
	case n.MTU < MinMTUIPv6 && slices.ContainsFunc(n.Subnets, func(s Subnet) bool { return s.CIDR.Addr().Is6() }):
		return fmt.Errorf("MTU %d is too small for an IPv6 subnet, which needs %d", n.MTU, MinMTUIPv6)
	}
	return nil
}

// CheckAddr checks that a port of the network may have the address.
func (n Network) CheckAddr(a netip.Addr) error {
	if !n.Managed() {
		return fmt.Errorf("%s cannot be given out, because network %s has no subnets: add one, or leave the address to the guest", a, n.Name)
	}
	if len(n.Subnets) > MaxSubnets {
		return nil
	}
	for _, s := range n.Subnets {
		switch {
		case !s.CIDR.Contains(a):
		case s.tooSmall():
			return nil
		case a == s.GatewayAddr() && s.checkUsable(a) == nil:
			return fmt.Errorf("%s is the gateway of subnet %s: use another address, or another gateway", a, s.CIDR)
		default:
			return s.checkUsable(a)
		}
	}
	var cidrs []string
	for _, s := range n.Subnets {
		if !s.CIDR.IsValid() {
			return nil // it may be in the misspelled one
		}
		cidrs = append(cidrs, s.CIDR.String())
	}
	return fmt.Errorf("%s is outside the subnets of network %s: use an address in %s", a, n.Name, strings.Join(cidrs, " or "))
}

// ErrUndeclared says that the network has no port for a MAC, and makes none.
func (n Network) ErrUndeclared(mac encap.MAC) error {
	return fmt.Errorf("network %s has no port with MAC %s, and makes none by itself: run 'weft port create %[1]s/NAME --mac %[2]s'", n.Name, mac)
}

// Check returns what is wrong with the port, taken alone.
func (p Port) Check() (faults Faults) {
	name := string(p.Name)
	if p.MAC == GatewayMAC {
		faults.Add(name, "mac", fmt.Errorf("%s is the MAC of every gateway: use another, or leave it out to have one allocated", p.MAC))
	}
	if len(p.IPs) > MaxPortIPs {
		faults.Add(name, "ips", fmt.Errorf("%d addresses are too many: a port has at most %d, allocated ones included", len(p.IPs), MaxPortIPs))
	} else {
		faults = append(faults, checkList(name, "ips", p.IPs, MaxPortIPs, nil)...)
	}
	return slices.Concat(faults,
		checkList(name, "security-groups", p.SecurityGroups, MaxPortGroups, nil),
		checkList(name, "allowed-addresses", p.AllowedAddresses, MaxAllowed, nil))
}

// IPField returns the [Fault.Field] of a port's i-th address.
func IPField(i int) string { return Item("ips", i) }

// Texts returns each item as the file spells it.
func Texts[T any](items []T) (texts []string) {
	for _, item := range items {
		texts = append(texts, fmt.Sprint(item))
	}
	return texts
}

// Enumerate joins the first few of many names, for a message.
func Enumerate[Name ~string](names []Name) string {
	const shown = 3
	var parts []string
	for _, name := range names[:min(len(names), shown)] {
		parts = append(parts, string(name))
	}
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(parts, ", "), len(names)-shown)
	}
	return strings.Join(parts, ", ")
}
