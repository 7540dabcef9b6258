package steer

import (
	"time"
)

// Large flows that share a link fill its queue. Their hosts see that in the
// delay of probes, and move one to a path whose queue is empty, as VL2 rehashes
// a flow on congestion (section 4.2.2).
const (
	largeRate = 250_000 // bytes a second
	// congested is the shortest queue that is worth leaving.
	congested = 300 * time.Microsecond
	// Another path's queue must stay this many times shorter.
	margin = 4
	// scouts is how many other paths are tried, each with so many probes.
	scouts, scoutRounds = 8, 6

	// A flow that has been moved, or for which there was no better path, is
	// left alone, each time for twice as long: it may be chasing its own queue.
	leastRest, mostRest = 200 * time.Millisecond, 10 * time.Second
)

// A floor is the least delay to a peer. It rises slowly, as two clocks may drift.
type floor struct {
	delay uint32
	at    time.Duration
}

// above returns how long a probe with this delay has spent in queues.
func (f *floor) above(now time.Duration, delay uint32) time.Duration {
	const drift = 10_000 // one part in so many
	queued := time.Duration(int32(delay-f.delay))*time.Microsecond - (now-f.at)/drift
	if f.at == 0 || queued <= 0 || queued > giveUp { // the last, if the peer has rebooted
		f.delay, f.at, queued = delay, now, 0
	}
	return queued
}

// A queue has the delays that a path's probes have met since it was last scouted.
type queue struct {
	last, sum, most time.Duration
	samples         int
}

func (q *queue) add(d time.Duration) {
	q.last, q.sum, q.most, q.samples = d, q.sum+d, max(q.most, d), q.samples+1
}

func (q *queue) mean() time.Duration { return q.sum / time.Duration(max(q.samples, 1)) }

// A scouting compares the path of a large bucket with some others.
type scouting struct {
	bucket int
	own    Set // the bucket's path; empty while there is no scouting
	others Set
	rounds int
}

// shed ends a scouting that is complete, or begins the next.
func (p *Peer) shed(now time.Duration, g Gauges) {
	if s := p.scouting; s.own == 0 {
		p.pickScouts(now)
	} else if s.rounds > scoutRounds || s.others == 0 {
		p.scouting = scouting{}
		p.relieve(now, g, s)
	}
}

func (p *Peer) pickScouts(now time.Duration) {
	large := uint64((now - p.reviewedAt).Seconds() * largeRate)
	s := scouting{bucket: -1}
	for i, b := range p.buckets {
		// The slowest is the likeliest to be sharing its link.
		if b.recent >= large && now >= b.restTo && b.forceAt == 0 && (s.bucket < 0 || b.recent < p.buckets[s.bucket].recent) {
			s.bucket = i
		}
	}
	if s.bucket < 0 || p.doubt.since != 0 {
		return
	}
	s.own = 1 << p.buckets[s.bucket].path
	for _, i := range p.random.Perm(len(p.paths))[:min(scouts, len(p.paths))] {
		s.others |= 1 << i & p.live() &^ s.own
	}
	for i := range (s.own | s.others).all() {
		p.paths[i].queue = queue{last: p.paths[i].queue.last}
	}
	p.scouting = s
}

// scout sends one round of a scouting's probes. The first are on the bucket's
// own path alone, and most scoutings end there.
func (p *Peer) scout(now time.Duration, ask func(Probe)) {
	s := &p.scouting
	if s.own == 0 || s.others == 0 {
		return
	}
	own := &p.paths[s.own.after(0)].queue
	for i := range s.others.all() {
		if own.samples > 1 && (own.most < congested || p.paths[i].queue.most*margin > own.most) {
			s.others &^= 1 << i
		}
	}
	switch {
	case own.samples < 2 && s.rounds == 0:
		p.askAll(now, s.own, ask)
	case s.others != 0:
		if s.rounds++; s.rounds <= scoutRounds {
			p.askAll(now, s.own|s.others, ask)
		}
	}
}

func (p *Peer) relieve(now time.Duration, g Gauges, s scouting) {
	b := &p.buckets[s.bucket]
	own, best := p.paths[b.path].queue.mean(), -1
	for i := range (s.others & p.live()).all() {
		q := p.paths[i].queue
		if q.samples > scoutRounds/2 && q.most*margin < own && (best < 0 || q.most < p.paths[best].queue.most) {
			best = i
		}
	}
	rest := max(b.rest, leastRest)
	if best >= 0 && own >= congested && s.own.has(b.path) {
		b.shed, b.rest = true, min(2*rest, mostRest)
		p.move(now, g, s.bucket, best, false)
	} else {
		b.rest = max(b.rest, min(2*rest, giveUp))
	}
	// At random, so that two hosts don't keep making the same move together.
	b.restTo = now + rest/2 + time.Duration(p.random.Int64N(int64(rest)))
}
