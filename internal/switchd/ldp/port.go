package ldp

import (
	"time"

	"weft/internal/switchd/protocol"
)

const (
	// EchoWait is how long the last keepalive of a dying link has to come back.
	EchoWait = 2 * time.Millisecond
	// revivedAfter echoes in a row bring a link back, so that a lossy one seldom flaps.
	revivedAfter = 3
	// silentAfter unanswered keepalives show that no switch is behind a port.
	silentAfter = 20
	// slowTicks is how many keepalives a host's port leaves out.
	slowTicks = 100
)

type port struct {
	name    string
	number  uint8
	carrier bool

	// spoke and silent are the strong and the weak sign of a host. They outlast
	// the carrier, so that no level moves when a link fails.
	spoke, silent bool
	// hosted says that one of the signs has come since the carrier did. Until
	// then the cable may lead to a switch, and close a loop.
	hosted bool

	unanswered, answered int
	probedAt             time.Duration
	passes               bool // keepalives do

	// far is the last announcement of the switch behind the port; nil if there is none.
	far *announcement
	// farPlace is the last in which that had a level.
	farPlace protocol.Place
	exchange

	side  protocol.Side
	fault string
	// faultAt is when what looks wrong with the cable will count as a fault; 0 if nothing does.
	faultAt time.Duration
	twin    string
	granted uint8
}

func (p *port) alive() bool {
	if p.far == nil {
		return p.carrier && (p.hosted || p.passes)
	}
	// A neighbour that has lost its records forwards nothing until it has a level again.
	return p.passes && p.confirmed && (p.far.Level != protocol.Unplaced || p.side == protocol.Undecided)
}

// forget leaves a port as if no switch had ever been behind it.
func (p *port) forget() {
	p.far, p.farPlace, p.granted, p.twin = nil, protocol.Place{}, 0, ""
	p.undecide()
}

func (p *port) undecide() {
	p.side, p.fault, p.faultAt = protocol.Undecided, "", 0
	p.doubt()
}

// Carrier says whether a port has one.
func (s *Switch) Carrier(number uint8, up bool) {
	p := s.numbered[number]
	if p == nil || p.carrier == up {
		return
	}
	p.carrier, p.unanswered, p.answered, p.passes, p.formerUntil = up, 0, 0, false, 0
	p.doubt()
	if !up {
		p.hosted = false
		if p.side == protocol.Miswired || p.faultAt != 0 { // the wrong cable has been pulled
			p.spoke = false
			p.forget()
		}
	}
	s.review()
}

// Echo says that a keepalive has come back to a port. That shows a switch
// there, even one whose daemon is not running.
func (s *Switch) Echo(number uint8) {
	p := s.numbered[number]
	if p == nil || !p.carrier || p.unanswered == 0 {
		return
	}
	if p.unanswered > 2 { // an echo may be read one tick late
		p.answered = 0
	}
	p.unanswered, p.answered = 0, min(p.answered+1, revivedAfter)
	s.notHost(p)
	if !p.passes && p.answered == revivedAfter {
		p.passes, p.tries = true, 0
		s.review()
	}
}

func (s *Switch) notHost(p *port) {
	if p.spoke || p.silent || p.hosted {
		p.spoke, p.silent, p.hosted = false, false, false
		s.review()
	}
}

// HostSpoke says that a station has sent LLDP to a port.
func (s *Switch) HostSpoke(number uint8) {
	p := s.numbered[number]
	if p == nil || p.passes || p.spoke && p.hosted { // a switch may run an LLDP daemon too
		return
	}
	if p.far != nil {
		p.forget()
	}
	p.spoke, p.hosted, s.changed = true, true, true
	s.review()
}

// probe judges the links by the keepalives that were really sent, never by the
// time that has passed, so that a daemon which is starved of CPU kills none.
func (s *Switch) probe() (ports []uint8, soon bool) {
	// A caller's ticks may come a little early.
	tick := s.now+protocol.Keepalive/2 >= s.nextTick
	if tick {
		s.nextTick = max(s.nextTick, s.now) + protocol.Keepalive
		s.ticks++
		ports = make([]uint8, 0, len(s.ports))
	}
	for _, p := range s.ports {
		if !p.carrier {
			continue
		}
		if p.passes && p.unanswered >= protocol.DeadAfter && s.now >= p.probedAt+EchoWait {
			p.passes = false
			p.doubt()
			s.review()
		}
		if p.far == nil && !p.hosted && p.unanswered >= silentAfter {
			p.silent, p.hosted = true, true
			s.review()
		}
		if tick && (!p.hosted || s.ticks%slowTicks == 0) {
			ports, p.probedAt, p.unanswered = append(ports, p.number), s.now, min(p.unanswered+1, silentAfter)
			soon = soon || p.passes && p.unanswered == protocol.DeadAfter
		}
	}
	return ports, soon
}
