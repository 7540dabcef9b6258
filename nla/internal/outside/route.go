package outside

import (
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/model"
)

// The protocol numbers by which weft knows its own routes, rules and proxy entries.
const (
	protocolWeft   = 119
	protocolPublic = 120 // the routes of public addresses
)

// metric beats the 20 of a route that FRR still has to an address's last host.
const metric = 1

type route struct {
	place
	via          netip.Addr
	ifindex, mtu int
	protocol     netlink.RouteProtocol
}

// A place holds one of weft's routes.
type place struct {
	table int
	to    netip.Prefix
}

func (r route) String() string { return fmt.Sprintf("the route to %s in table %d", r.to, r.table) }
func (r route) add() error     { return netlink.RouteReplace(r.netlink()) }
func (r route) remove() error  { return netlink.RouteDel(r.netlink()) }

func (r route) netlink() *netlink.Route {
	n := &netlink.Route{Table: r.table, Dst: toIPNet(r.to), Gw: r.via.AsSlice(), LinkIndex: r.ifindex, MTU: r.mtu, Protocol: r.protocol, Priority: metric}
	if !r.via.IsValid() {
		n.Scope = netlink.SCOPE_LINK
	}
	return n
}

// table numbers a subnet's routing table, the same whatever other subnets come and go.
func (s subnet) table() int {
	return 1<<30 | int(crc32.ChecksumIEEE([]byte(s.CIDR.String()))>>2)
}

func (p *plan) routes() (all []route) {
	for _, e := range p.exits {
		r := route{place: place{unix.RT_TABLE_MAIN, model.PrefixOf(e.Address)}, ifindex: p.ifindex, mtu: e.MTU, protocol: protocolWeft}
		if e.Pool != nil {
			r.protocol = protocolPublic
		}
		all = append(all, r)
	}
	for _, s := range p.linked() {
		all = append(all, route{place: place{s.table(), s.CIDR}, ifindex: s.link.Index, protocol: protocolWeft})
		if s.home && s.Gateway.IsValid() {
			all = append(all, route{place: place{s.table(), p.all}, via: s.Gateway, ifindex: s.link.Index, protocol: protocolWeft})
		}
	}
	return all
}

func (p *plan) syncRoutes() error {
	have, err := whole(func() (have []route, err error) {
		everyTable := &netlink.Route{Table: unix.RT_TABLE_UNSPEC}
		err = netlink.RouteListFilteredIter(p.af, everyTable, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
			if isOwn(uint8(r.Protocol)) && r.Priority == metric {
				have = append(have, route{place{r.Table, toPrefix(r.Dst)}, toAddr(r.Gw), r.LinkIndex, r.MTU, r.Protocol})
			}
			return true
		})
		return have, err
	})
	if err != nil {
		return fmt.Errorf("reading the host's routes: %w", err)
	}
	want, next := p.routes(), map[place]route{}
	for _, r := range want {
		next[r.place] = r
	}
	replaced := func(r route) bool { n, ok := next[r.place]; return ok && n != r }
	return converge(slices.DeleteFunc(have, replaced), want)
}

// The priorities of the policy rules, all of which are for packets from guests.
const (
	priorityHairpin = 32000 + iota // to an exit of this host
	priorityOnLink                 // to a pool's subnet
	priorityGateway                // from a pool's subnet
)

type rule struct {
	*family
	priority, table int
	from, to        netip.Prefix
}

func (r rule) String() string { return fmt.Sprintf("the %s policy rule %d", r.name, r.priority) }
func (r rule) add() error     { return netlink.RuleAdd(r.netlink()) }
func (r rule) remove() error  { return netlink.RuleDel(r.netlink()) }

func (r rule) netlink() *netlink.Rule {
	n := netlink.NewRule()
	n.Family, n.Priority, n.Table, n.Protocol = r.af, r.priority, r.table, protocolWeft
	n.IifName, n.Src, n.Dst = device, toIPNet(r.from), toIPNet(r.to)
	if r.priority == priorityHairpin {
		n.SuppressPrefixlen = r.all.Addr().BitLen() - 1 // only routes to one address count
	}
	return n
}

func (p *plan) rules() []rule {
	linked := p.linked()
	if len(linked) == 0 {
		return nil
	}
	all := []rule{{family: p.family, priority: priorityHairpin, table: unix.RT_TABLE_MAIN, to: p.transit}}
	for _, s := range p.subnets {
		if s.home {
			all = append(all, rule{family: p.family, priority: priorityHairpin, table: unix.RT_TABLE_MAIN, to: s.CIDR})
		}
	}
	for _, s := range linked {
		all = append(all, rule{family: p.family, priority: priorityOnLink, table: s.table(), to: s.CIDR})
		if s.home && s.Gateway.IsValid() {
			all = append(all, rule{family: p.family, priority: priorityGateway, table: s.table(), from: s.CIDR})
		}
	}
	return all
}

func (p *plan) syncRules() error {
	listed, err := whole(func() ([]netlink.Rule, error) { return netlink.RuleList(p.af) })
	if err != nil && !errors.Is(err, unix.EAFNOSUPPORT) { // a kernel without IPv6
		return fmt.Errorf("reading the host's policy rules: %w", err)
	}
	var have []rule
	for _, r := range listed {
		if r.Protocol == protocolWeft && r.Family == p.af {
			have = append(have, rule{p.family, r.Priority, r.Table, toPrefix(r.Src), toPrefix(r.Dst)})
		}
	}
	return converge(have, p.rules())
}

func isOwn(protocol uint8) bool { return protocol == protocolWeft || protocol == protocolPublic }

func isGone(err error) bool {
	return errors.Is(err, unix.ESRCH) || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV)
}
