package steer

import (
	"math/rand/v2"
	"time"
)

const (
	// leastGap is the pause in a flow after which another path can't reorder it, with empty queues.
	leastGap = 500 * time.Microsecond
	// gapPatience is how long a move waits for such a pause.
	gapPatience = 200 * time.Millisecond
	// A bucket that has been shed goes home once it has been idle for this long.
	homeAfter = time.Second
)

// A bucket holds the flows of one hash. Its home is the path of its own number,
// so that on a healthy fabric all paths have their share.
type bucket struct {
	path    int
	forceAt time.Duration // when it is moved without a gap; 0 if no move is pending

	bytes  uint64 // as last read
	recent uint64 // since the last review
	busyAt time.Duration

	shed   bool // it is away from home because of congestion
	restTo time.Duration
	rest   time.Duration
}

func (p *Peer) home(i int) int { return i % len(p.paths) }

// move steers a bucket. Unless it is urgent, that waits for a gap.
func (p *Peer) move(now time.Duration, g Gauges, i, to int, urgent bool) {
	p.weighOne(g, i)
	b, gap := &p.buckets[i], time.Duration(0)
	if b.forceAt = 0; !urgent {
		b.forceAt, gap = now+gapPatience, leastGap+p.paths[b.path].queue.last
	}
	b.path = to
	g.Steer(i, to, now, gap)
}

// place takes the buckets off the paths that are not live, and brings back
// those whose home is live again. It touches no others.
func (p *Peer) place(now time.Duration, g Gauges) {
	good := p.good()&p.where(func(a *path) bool { return a.heardAt != 0 }) | p.lastResort(now)
	if good == 0 {
		return
	}
	for i := range p.buckets {
		b, home := &p.buckets[i], p.home(i)
		switch state := p.paths[b.path].state; {
		case state == Dead && good.has(b.path):
		case p.Mirrored && !good.has(home):
			if to := refuge(i, good); to != b.path && (state == Dead || b.path != home) {
				p.move(now, g, i, to, state == Dead)
			}
		case b.path != home && good.has(home) && (!b.shed || state != Live):
			b.shed = false
			p.move(now, g, i, home, state == Dead)
		case state == Dead:
			p.spare, b.shed = good.after(p.spare), false
			p.move(now, g, i, p.spare, true)
		case b.forceAt != 0:
			if from, _ := g.Bucket(i); from >= 0 && from < len(p.paths) && p.paths[from].state == Dead {
				p.move(now, g, i, b.path, true) // it has died under a bucket that was leaving
			}
		}
	}
}

// refuge picks one of some paths for a bucket, by nothing but the two. When
// another path comes or goes, the choice changes only if it is that one.
func refuge(bucket int, paths Set) (best int) {
	var highest uint64
	for path := range paths.all() {
		if weight := rand.NewPCG(uint64(bucket), uint64(path)).Uint64(); weight >= highest {
			best, highest = path, weight
		}
	}
	return best
}

// scatter gives every path its share again.
func (p *Peer) scatter(now time.Duration, g Gauges) {
	for i := range p.buckets {
		if home := p.home(i); p.buckets[i].path != home && p.paths[home].heardAt != 0 {
			p.move(now, g, i, home, true)
		}
	}
}

// weigh credits what the buckets have sent to their paths.
func (p *Peer) weigh(g Gauges) {
	for i := range p.buckets {
		p.weighOne(g, i)
	}
}

func (p *Peer) weighOne(g Gauges, i int) {
	b := &p.buckets[i]
	_, bytes := g.Bucket(i)
	sent := bytes - min(bytes, b.bytes)
	b.bytes, b.recent = bytes, b.recent+sent
	p.paths[b.path].bytes += sent
}

// review does what follows the buckets' sizes, or the clock.
func (p *Peer) review(now time.Duration, g Gauges) {
	p.weigh(g)
	if !p.Mirrored && !p.NoFailover {
		p.shed(now, g)
	}
	for i := range p.buckets {
		b := &p.buckets[i]
		if b.recent > 0 {
			b.recent, b.busyAt = 0, now
		} else if now-b.busyAt > homeAfter {
			b.shed, b.rest = false, 0
		}
		if b.forceAt != 0 && now >= b.forceAt {
			p.move(now, g, i, b.path, true)
		}
	}
	if !p.silent(now) {
		p.place(now, g)
	}
	p.reviewedAt = now
}
