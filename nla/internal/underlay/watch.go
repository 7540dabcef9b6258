package underlay

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// probeInterval bounds how long a gateway's unannounced change of MAC goes
	// unnoticed; the kernel's three probes add three seconds.
	probeInterval = 5 * time.Second
	// rest keeps a storm of routes from taking a core.
	rest = 20 * time.Millisecond
)

// Run follows the kernel's announcements until ctx ends.
func (m *Monitor) Run(ctx context.Context) error {
	events, err := nl.Subscribe(unix.NETLINK_ROUTE,
		unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_NEXTHOP, unix.RTNLGRP_NEIGH)
	if err != nil {
		return fmt.Errorf("watching the host's network: %w", err)
	}
	var rerouted atomic.Bool
	var listener sync.WaitGroup
	defer listener.Wait()
	defer events.Close()
	listener.Go(func() { m.listen(ctx, events, &rerouted) })

	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()
	for probe := false; ; {
		began := time.Now()
		if rerouted.Swap(false) {
			m.refreshing.Lock()
			clear(m.routes)
			m.refreshing.Unlock()
		}
		m.refresh(probe)
		time.Sleep(max(rest, time.Since(began)))

		select {
		case <-m.wake:
			probe = false
		case <-ticker.C:
			probe = true
		case <-ctx.Done():
			return nil
		}
	}
}

// listen only notes what kind of thing has changed. Reading the whole afresh
// is simpler than applying each message, and survives lost ones.
func (m *Monitor) listen(ctx context.Context, events *nl.NetlinkSocket, rerouted *atomic.Bool) {
	for ctx.Err() == nil {
		messages, _, err := events.Receive()
		links, routes, neighbours := err != nil, err != nil, false
		for _, msg := range messages {
			switch msg.Header.Type {
			case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH, unix.RTM_GETNEIGH:
				n, err := netlink.NeighDeserialize(msg.Data)
				neighbours = neighbours || err == nil && n.LinkIndex == m.State().Uplink.Ifindex
			case unix.RTM_NEWLINK, unix.RTM_DELLINK:
				// Routes go with a link, unannounced. Looking each peer's up again is too much for every guest's device.
				s := m.State()
				links = true
				routes = routes || s.Trouble != nil || len(s.Unreachable) > 0 || int(nl.DeserializeIfInfomsg(msg.Data).Index) == s.Uplink.Ifindex
			case unix.RTM_NEWADDR, unix.RTM_DELADDR:
				signal(m.addrs)
				routes = routes || nl.DeserializeIfAddrmsg(msg.Data).Family == unix.AF_INET
			default:
				routes = true
			}
		}
		if routes {
			rerouted.Store(true)
		}
		if routes || neighbours || links {
			signal(m.wake)
		}
		if links {
			signal(m.links)
		}
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			time.Sleep(rest)
		}
	}
}
