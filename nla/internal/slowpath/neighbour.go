package slowpath

import (
	"net/netip"
	"time"

	"weft/encap"
	"weft/nla/internal/slowpath/wire"
)

const (
	// As in RFC 4861, 10.
	maxRequests     = 3
	requestInterval = time.Second

	// What one guest may have waiting.
	maxSearches   = 32
	maxHeldPerHop = 8

	firstPoll      = time.Millisecond
	longestPollGap = 100 * time.Millisecond
)

type hop struct {
	vni  encap.VNI
	addr netip.Addr
}

// A search is for the MAC of a next hop. The answer goes to the datapath, so that is polled.
type search struct {
	request  []byte
	requests int
	began    time.Time
	next     time.Time
	held     [][]byte
}

// seek takes a routed packet whose next hop has no known MAC.
func (g *guest) seek(p wire.Packet, frame []byte) {
	n, _ := g.place()
	addr, subnet, ok := n.Route(p.Dst)
	if !ok {
		g.complain(p, wire.NoRoute)
		return
	}
	h, now := hop{subnet.Network.VNI, addr}, time.Now()
	switch s := g.searches[h]; {
	case s != nil:
		if len(s.held) < maxHeldPerHop {
			s.held = append(s.held, frame)
		}
	case n.IsBroadcast(addr) || !subnet.Network.MayAnswer(addr):
		g.complain(p, wire.NoHost)
	case len(g.searches) < maxSearches:
		g.searches[h] = &search{request: wire.Solicitation(subnet.GatewayAddr(), addr), began: now, next: now, held: [][]byte{frame}}
	}
}

// refresh asks once for the next hop of a packet that has gone on.
func (g *guest) refresh(p wire.Packet) {
	n, _ := g.place()
	if addr, subnet, ok := n.Route(p.Dst); ok && g.broadcasts.Allow() {
		_ = g.link.Send(subnet.Network.VNI, wire.Solicitation(subnet.GatewayAddr(), addr))
	}
}

// pursue takes each search a step further if that is due, and returns when the next is.
func (g *guest) pursue(now time.Time) (next time.Time) {
	for h, s := range g.searches {
		if !now.Before(s.next) && g.step(h, s, now) {
			delete(g.searches, h)
		} else {
			next = earliest(next, s.next)
		}
	}
	return next
}

func (g *guest) step(h hop, s *search, now time.Time) (over bool) {
	age := now.Sub(s.began)
	switch _, known := g.link.Overheard(h.vni, h.addr); {
	case known:
		g.forward(s.held...)
		return true
	case age >= maxRequests*requestInterval:
		for _, frame := range s.held {
			p, _ := wire.Parse(frame)
			g.complain(p, wire.NoHost)
		}
		return true
	case age >= time.Duration(s.requests)*requestInterval:
		s.requests++
		_ = g.link.Send(h.vni, s.request)
	}
	s.next = now.Add(min(max(age, firstPoll), longestPollGap))
	return false
}
