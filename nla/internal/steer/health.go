package steer

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	// leastSlack is how much later than a probe on another path a packet may arrive, with empty queues.
	leastSlack = 5 * time.Millisecond
	// slackHalfLife is how fast a long round trip is forgotten.
	slackHalfLife = 200 * time.Millisecond
	// proof is how many sends in a row must vanish for a path to be dead.
	proof = 3
	hurry = 2 * time.Millisecond

	// A peer that has not answered for this long is asked ever more slowly.
	// After giveUp every path looks dead, and so all are used.
	silence = 100 * time.Millisecond
	giveUp  = time.Second

	retryEvery = 500 * time.Millisecond
	// A mended path must answer for leastHold, and twice as long for each time
	// in a row that it has died again before it was stable.
	leastHold = 400 * time.Millisecond
	mostFlaps = 6
	stable    = 10 * time.Second
)

// A State is how a path is.
type State int

// The states.
const (
	Live    State = iota
	Untried       // nothing is known of it
	Dead
	Held // it is dead, but answers again
)

func (s State) String() string { return [...]string{"live", "unknown", "dead", "held"}[s] }

type path struct {
	state State
	// debts are the times of the first sends since anything was seen to arrive.
	debts []time.Duration
	// heardAt is the latest time after which something sent is known to have arrived.
	heardAt time.Duration
	// changedAt is when it last died or came to life, and fitSince since when a dead one answers.
	changedAt, fitSince time.Duration
	flaps               int
	// reroutedAt is when a frame of it last came by a detour.
	reroutedAt time.Duration

	echo  Echo
	queue queue
	bytes uint64
}

func (a *path) owe(at time.Duration) {
	if len(a.debts) < 4*proof {
		a.debts = append(a.debts, at)
	}
}

// settle forgives what was sent before a time.
func (a *path) settle(before time.Duration) {
	a.debts = slices.DeleteFunc(a.debts, func(at time.Duration) bool { return at < before })
}

// overdue counts the sends that should have arrived by a time.
func (a *path) overdue(by time.Duration) int {
	n, _ := slices.BinarySearch(a.debts, by+1)
	return n
}

func (a *path) die(now time.Duration) {
	if a.flaps = min(a.flaps+1, mostFlaps); a.changedAt == 0 || a.state != Live || now-a.changedAt > stable {
		a.flaps = 0
	}
	a.state, a.changedAt, a.fitSince, a.debts = Dead, now, 0, nil
}

// mend brings a path to life if it has answered for long enough, or at once if it is needed.
func (a *path) mend(now time.Duration, needed bool) bool {
	if a.state == Live || a.heardAt <= a.changedAt {
		return false
	}
	if a.state == Dead {
		a.fitSince = cmp.Or(a.fitSince, a.heardAt)
		if !needed && a.heardAt-a.fitSince < leastHold<<a.flaps {
			return false
		}
		a.changedAt = now
	}
	a.state = Live
	return true
}

// answers is what a peer has said.
type answers struct {
	summarised time.Duration // when the latest probe that it has answered was sent
	heard      [MaxPaths]uint16
	// waiting is when the first poll since then was sent; 0 if none was.
	waiting time.Duration
	// returns are the peer's paths that answers come by, and back the last that was asked for.
	returns Set
	back    int
	// slowest is the longest recent round trip, as it stood at slowestAt.
	slowest, slowestAt time.Duration
	floor              floor
}

// slack is how long anything may take before it counts as lost.
func (a *answers) slack(now time.Duration) time.Duration {
	return max(leastSlack, hurry+2*a.slowestBy(now))
}

func (a *answers) slowestBy(now time.Duration) time.Duration {
	return time.Duration(float64(a.slowest) * math.Exp2(-float64(now-a.slowestAt)/float64(slackHalfLife)))
}

func (p *Peer) expect(now time.Duration) { p.polledAt, p.waiting = now, cmp.Or(p.waiting, now) }

func (p *Peer) silent(now time.Duration) bool { return p.waiting != 0 && now-p.waiting > silence }

// listen takes in the peer's answers, and reports whether flows may have to move.
func (p *Peer) listen(now time.Duration, g Gauges) (moves bool) {
	if returned := g.TakeReturned(); returned != 0 {
		p.returns |= returned
		p.readEchoes(now, g)
		p.readSummary(g)
		moves = p.judge(now)
	}
	if p.waiting != 0 && now-p.waiting >= p.slack(now)-Tick/2 {
		p.suspect(now)
	}
	return moves
}

