package ldp

import (
	"hash/crc32"
	"slices"
	"time"

	"weft/internal/switchd/protocol"
)

const (
	// A level is taken once the evidence for it has held so long. Leaving one takes
	// longer, so that a neighbour's restart moves none.
	firstHold = 100 * time.Millisecond
	laterHold = 250 * time.Millisecond
	// maxSources are enough to tell pods apart.
	maxSources = 64
)

// A distance counts the links to the nearest source, which is a switch with hosts.
// Edges and cores are at even distances, and the switches between them at odd ones.
// It never rests on levels, so wrong ones can't keep each other up.
type distance uint8

const (
	fromHost distance = 0
	// fromSilence starts the count at a port that is merely silent. That may lead
	// to a switch which has yet to start, so any count from a host that spoke is lower.
	fromSilence distance = 8
	// farthest is from one edge to another. It ends the count when a source goes.
	farthest          = 4
	unknown  distance = 255
)

func (d distance) links() int     { return int(d % fromSilence) }
func (d distance) isSource() bool { return d.links() == 0 }

// A survey is what the ports show of a switch's level.
type survey struct {
	hosts    bool
	distance distance
	sources  []uint32
	level    protocol.Level // Unplaced if they show nothing
}

func (s *Switch) findLevel() {
	s.survey = s.takeSurvey()
	level, hold := s.survey.level, laterHold
	if level != s.wanted {
		s.wanted, s.wantedAt = level, s.now
	}
	if s.place.Level == protocol.Unplaced {
		hold = firstHold
	}
	if level == protocol.Unplaced || level == s.place.Level || !s.reached(s.wantedAt+hold) {
		return
	}
	if level != s.recalled {
		s.recalled = protocol.Unplaced
	}
	s.place, s.proposal = protocol.Place{Level: level}, 0
	for _, p := range s.ports {
		p.undecide()
	}
}

// neighbours returns one announcement of each other switch. Those behind dead links count as they were.
func (s *Switch) neighbours() (near []*announcement) {
	near = make([]*announcement, 0, len(s.ports))
	for _, passes := range []bool{true, false} { // of parallel links, a live one has the later news
		for _, p := range s.ports {
			if p.far != nil && p.passes == passes && p.far.Switch != s.name &&
				!slices.ContainsFunc(near, func(a *announcement) bool { return a.Switch == p.far.Switch }) {
				near = append(near, p.far)
			}
		}
	}
	return near
}

func (s *Switch) takeSurvey() survey {
	near := s.neighbours()
	hosts := count(s.ports, func(p *port) bool { return p.spoke })
	silent := hosts > 0 || slices.ContainsFunc(s.ports, func(p *port) bool { return p.silent })
	v := survey{hosts: hosts > 0, distance: unknown, level: protocol.Unplaced}
	for _, a := range near {
		if a.Distance.links() < farthest {
			v.distance = min(v.distance, a.Distance+1)
		}
	}

	switch {
	case hosts > 0 && !s.hostsAreAstray(near, hosts):
		v.distance, v.level = fromHost, protocol.Edge
	case silent && v.distance > fromSilence:
		v.distance, v.level = fromSilence, protocol.Edge
	case v.distance == unknown:
	case v.distance%2 == 1 && !s.skipsLevel(near, v.distance):
		v.level = protocol.Aggregation
	default:
		v.level = s.edgeOrCore(near, silent)
	}

	for _, a := range near {
		if a.Distance.isSource() && a.Distance+1 == v.distance {
			v.sources = append(v.sources, hashName(a.Switch))
		}
	}
	slices.Sort(v.sources)
	v.sources = v.sources[:min(len(v.sources), maxSources)]
	return v
}

// hostsAreAstray reports whether a switch's hosts are the mistake, and not its
// links: it has more edges for neighbours than it has hosts, or it joins many pods.
func (s *Switch) hostsAreAstray(near []*announcement, hosts int) bool {
	edges := count(near, func(a *announcement) bool { return a.Hosts && a.Level <= protocol.Edge })
	if edges > hosts && 2*edges >= len(near) {
		return true
	}
	return s.place.Level != protocol.Edge && s.countPods(near) > 2
}

// skipsLevel reports whether a switch is next to a source only by a stray cable,
// since more of its neighbours are next to sources than are sources.
func (s *Switch) skipsLevel(near []*announcement, d distance) bool {
	below := count(near, func(a *announcement) bool { return a.Distance == d-1 })
	beside := count(near, func(a *announcement) bool { return a.Distance == d })
	return beside > below || beside == below && s.place.Level == protocol.Core
}

// edgeOrCore places a switch on which no host has spoken. A core joins pods. A
// switch within one is a leaf that has no hosts yet, and must not become its root.
func (s *Switch) edgeOrCore(near []*announcement, silent bool) protocol.Level {
	// The pods of neighbours that have no sources can't be told.
	told := count(near, func(a *announcement) bool { return len(a.Sources) > 0 })
	untold := count(near, func(a *announcement) bool { return len(a.Sources) == 0 && a.Distance%2 == 1 })
	switch {
	case s.countPods(near) > 1:
		return protocol.Core
	case s.recalled == protocol.Edge, s.recalled == protocol.Core && told < 2: // its other links may be dead
		return s.recalled
	case told == 0 && !silent:
		return protocol.Unplaced
	case told > 0 && (untold > told || untold == told && !silent):
		return protocol.Core
	}
	return protocol.Edge
}

// countPods sorts the neighbours by the sources that they share, which needs no server.
func (s *Switch) countPods(near []*announcement) int {
	own := hashName(s.name)
	var pods [][]uint32
	for _, a := range near {
		sources := slices.DeleteFunc(slices.Clone(a.Sources), func(h uint32) bool { return h == own })
		if len(sources) == 0 {
			continue
		}
		apart := pods[:0]
		for _, pod := range pods {
			// One stray cable must not make two pods look like one.
			shared := count(pod, func(h uint32) bool { _, found := slices.BinarySearch(sources, h); return found })
			if 2*shared > min(len(pod), len(sources)) {
				sources = append(sources, pod...)
				slices.Sort(sources)
				sources = slices.Compact(sources)
			} else {
				apart = append(apart, pod)
			}
		}
		pods = apart
		pods = append(pods, sources)
	}
	return len(pods)
}

func hashName(name string) uint32 { return crc32.ChecksumIEEE([]byte(name)) }

func count[T comparable](all []T, counts func(T) bool) (n int) {
	for _, one := range all {
		if counts(one) {
			n++
		}
	}
	return n
}
