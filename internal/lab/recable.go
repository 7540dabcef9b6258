package lab

import (
	"context"
	"errors"
	"slices"

	"github.com/vishvananda/netlink"
)

// Recable changes the links between the switches, by the steps in
// docs/switches.md. The nodes and the hosts' links must stay the same.
func (l *Lab) Recable(ctx context.Context, links []Link) error {
	if l.discovers() {
		return l.replug(links)
	}
	before, after := l.state.Topology, l.state.Topology
	after.Links = links
	for _, link := range without(links, before.Links) {
		if err := l.addCable(link); err != nil {
			return err
		}
		if err := l.atBothEnds(link, func(_ *Node, dev netlink.Link) error { return netlink.LinkSetUp(dev) }); err != nil {
			return err
		}
	}
	l.setTopology(after)
	if err := errors.Join(l.save(), l.describeFabric(ctx)); err != nil {
		return err
	}
	old := without(before.Links, links)
	for _, link := range old { // first, so that its replacement closes no loop
		if err := l.configure(ctx, l.node(link.B)); err != nil {
			return err
		}
	}
	if err := l.eachSwitch(ctx, l.configure); err != nil {
		return err
	}
	for _, link := range old {
		if err := l.node(link.B).Do(func() error { return withDevice(before.cable(link).B.Port, netlink.LinkDel) }); err != nil {
			return err
		}
	}
	return l.AwaitRoutes(ctx)
}

func without(links, others []Link) []Link {
	return slices.DeleteFunc(slices.Clone(links), func(l Link) bool { return slices.Contains(others, l) })
}