func (p *Peer) readEchoes(now time.Duration, g Gauges) {
	for i := range p.paths {
		a := &p.paths[i]
		if e := g.Echo(i); e.Asked > max(a.echo.Asked, p.born-1) {
			a.echo, a.heardAt = e, max(a.heardAt, e.Asked)
			a.settle(e.Asked + 1)
			a.queue.add(p.floor.above(now, e.Delay))
			p.slowest, p.slowestAt = max(p.slowestBy(now), min(e.RoundTrip, silence)), now
		}
	}
}

func (p *Peer) readSummary(g Gauges) {
	asked, heard := g.Summary()
	for i := range p.paths {
		if a := &p.paths[i]; heard[i] != p.heard[i] {
			a.settle(asked)
			if p.summarised >= p.born {
				a.heardAt = max(a.heardAt, p.summarised)
			}
		}
	}
	if asked >= p.polledAt {
		p.waiting = 0
	} else if p.waiting != 0 && asked >= p.waiting {
		p.waiting = p.polledAt
	}
	p.summarised, p.heard = asked, heard
}

func (p *Peer) judge(now time.Duration) (moves bool) {
	due := p.summarised - p.slack(now)
	for i := range p.paths {
		a := &p.paths[i]
		switch overdue := a.overdue(due); {
		case overdue == 0:
		case a.state == Dead:
			a.changedAt, a.fitSince, a.debts = p.summarised, 0, nil
		case p.doubt.since == 0:
			p.suspect(now)
		case overdue >= proof && p.summarised >= p.doubt.since:
			a.die(now)
			moves = true
		}
		moves = a.mend(now, false) || moves
	}
	if p.live() == 0 {
		for i := range p.paths {
			moves = p.paths[i].mend(now, true) || moves
		}
	}
	return moves || p.doubt.since != 0 // a dead path's flows may be waiting for a good one
}

// A doubt lasts until each path has been heard since it began, or is dead.
type doubt struct {
	since  time.Duration // 0 while there is none
	rounds int
	next   time.Duration
}

func (p *Peer) suspect(now time.Duration) {
	if p.doubt.since == 0 && !p.NoFailover {
		p.doubt, p.scouting = doubt{since: now}, scouting{}
		p.returns = 0 // those may be what has failed
	}
}

// good returns the live paths that are above the present doubt.
func (p *Peer) good() Set {
	return p.where(func(a *path) bool { return a.state == Live && a.heardAt >= p.doubt.since })
}

// investigate sends the probes that a doubt calls for, and returns how long to wait.
func (p *Peer) investigate(now time.Duration, g Gauges, ask func(Probe)) time.Duration {
	d, good := &p.doubt, p.good()|p.lastResort(now)
	open := p.where(func(a *path) bool { return a.state != Dead }) &^ good
	if open == 0 && good != 0 {
		*d, p.waiting = doubt{}, 0
		return Tick
	}
	answered := p.summarised >= d.since
	if returned := answered && d.next-now > silence/2; now < d.next && !returned {
		return d.next - now
	}

	wait := max(hurry, p.slack(now)/8)
	switch {
	case p.silent(now):
		// By the time that it answers, what it has missed says nothing of any path.
		for i := range p.paths {
			p.paths[i].debts = nil
		}
		d.since, p.returns, wait = now, 0, min((now-p.waiting)/2, giveUp)
		if now-p.waiting > giveUp {
			p.scatter(now, g)
		}
		p.survey(now, ask)
	case !answered || good == 0:
		p.survey(now, ask)
		wait = max(wait, min(now-d.since, silence)/2)
	default:
		// The last of these needs an answer to a later probe to be missed.
		p.askAll(now, open&p.where(func(a *path) bool { return len(a.debts) < proof }), ask)
		p.turn = good.after(p.turn)
		p.ask(now, p.turn, ask)
	}
	p.expect(now)
	d.next = now + wait
	return min(wait, silence/2)
}

// survey probes every path, without knowing by which an answer can come. Each round pairs them anew.
func (p *Peer) survey(now time.Duration, ask func(Probe)) {
	for i := range p.paths {
		p.send(now, Probe{i, (i + p.doubt.rounds) % MaxPaths}, ask)
	}
	p.doubt.rounds++
}
