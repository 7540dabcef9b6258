// Package steer decides which path each flow to a host takes: it finds the paths
// that have died, mended or filled up. It does no I/O, and reads no clock.
//
// The far host counts what arrives on each path, and sends all the counts in
// answer to any probe. So one probe checks every path in use, by the data's own
// fate and in one direction only. A probe that goes unanswered proves nothing;
// it only raises a doubt, and in doubt all paths are probed at once.
package steer

import (
	"cmp"
	"iter"
	"math/bits"
	"math/rand/v2"
	"time"

	"weft/fabric"
)

const (
	// MaxPaths is how many paths a peer may have.
	MaxPaths = fabric.MaxPaths
	// Buckets is how many groups the flows to a peer are hashed into.
	Buckets = 128
)

const (
	// Tick is how often a busy peer is looked at, and pollEvery how often it is probed.
	Tick      = 5 * time.Millisecond
	pollEvery = 2 * Tick
	// A peer is probed for a while after its traffic stops: a stalled TCP flow sends nothing.
	linger      = 5 * time.Second
	lingerEvery = 250 * time.Millisecond
	// reviewEvery is how often the buckets are weighed.
	reviewEvery = 100 * time.Millisecond
)

// A Set has a bit for each path.
type Set uint32

func (s Set) has(path int) bool { return s&(1<<path) != 0 }

func (s Set) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for rest := s; rest != 0 && yield(bits.TrailingZeros32(uint32(rest))); {
			rest &= rest - 1
		}
	}
}

// after returns the member that follows a path, in a circle; the path itself if there is none.
func (s Set) after(path int) int {
	if s == 0 {
		return path
	}
	return (path + 1 + bits.TrailingZeros32(bits.RotateLeft32(uint32(s), -path-1))) % MaxPaths
}

// Gauges are what the datapath knows of one peer, and its levers.
type Gauges interface {
	// Watch says whether someone is looking. If not, the next use is announced.
	// It reports whether there has been a use, or a rerouting, already.
	Watch(on bool) (busy bool)
	// TakeUsed returns the paths that data has been sent on since the last call.
	TakeUsed() Set
	// TakeReturned returns the peer's own paths by which answers have come since the last call.
	TakeReturned() Set
	// TakeRerouted returns the paths whose frames have come by a detour since the last call.
	TakeRerouted() Set
	// Detour returns the path that a switch last took in place of one; -1 if that is not known.
	Detour(path int) int
	// Summary returns the peer's counts, from its answer to the latest probe that it has answered.
	Summary() (asked time.Duration, heard [MaxPaths]uint16)
	Echo(path int) Echo
	// Bucket returns a bucket's path, which is -1 until it is steered, and all that it has sent.
	Bucket(i int) (path int, bytes uint64)
	// Steer moves a bucket once it has been silent for a gap.
	Steer(i, path int, now, gap time.Duration)
}

// An Echo is what the latest answered probe of one path found.
type Echo struct {
	Asked     time.Duration
	RoundTrip time.Duration
	// Delay is the time one way, in microseconds, plus what the two hosts' clocks differ by.
	Delay uint32
}

// A Probe goes out on one path, and asks for the answer on one of the peer's.
type Probe struct{ Path, Back int }

// A Peer steers the flows to one host.
type Peer struct {
	// Mirrored puts each bucket where the peer, seeing the same paths alive, puts
	// it for the way back. No flow is then shed for congestion.
	Mirrored bool
	// NoFailover keeps flows on a path however much it loses, unless a switch reroutes it.
	NoFailover bool

	paths   []path
	buckets [Buckets]bucket
	random  *rand.Rand

	born       time.Duration
	usedAt     time.Duration
	unpolled   Set // paths that data has taken since they were last probed
	used       Set // and since the last poll
	polledAt   time.Duration
	reviewedAt time.Duration
	turn       int // the path that was last probed in rotation
	trailed    int // and after its data
	polls      int
	spare      int // the path that was last given a bucket

	answers
	doubt    doubt
	scouting scouting
	retryAt  time.Duration // when the paths that are not live are probed next
}

// NewPeer returns a peer that has these paths, of which the unproven ones are
// to carry nothing until a probe has passed. It leaves the flows where they are.
func NewPeer(now time.Duration, g Gauges, paths int, unproven Set, seed uint64) *Peer {
	p := &Peer{paths: make([]path, paths), random: rand.New(rand.NewPCG(seed, 0)), born: now}
	for i := range unproven.all() {
		p.paths[i].state = Untried
	}
	p.summarised, p.heard = g.Summary()
	trusted := min(paths, max(1, bits.TrailingZeros32(uint32(unproven))))
	for i := range p.buckets {
		b := &p.buckets[i]
		if b.path, b.bytes = g.Bucket(i); b.path < 0 || b.path >= paths {
			b.path = i % trusted
		}
	}
	return p
}

// Wake has the peer's paths probed as if there were traffic, and all of them at once.
func (p *Peer) Wake(now time.Duration) {
	p.usedAt, p.retryAt = now, now
	p.suspect(now)
}

