package lab

import (
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
)

// A Rate limits each direction of a link. The zero Rate stands for no limit.
type Rate struct {
	Mbit float64 // of whole Ethernet frames, without preamble and FCS
	// Queue is how long a frame may wait; 20 ms by default. Keep it short with
	// Open vSwitch, whose ports share one buffer of about 200 kB.
	Queue time.Duration
}

// Shape limits the links between two nodes. That outlasts a cut, but undoes a silent one.
func (l *Lab) Shape(a, b string, rate Rate) error {
	if err := l.eachLink(a, b, func(link Link) error { return l.shape(link, rate) }); err != nil {
		return err
	}
	return l.save()
}

// ShapeAll limits the hosts' links to one rate, and those between switches to another.
func (l *Lab) ShapeAll(hosts, trunks Rate) error {
	for _, link := range l.state.Topology.Links {
		rate := trunks
		if l.state.Topology.isHost(link.A) {
			rate = hosts
		}
		if err := l.shape(link, rate); err != nil {
			return err
		}
	}
	return l.save()
}

func (l *Lab) shape(link Link, rate Rate) error {
	l.state.Rates[l.state.Topology.cable(link).String()] = rate
	return l.atBothEnds(link, func(_ *Node, dev netlink.Link) error { return l.restoreQueue(link, dev) })
}

// restoreQueue gives one end of a link the queue that its rate asks for.
func (l *Lab) restoreQueue(link Link, dev netlink.Link) error {
	if rate := l.state.Rates[l.state.Topology.cable(link).String()]; rate.Mbit > 0 {
		if err := netlink.QdiscReplace(rate.bucket(dev)); err != nil {
			return fmt.Errorf("shaping, which needs a kernel with CONFIG_NET_SCH_TBF: %w", err)
		}
		return nil
	}
	qdiscs, err := netlink.QdiscList(dev)
	for _, q := range qdiscs {
		if q.Attrs().Parent == netlink.HANDLE_ROOT && (q.Type() == "blackhole" || q.Type() == "tbf") {
			return netlink.QdiscDel(&netlink.GenericQdisc{QdiscType: q.Type(), QdiscAttrs: rootQueue(dev)})
		}
	}
	return err
}

func (r Rate) bucket(dev netlink.Link) netlink.Qdisc {
	// A smaller burst would lose tokens whenever a busy machine is late.
	const minBurst, lateness = 32 << 10, 2 * time.Millisecond
	queue := r.Queue
	if queue == 0 {
		queue = 20 * time.Millisecond
	}
	bytes := r.Mbit * 1e6 / 8
	burst := uint32(max(minBurst, bytes*lateness.Seconds()))
	return &netlink.Tbf{
		QdiscAttrs: rootQueue(dev),
		Rate:       uint64(bytes),
		Buffer:     netlink.Xmittime(uint64(bytes), burst),
		Limit:      burst + uint32(bytes*queue.Seconds()),
	}
}
