package outside

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/coreos/go-iptables/iptables"
	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/model"
)

// A family has all that differs between IPv4 and IPv6.
type family struct {
	name         string // as in /proc/sys/net
	af           int
	transit, all netip.Prefix
	sourceOffset uint32 // in the IP header
	nft          nftables.TableFamily
	iptables     iptables.Protocol
	legacyTables string // the file in /proc/net that names them
	legacyLevel  int    // of the socket options that read them
	redirect     string // an iptables match
}

var (
	ipv4 = &family{
		name: "ipv4", af: unix.AF_INET, transit: Transit4, all: netip.MustParsePrefix("0.0.0.0/0"),
		sourceOffset: 12, nft: nftables.TableFamilyIPv4, iptables: iptables.ProtocolIPv4,
		legacyTables: "ip_tables_names", legacyLevel: unix.SOL_IP, redirect: "-p icmp -m icmp --icmp-type 5",
	}
	ipv6 = &family{
		name: "ipv6", af: unix.AF_INET6, transit: Transit6, all: netip.MustParsePrefix("::/0"),
		sourceOffset: 8, nft: nftables.TableFamilyIPv6, iptables: iptables.ProtocolIPv6,
		legacyTables: "ip6_tables_names", legacyLevel: unix.SOL_IPV6, redirect: "-p ipv6-icmp -m icmp6 --icmpv6-type 137",
	}
	families = []*family{ipv4, ipv6}
)

// A plan is one family's share of a State.
type plan struct {
	*family
	ifindex int
	exits   []Exit
	nat     bool     // some exit is a transit address
	subnets []subnet // of the pools that the exits are in or may aim at, in order
}

// A subnet is part of a public pool.
type subnet struct {
	model.Subnet
	pool *model.PublicPool
	home bool               // the pool has an exit here
	link *netlink.LinkAttrs // the pool's interface, if it has one that is up
	// The host's own route to the subnet, if the plan has NAT and the host such a route.
	usualSource  netip.Addr
	usualIfindex int
}

func (f *family) plan(s State) plan {
	p := plan{family: f, ifindex: s.Ifindex}
	seen := map[model.PoolName]bool{}
	addPool := func(pool *model.PublicPool, home bool) {
		if seen[pool.Name] {
			return
		}
		seen[pool.Name] = true
		for _, s := range pool.Subnets {
			if f.all.Contains(s.CIDR.Addr()) {
				p.subnets = append(p.subnets, subnet{Subnet: s, pool: pool, home: home})
			}
		}
	}
	for _, e := range s.Exits {
		if !f.all.Contains(e.Address) {
			continue
		}
		p.exits = append(p.exits, e)
		if e.Pool == nil {
			p.nat = true
		} else {
			addPool(e.Pool, true)
		}
	}
	for _, pool := range s.Pools {
		if p.nat && pool.Interface != "" {
			addPool(&pool, false)
		}
	}
	slices.SortFunc(p.subnets, func(a, b subnet) int { return a.CIDR.Compare(b.CIDR) })
	return p
}

// locate finds the host's ways to the subnets.
func (p *plan) locate() (trouble error) {
	for i := range p.subnets {
		s := &p.subnets[i]
		if err := p.findLink(s); s.home {
			trouble = cmp.Or(trouble, err)
		}
		if p.nat && (s.home || s.link != nil) {
			p.findUsualRoute(s)
		}
	}
	return trouble
}

func (f *family) findLink(s *subnet) error {
	name := s.pool.Interface
	if name == "" {
		return nil
	}
	link, err := netlink.LinkByName(name)
	switch disabled := f.sysctl("conf", name, "disable_ipv6"); {
	case err != nil:
		return fmt.Errorf("public pool %s is on interface %q, which this host lacks (%w): make it, or give a device that name", s.pool.Name, name, err)
	case link.Attrs().Flags&net.FlagUp == 0:
		return fmt.Errorf("public pool %s is on interface %q, which is down: set it up; it needs no address", s.pool.Name, name)
	case disabled.get() != 0:
		return fmt.Errorf("public pool %s has IPv6 addresses, but interface %q has IPv6 turned off: write 0 to %s", s.pool.Name, name, disabled)
	}
	s.link = link.Attrs()
	return nil
}

// findUsualRoute asks for the first of the subnet's addresses that is neither an exit nor the host's.
func (p *plan) findUsualRoute(s *subnet) {
	const spare = 8 // tries, for the host's own addresses
	a := s.CIDR.Addr()
	for range len(p.exits) + spare {
		if a = a.Next(); !s.CIDR.Contains(a) {
			return
		}
		if slices.ContainsFunc(p.exits, func(e Exit) bool { return e.Address == a }) {
			continue
		}
		routes, _ := netlink.RouteGet(a.AsSlice())
		if len(routes) == 0 {
			return
		}
		if r := routes[0]; r.Type == unix.RTN_UNICAST && r.LinkIndex != p.ifindex {
			if source := toAddr(r.Src); source.IsGlobalUnicast() {
				s.usualSource, s.usualIfindex = source, r.LinkIndex
			}
			return
		}
	}
}

// linked returns the subnets that are on an interface of this host.
func (p *plan) linked() []subnet {
	return slices.DeleteFunc(slices.Clone(p.subnets), func(s subnet) bool { return s.link == nil })
}

func toAddr(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}

func toPrefix(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(toAddr(n.IP), bits)
}

func toIPNet(p netip.Prefix) *net.IPNet {
	if !p.IsValid() {
		return nil
	}
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
