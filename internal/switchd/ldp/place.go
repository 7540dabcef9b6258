package ldp

import (
	"cmp"
	"slices"

	"weft/internal/switchd/protocol"
)

func (s *Switch) findRoot() {
	s.place.Root = 0
	if s.place.Level != protocol.Unplaced && !slices.ContainsFunc(s.ports, func(p *port) bool { return p.side == protocol.Up }) {
		s.place.Root = s.orders.Root
	}
}

// findPod spreads the server's number from the edges to the switches above them,
// and from there to any edge that has not heard from the server.
func (s *Switch) findPod() {
	switch s.place.Level {
	case protocol.Edge:
		if s.place.Pod = cmp.Or(s.orders.Pod, s.place.Pod); s.place.Pod == 0 {
			s.place.Pod = s.commonestPod(protocol.Aggregation)
		}
	case protocol.Aggregation:
		s.place.Pod = s.commonestPod(protocol.Edge)
	}
}

// commonestPod returns that of most neighbours of a level. A tie changes nothing,
// unless the server breaks it.
func (s *Switch) commonestPod(level protocol.Level) uint8 {
	var (
		votes      [maxNumber + 1]int
		dead       int
		renumbered bool
	)
	for _, p := range s.ports {
		switch pod := p.farPlace.Pod; {
		case p.far == nil || p.farPlace.Level != level || pod == 0:
		case p.passes:
			votes[pod]++
			renumbered = renumbered || p.side == protocol.Down && pod != s.place.Pod
		case pod == s.place.Pod:
			dead++
		}
	}
	// Neighbours behind dead links keep a stray cable from taking the switch over, but hear of no new number.
	if !renumbered {
		votes[s.place.Pod] += dead
	}
	best := s.place.Pod
	if votes[s.orders.Pod] > 0 && votes[s.orders.Pod] >= votes[best] {
		best = s.orders.Pod
	}
	for pod, n := range &votes {
		if n > votes[best] {
			best = uint8(pod)
		}
	}
	return best
}

func (s *Switch) findPosition() {
	for _, p := range s.ports {
		if p.side != protocol.Down {
			p.granted = 0
		}
	}
	switch s.place.Level {
	case protocol.Edge:
		s.propose()
	case protocol.Aggregation:
		s.grant()
	}
}

// propose is Algorithm 2. A position stands once most of the switches above have
// granted it, and until one of them gives it to an edge with a better claim.
func (s *Switch) propose() {
	if s.orders.Position != 0 {
		s.place.Position, s.proposal = s.orders.Position, 0
		return
	}
	var (
		taken          protocol.PortSet
		edges          uint8
		voters, grants int
	)
	for _, p := range s.ports {
		if p.far == nil || !p.passes || p.side == protocol.Miswired {
			continue
		}
		if voters++; p.side == protocol.Up {
			taken, edges = taken.With(p.far.Taken), max(edges, p.far.Edges)
			if s.proposal != 0 && p.far.Granted == s.proposal {
				grants++
			}
		}
	}
	if s.place.Position != 0 && !taken.Has(s.place.Position) {
		return
	}
	s.place.Position = 0
	switch {
	case voters == 0:
		s.place.Position, s.proposal = cmp.Or(s.proposal, 1), 0
	case edges == 0: // no switch above has answered yet
	case s.proposal == 0 || taken.Has(s.proposal):
		s.proposal = s.pickPosition(taken, int(edges))
	case 2*grants > voters:
		s.place.Position, s.proposal = s.proposal, 0
	}
}

// pickPosition returns a random one that is free, no higher than the pod has edges if there is such a one.
func (s *Switch) pickPosition(taken protocol.PortSet, edges int) uint8 {
	var free []uint8
	for n := 1; n <= maxNumber && (n <= edges || free == nil); n++ {
		if !taken.Has(uint8(n)) {
			free = append(free, uint8(n))
		}
	}
	if free == nil {
		return 0
	}
	return free[s.random.IntN(len(free))]
}

// grant gives each position to one of the edges that claim it: to the one that
// has it from the server, or else to the one that had it first.
func (s *Switch) grant() {
	claim := func(p *port) uint8 {
		switch {
		case p.side != protocol.Down, p.farPlace.Pod != 0 && p.farPlace.Pod != s.place.Pod:
			return 0
		case p.passes:
			return cmp.Or(p.farPlace.Position, p.far.Proposal)
		}
		return p.farPlace.Position
	}
	var holders [maxNumber + 1]*port
	for _, prevails := range []func(*port) bool{
		func(p *port) bool { return p.far.Ordered },
		func(p *port) bool { return p.granted == claim(p) },
		func(*port) bool { return true },
	} {
		for _, p := range s.ports {
			if n := claim(p); n != 0 && holders[n] == nil && prevails(p) {
				holders[n] = p
			}
		}
	}
	for _, p := range s.ports {
		p.granted = 0
		if n := claim(p); n != 0 && holders[n].far.Switch == p.far.Switch {
			p.granted = n
		}
	}
}
