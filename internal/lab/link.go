package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"

	"weft/fabric"
)

// Links returns the fabric's links.
func (l *Lab) Links() []Link { return slices.Clone(l.state.Topology.Links) }

// Cut takes the carrier from the links between two nodes. Routers route round
// them: by OSPF, or else as they would once a routing protocol had converged.
func (l *Lab) Cut(a, b string) error {
	err := l.eachLink(a, b, func(link Link) error {
		port := l.state.Topology.cable(link).B.Port
		return l.node(link.B).Do(func() error { return withDevice(port, netlink.LinkSetDown) })
	})
	if err != nil {
		return err
	}
	return l.reroute()
}

// CutSilently makes the links between two nodes lose every frame. They keep
// their carrier, and only OSPF, in time, notices.
func (l *Lab) CutSilently(a, b string) error {
	return l.eachLink(a, b, func(link Link) error {
		return l.atBothEnds(link, func(_ *Node, dev netlink.Link) error { return netlink.QdiscReplace(blackhole(dev)) })
	})
}

// Mend undoes either kind of cut.
func (l *Lab) Mend(a, b string) error {
	err := l.eachLink(a, b, func(link Link) error {
		err := l.atBothEnds(link, func(_ *Node, dev netlink.Link) error {
			return errors.Join(l.restoreQueue(link, dev), netlink.LinkSetUp(dev))
		})
		if err != nil || !l.state.Topology.isHost(link.A) || l.state.Topology.Bridged {
			return err
		}
		if l.routed() {
			return l.node(link.A).Do(func() error { return l.routeHost(slices.Index(l.state.Topology.Hosts, link.A)) })
		}
		if l.state.Switches == SwitchLinux { // the port's static route went down with it
			return l.node(link.B).restoreDeliveries(context.Background())
		}
		return nil
	})
	if err != nil {
		return err
	}
	return l.reroute()
}

// blackhole is a queue that drops all it is given and reports success. Every
// kernel with traffic control has it.
func blackhole(dev netlink.Link) netlink.Qdisc {
	return &netlink.GenericQdisc{QdiscType: "blackhole", QdiscAttrs: rootQueue(dev)}
}

func rootQueue(dev netlink.Link) netlink.QdiscAttrs {
	return netlink.QdiscAttrs{LinkIndex: dev.Attrs().Index, Parent: netlink.HANDLE_ROOT}
}

func (l *Lab) eachLink(a, b string, f func(Link) error) error {
	from, errA := l.Node(a)
	to, errB := l.Node(b)
	if err := errors.Join(errA, errB); err != nil {
		return err
	}
	links := l.state.Topology.between(from.Name, to.Name)
	if len(links) == 0 {
		return fmt.Errorf("no link joins %q and %q: 'weft lab links' lists them", from.Name, to.Name)
	}
	for _, link := range links {
		if err := f(link); err != nil {
			return err
		}
	}
	return nil
}

// down returns the links that have been cut, but not silently.
func (l *Lab) down() (links []fabric.Link, err error) {
	for _, link := range l.state.Topology.Links {
		up := true
		err := l.atBothEnds(link, func(_ *Node, dev netlink.Link) error {
			up = up && dev.Attrs().Flags&net.FlagUp != 0
			return nil
		})
		if err != nil {
			return nil, err
		}
		if !up {
			links = append(links, l.state.Topology.cable(link))
		}
	}
	return links, nil
}
