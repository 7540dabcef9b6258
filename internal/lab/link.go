package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Links returns the fabric's links.
func (l *Lab) Links() []Link { return slices.Clone(l.state.Topology.Links) }

// Cut takes the carrier from the link between two nodes. The switches route
// round it, as they would once a routing protocol had converged.
func (l *Lab) Cut(a, b string) error {
	link, err := l.link(a, b)
	if err != nil {
		return err
	}
	if err := l.node(link.B).Do(func() error { return withDevice(link.A, netlink.LinkSetDown) }); err != nil {
		return err
	}
	return l.reroute()
}

// CutSilently makes the link between two nodes lose every frame. It keeps its
// carrier, and the switches go on using it.
func (l *Lab) CutSilently(a, b string) error {
	link, err := l.link(a, b)
	if err != nil {
		return err
	}
	return l.atBothEnds(link, func(port string) error {
		return withDevice(port, func(dev netlink.Link) error { return netlink.QdiscReplace(blackhole(dev)) })
	})
}

// Mend undoes either kind of cut.
func (l *Lab) Mend(a, b string) error {
	link, err := l.link(a, b)
	if err != nil {
		return err
	}
	err = l.atBothEnds(link, func(port string) error {
		return withDevice(port, func(dev netlink.Link) error {
			qdiscs, err := netlink.QdiscList(dev)
			if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == blackhole(dev).Type() }) {
				err = netlink.QdiscDel(blackhole(dev))
			}
			return errors.Join(err, netlink.LinkSetUp(dev))
		})
	})
	if err != nil {
		return err
	}
	return l.reroute()
}

// blackhole is a queue that drops all it is given and reports success. Every
// kernel with traffic control has it.
func blackhole(dev netlink.Link) netlink.Qdisc {
	return &netlink.GenericQdisc{
		QdiscType:  "blackhole",
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: dev.Attrs().Index, Parent: netlink.HANDLE_ROOT},
	}
}

func (l *Lab) link(a, b string) (Link, error) {
	from, errA := l.Node(a)
	to, errB := l.Node(b)
	if err := errors.Join(errA, errB); err != nil {
		return Link{}, err
	}
	t := l.state.Topology
	if i := t.link(from.Name, to.Name); i >= 0 {
		return t.Links[i], nil
	}
	return Link{}, fmt.Errorf("no link joins %q and %q: 'weft lab links' lists them", strings.ToLower(a), strings.ToLower(b))
}

// reroute routes over the links that have a carrier.
func (l *Lab) reroute() error {
	var live []Link
	for _, link := range l.state.Topology.Links {
		up := true
		err := l.atBothEnds(link, func(port string) error {
			return withDevice(port, func(dev netlink.Link) error {
				up = up && dev.Attrs().Flags&net.FlagUp != 0
				return nil
			})
		})
		if err != nil {
			return err
		}
		if up {
			live = append(live, link)
		}
	}
	return l.route(live)
}

// route gives each switch equal-cost routes to every host over the given
// links, and each host a default route.
func (l *Lab) route(links []Link) error {
	t := l.state.Topology
	if t.Bridged {
		return nil
	}
	routes := map[string][]*netlink.Route{}
	for _, access := range t.Links {
		host, edge := access.A, access.B
		if !t.isHost(host) {
			continue
		}
		if slices.Contains(links, access) {
			routes[host] = append(routes[host], t.routeVia(host, prefix(0, 0, 0, 0, 0), edge))
		}
		hops := nextHops(links, edge)
		for _, sw := range t.Switches {
			if sw != edge {
				routes[sw] = append(routes[sw], t.routeVia(sw, t.address(host, edge).Masked(), hops[sw]...))
			}
		}
	}
	for name, routes := range routes {
		err := l.node(name).Do(func() error {
			for _, route := range routes {
				if err := netlink.RouteReplace(route); err != nil {
					return fmt.Errorf("routing to %s: %w", route.Dst, err)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (t Topology) routeVia(node string, dst netip.Prefix, hops ...string) *netlink.Route {
	route := &netlink.Route{Dst: ipNet(dst)}
	for _, hop := range hops {
		route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: t.address(hop, node).Addr().AsSlice()})
	}
	if len(hops) == 0 {
		route.Type = unix.RTN_UNREACHABLE
	}
	return route
}
