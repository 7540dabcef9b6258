package outside

import (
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
	subnets []subnet // of the exits' pools, in order
}

// A subnet is part of a public pool.
type subnet struct {
	model.Subnet
	pool *model.PublicPool
	link *netlink.LinkAttrs // the pool's interface, if it has one that is up
}

func (f *family) plan(s State) plan {
	p := plan{family: f, ifindex: s.Ifindex}
	seen := map[model.PoolName]bool{}
	for _, e := range s.Exits {
		if !f.all.Contains(e.Address) {
			continue
		}
		p.exits = append(p.exits, e)
		if e.Pool == nil {
			p.nat = true
		} else if !seen[e.Pool.Name] {
			seen[e.Pool.Name] = true
			for _, s := range e.Pool.Subnets {
				if f.all.Contains(s.CIDR.Addr()) {
					p.subnets = append(p.subnets, subnet{Subnet: s, pool: e.Pool})
				}
			}
		}
	}
	slices.SortFunc(p.subnets, func(a, b subnet) int { return a.CIDR.Compare(b.CIDR) })
	return p
}

// findLinks looks the pools' interfaces up.
func (p *plan) findLinks() (trouble error) {
	for i, s := range p.subnets {
		if s.pool.Interface == "" {
			continue
		}
		switch link, err := netlink.LinkByName(s.pool.Interface); {
		case err != nil:
			trouble = fmt.Errorf("public pool %s is on interface %q, which this host lacks (%w): make it, or give a device that name", s.pool.Name, s.pool.Interface, err)
		case link.Attrs().Flags&net.FlagUp == 0:
			trouble = fmt.Errorf("public pool %s is on interface %q, which is down: set it up; it needs no address", s.pool.Name, s.pool.Interface)
		default:
			p.subnets[i].link = link.Attrs()
		}
	}
	return trouble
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
