package ldp

import (
	"time"

	"weft/internal/switchd/protocol"
)

const (
	// An announcement is repeated quickly until it is acknowledged, or so many times.
	repeatAfter = 30 * time.Millisecond
	quickTries  = 12
	// refreshAfter is how often it is sent otherwise.
	refreshAfter = time.Second
	// straggling is how long the messages of a neighbour's former life may go on arriving.
	straggling = 500 * time.Millisecond
)

// An exchange brings a port's latest statement to the far end, over a link that
// may lose, repeat and reorder it.
type exchange struct {
	said                 statement
	serial, acknowledged uint32
	// confirmed says that the far end has answered since the last doubt. So it is who
	// it was, and knows this switch's level: the two agree which of them is above.
	confirmed bool
	doubted   uint32

	owed   bool // an answer
	sentAt time.Duration
	tries  int

	formerBoot  uint64
	formerUntil time.Duration
}

func (e *exchange) renew() { e.serial, e.tries = e.serial+1, 0 }

func (e *exchange) doubt() {
	e.renew()
	e.confirmed, e.doubted = false, e.serial
}

func (s *Switch) hear(p *port, a *announcement) {
	if !p.carrier || a.Boot == p.formerBoot && s.now < p.formerUntil {
		return
	}
	old := p.far
	sameLife := old != nil && old.Boot == a.Boot && old.Port == a.Port
	if sameLife && a.Serial < old.Serial {
		return
	}
	if !sameLife {
		s.meet(p, a)
	}
	if !sameLife || a.Serial > old.Serial {
		if p.far == nil || a.Level != protocol.Unplaced {
			p.farPlace = a.Place
		}
		if s.place.Level == protocol.Unplaced && a.Recalled != protocol.Unplaced {
			s.recalled = a.Recalled
		}
		p.far = a
		s.review()
	}
	p.owed = p.owed || a.Asking

	if a.HeardBoot == s.boot && a.HeardSerial <= p.serial {
		p.acknowledged = max(p.acknowledged, a.HeardSerial)
		if !p.confirmed && p.acknowledged >= p.doubted {
			p.confirmed = true
			s.review()
		}
	}
}

// meet takes note of a neighbour that is new, or has restarted.
func (s *Switch) meet(p *port, a *announcement) {
	s.notHost(p)
	if p.far != nil && p.far.Boot != a.Boot {
		p.formerBoot, p.formerUntil = p.far.Boot, s.now+straggling
	}
	for _, q := range s.ports {
		// Either this port has a new cable, or another has lost its own to this one.
		same := q.far != nil && q.far.Switch == a.Switch && q.far.Port == a.Port
		if q == p && !same || q != p && same && !q.passes {
			q.forget()
		}
	}
	p.renew()
}

// compose brings each port's statement up to date.
func (s *Switch) compose() {
	var (
		taken protocol.PortSet
		edges uint8
	)
	for _, p := range s.ports {
		if p.granted != 0 {
			taken.Add(p.granted)
		}
		if p.far != nil && p.far.Distance.isSource() || p.side == protocol.Down {
			edges++
		}
	}
	for _, p := range s.ports {
		next := statement{
			Switch: s.name, Port: p.name, Twin: p.twin, Sources: s.survey.sources,
			facts: facts{
				Number: p.number, Place: s.place, Distance: s.survey.distance, Hosts: s.survey.hosts, Recalled: protocol.Unplaced,
				Proposal: s.proposal, Ordered: s.place.Position != 0 && s.place.Position == s.orders.Position,
			},
		}
		if p.far != nil && p.far.Level == protocol.Unplaced {
			next.Recalled = p.farPlace.Level
		}
		if s.place.Level == protocol.Aggregation && p.side == protocol.Down {
			next.Edges, next.Granted, next.Taken = edges, p.granted, taken.Without(protocol.PortSetOf(p.granted))
		}
		if !next.equal(p.said) {
			p.said = next
			if p.serial++; p.far != nil {
				p.tries = 0
			}
		}
	}
}

// announce returns the announcements that are due. Changes in quick succession share one.
func (s *Switch) announce() (messages []protocol.Message) {
	for _, p := range s.ports {
		asking, wait := p.acknowledged != p.serial, refreshAfter
		switch {
		case !p.carrier:
			continue
		case p.owed, asking && p.tries == 0:
			wait = protocol.Keepalive / 2
		case asking && p.tries < quickTries:
			wait = repeatAfter
		}
		if p.sentAt != 0 && s.now < p.sentAt+wait {
			continue
		}
		a := announcement{receipt: receipt{Boot: s.boot, Serial: p.serial, Asking: asking}, statement: p.said}
		if p.far != nil {
			a.HeardBoot, a.HeardSerial = p.far.Boot, p.far.Serial
		}
		p.owed, p.sentAt, p.tries = false, max(s.now, 1), min(p.tries+1, quickTries)
		messages = append(messages, protocol.Message{Port: p.number, Kind: protocol.KindLDP, Body: a.encode()})
	}
	return messages
}
