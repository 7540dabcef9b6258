package ldp

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"weft/internal/switchd/protocol"
)

// grace is how long a cable must look wrong to be reported. It outlasts a
// change of level, and a new pod number's way to both ends.
const grace = 600 * time.Millisecond

// findSides opens no port that looks wrong. One that is open and still leads the
// same way stays open for the grace, since what looks wrong may be news on its way.
func (s *Switch) findSides() {
	s.findTwins()
	for _, p := range s.ports {
		side, fault := s.fit(p)
		if fault == "" {
			if side != p.side && p.far != nil && !p.confirmed {
				side = protocol.Undecided
			}
			p.side, p.fault, p.faultAt = side, "", 0
			continue
		}
		if !p.alive() && p.side != protocol.Miswired { // what is known of its far end may be old
			p.faultAt = 0
		} else if p.faultAt = cmp.Or(p.faultAt, s.now+grace); p.side == protocol.Miswired || s.reached(p.faultAt) {
			p.side, p.fault = protocol.Miswired, fault
			continue
		}
		if side != p.side {
			p.side = protocol.Undecided
		}
	}
}

// fit returns where a port leads by the levels alone, and what is wrong with its
// cable. Both ends of a cable put that in the same words.
func (s *Switch) fit(p *port) (_ protocol.Side, fault string) {
	if p.far == nil {
		switch {
		case s.place.Level == protocol.Edge && (p.spoke || p.silent):
			return protocol.Host, ""
		case s.place.Level > protocol.Edge && p.spoke && p.carrier:
			return protocol.Undecided, fmt.Sprintf("%s:%s has a host, but %[1]s is %[3]s: move the host to an edge switch", s.name, p.name, kinds[s.place.Level])
		}
		return protocol.Undecided, ""
	}

	low, high, side := end{s.name, p.name, s.place}, end{p.far.Switch, p.far.Port, p.farPlace}, protocol.Up
	if cmp.Or(cmp.Compare(low.Level, high.Level), cmp.Compare(low.name, high.name), cmp.Compare(low.port, high.port)) > 0 {
		low, high, side = high, low, protocol.Down
	}
	switch twin := cmp.Or(p.twin, p.far.Twin); {
	case low.name == high.name:
		side, fault = protocol.Undecided, "on the same switch: remove the cable"
	case low.Level == protocol.Unplaced:
		return protocol.Undecided, ""
	case low.Level == high.Level:
		side, fault = protocol.Undecided, fmt.Sprintf("and each is %s: cable a switch only to the levels above and below its own", kinds[low.Level])
	case high.Level-low.Level > 1:
		side, fault = protocol.Undecided, fmt.Sprintf("which skips a level: cable the edge switch %s to an aggregation switch, not to a core", low.name)
	case low.Level == protocol.Edge && low.Pod != 0 && high.Pod != 0 && low.Pod != high.Pod:
		fault = fmt.Sprintf("but %s is in pod %d and %s in pod %d: look for swapped cables", low.name, low.Pod, high.name, high.Pod)
	case high.Level == protocol.Core && twin != "":
		fault = fmt.Sprintf("but %s already reaches pod %d through %s: look for swapped cables", high.name, low.Pod, twin)
	default:
		return side, ""
	}
	return side, fmt.Sprintf("%s:%s is cabled to %s:%s, %s", low.name, low.port, high.name, high.port, fault)
}

type end struct {
	name, port string
	protocol.Place
}

var kinds = [...]string{protocol.Edge: "an edge switch", protocol.Aggregation: "an aggregation switch", protocol.Core: "a core switch"}

// findTwins marks a core's links to a second switch of one pod, if it reaches most
// pods through one. The link that is in use stays so.
func (s *Switch) findTwins() {
	for _, p := range s.ports {
		p.twin = ""
	}
	if s.place.Level != protocol.Core {
		return
	}
	pods := map[uint8][]*port{}
	for _, p := range s.ports {
		if p.far != nil && p.farPlace.Level == protocol.Aggregation && p.farPlace.Pod != 0 {
			pods[p.farPlace.Pod] = append(pods[p.farPlace.Pod], p)
		}
	}
	var doubled [][]*port
	for _, ports := range pods {
		if slices.ContainsFunc(ports, func(p *port) bool { return p.far.Switch != ports[0].far.Switch }) {
			doubled = append(doubled, ports)
		}
	}
	if 2*len(doubled) >= len(pods) {
		return
	}
	for _, ports := range doubled {
		i := slices.IndexFunc(ports, func(p *port) bool { return p.side == protocol.Down && p.alive() })
		for _, p := range ports {
			if i >= 0 && p.far.Switch != ports[i].far.Switch {
				p.twin = ports[i].far.Switch
			}
		}
	}
}