// Step takes in what the gauges show, steers the flows, and sends the probes
// that are due. It returns when it is to be called again; 0 if only after the
// next use.
func (p *Peer) Step(now time.Duration, g Gauges, ask func(Probe)) (next time.Duration) {
	if used := g.TakeUsed() & p.every(); used != 0 {
		p.usedAt, p.used, p.unpolled = now, p.used|used, p.unpolled|used
		for i := range used.all() {
			p.paths[i].owe(now - 1) // before any probe of this step
		}
	}
	rerouted := p.heed(now, g, ask)
	if p.listen(now, g) {
		p.place(now, g)
	}
	if now-p.reviewedAt >= reviewEvery {
		p.review(now, g)
	}

	wait := lingerEvery
	switch {
	case p.usedAt == 0 || now-p.usedAt > linger:
		p.rest()
		wait = 0
	case p.doubt.since != 0:
		wait = p.investigate(now, g, ask)
	default:
		p.poll(now, ask)
		if p.unsettled() || p.waiting != 0 || now-p.usedAt < reviewEvery {
			wait = Tick
		}
	}
	if rerouted && (wait == 0 || wait > Tick) {
		wait = Tick // unwatched, each further frame would be announced
	}
	// In a long silence, traffic brings no news.
	if watching := wait != 0 && (wait <= Tick || p.doubt.since != 0); g.Watch(watching) && !watching {
		wait = Tick
	}
	if wait == 0 {
		return 0
	}
	return now + wait
}

func (p *Peer) every() Set { return 1<<len(p.paths) - 1 }

func (p *Peer) where(match func(*path) bool) (s Set) {
	for i := range p.paths {
		if match(&p.paths[i]) {
			s |= 1 << i
		}
	}
	return s
}

func (p *Peer) live() Set { return p.where(func(a *path) bool { return a.state == Live }) }

// unsettled reports whether something has been sent whose fate is not known.
func (p *Peer) unsettled() bool {
	return p.unpolled != 0 || p.where(func(a *path) bool { return a.state == Live && len(a.debts) > 0 }) != 0
}

// poll sends the one probe that keeps the counts coming. It goes to a path
// whose data has just stopped, whose last packets no count would miss; or else
// to each path in turn.
func (p *Peer) poll(now time.Duration, ask func(Probe)) {
	every := max(pollEvery, p.slack(now)/2) // no verdict could come sooner
	if !p.unsettled() {
		every = lingerEvery
	}
	// Steps come a little early or late.
	if now-p.polledAt < every-Tick/2 {
		return
	}
	live := p.live()
	stopped := p.unpolled &^ p.used & live
	p.unpolled &= live
	switch p.polls++; {
	case stopped != 0 && p.polls%4 != 0: // bursts must not keep the others from their turns
		p.trailed = stopped.after(p.trailed)
		p.ask(now, p.trailed, ask)
	case bits.OnesCount32(uint32(p.used)) == 1 && p.used&live != 0 && now-p.polledAt > 2*every:
		p.ask(now, p.used.after(0), ask) // for a lone packet, one probe does both jobs
	default:
		p.turn = cmp.Or(live, p.every()).after(p.turn)
		p.ask(now, p.turn, ask)
	}
	p.expect(now)
	p.used = 0
	p.scout(now, ask)
	if now >= p.retryAt {
		p.retryAt = now + retryEvery
		p.askAll(now, p.every()&^live, ask)
	}
}

// ask probes a path, and has the answer come by one that has brought others.
func (p *Peer) ask(now time.Duration, i int, ask func(Probe)) {
	p.back = cmp.Or(p.returns, 1<<i).after(p.back)
	p.send(now, Probe{i, p.back}, ask)
}

func (p *Peer) askAll(now time.Duration, paths Set, ask func(Probe)) {
	for i := range paths.all() {
		p.ask(now, i, ask)
	}
}

func (p *Peer) send(now time.Duration, probe Probe, ask func(Probe)) {
	p.paths[probe.Path].owe(now)
	p.unpolled &^= 1 << probe.Path
	ask(probe)
}

// rest forgets what an idle peer owes.
func (p *Peer) rest() {
	p.doubt, p.scouting, p.waiting, p.unpolled = doubt{}, scouting{}, 0, 0
	for i := range p.paths {
		p.paths[i].debts, p.paths[i].fitSince = nil, 0
	}
}

// A Status is what is known of one path.
type Status struct {
	State     State
	RoundTrip time.Duration // 0 if it has never been measured
	Bytes     uint64
	Buckets   int
}

// Status describes each path, and says whether they are being watched.
func (p *Peer) Status(now time.Duration, g Gauges) (paths []Status, watched bool) {
	p.weigh(g)
	for _, a := range p.paths {
		s := Status{State: a.state, RoundTrip: a.echo.RoundTrip, Bytes: a.bytes}
		switch {
		case p.silent(now) || a.state == Live && a.heardAt == 0:
			s.State = Untried
		case a.state == Dead && a.fitSince != 0:
			s.State = Held
		}
		paths = append(paths, s)
	}
	for _, b := range p.buckets {
		paths[b.path].Buckets++
	}
	return paths, p.usedAt != 0 && now-p.usedAt <= linger
}
