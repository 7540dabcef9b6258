package steer

import (
	"math/rand/v2"
	"slices"
	"time"
)

const grain = 250 * time.Microsecond

// A world is a peer's datapath, the fabric and the far host. It implements [Gauges].
type world struct {
	now    time.Duration
	peer   *Peer
	due    time.Duration
	paths  int
	random *rand.Rand

	cut, cutBack Set
	detoured     Set // switches reroute these, both ways
	loss         float64
	delay        func(path int) time.Duration
	flows        []*flow
	inFlight     []event
	probes       int

	watched         bool
	used, returned  Set
	rerouted        Set
	onto            int
	wanted, current [Buckets]int
	bytes           [Buckets]uint64
	counts, summary [MaxPaths]uint16
	asked           time.Duration
	echoes          [MaxPaths]Echo
}

type event struct {
	at time.Duration
	do func()
}

// A flow sends a packet every millisecond.
type flow struct {
	bucket    int
	size      uint64
	paused    bool
	arrivedAt time.Duration
	outage    time.Duration // the longest
}

func newWorld(paths int, unproven Set, seed uint64) *world {
	w := &world{now: time.Hour, paths: paths, onto: -1, random: rand.New(rand.NewPCG(seed, 1))}
	w.delay = func(int) time.Duration { return grain }
	for i := range w.current {
		if unproven == 0 {
			w.current[i] = i % paths
		}
	}
	w.wanted = w.current
	w.peer = NewPeer(w.now, w, paths, unproven, seed)
	return w
}

func (w *world) start(size uint64, buckets ...int) {
	for _, b := range buckets {
		w.flows = append(w.flows, &flow{bucket: b, size: size, arrivedAt: w.now})
	}
}

func (w *world) run(d time.Duration) {
	for end := w.now + d; w.now < end; w.now += grain {
		for i := 0; i < len(w.inFlight); i++ {
			if e := w.inFlight[i]; e.at <= w.now {
				w.inFlight = slices.Delete(w.inFlight, i, i+1)
				i--
				e.do()
			}
		}
		for _, f := range w.flows {
			if w.now%time.Millisecond == 0 && !f.paused {
				w.send(f)
			}
			f.outage = max(f.outage, w.now-f.arrivedAt)
		}
		if w.due != 0 && w.due <= w.now {
			w.due = w.peer.Step(w.now, w, w.ask)
		}
	}
}

func (w *world) cross(path int, arrive func()) {
	if detoured := w.detoured.has(path); !w.cut.has(path) && w.random.Float64() >= w.loss {
		w.inFlight = append(w.inFlight, event{w.now + w.delay(path), func() {
			if !detoured {
				w.counts[path]++
			}
			arrive()
		}})
	}
}

func (w *world) send(f *flow) {
	w.current[f.bucket] = w.wanted[f.bucket]
	path := w.current[f.bucket]
	if w.used == 0 && !w.watched {
		w.due = w.now
	}
	w.used |= 1 << path
	w.bytes[f.bucket] += f.size
	w.cross(path, func() { f.arrivedAt = w.now })
}

func (w *world) ask(p Probe) {
	const clockOffset = 4_000_000_000
	w.probes++
	asked, back := w.now, p.Back%w.paths
	rerouted := w.detoured & (1<<p.Path | 1<<back)
	w.cross(p.Path, func() {
		counts, delay := w.counts, uint32((w.now-asked).Microseconds()+clockOffset)
		if w.cutBack.has(back) {
			return
		}
		w.inFlight = append(w.inFlight, event{w.now + grain, func() {
			w.returned |= 1 << back
			if w.rerouted |= rerouted; !rerouted.has(p.Path) {
				w.echoes[p.Path] = Echo{asked, w.now - asked, delay}
			}
			if rerouted != 0 && !w.watched {
				w.due = w.now
			}
			if asked >= w.asked {
				w.asked, w.summary = asked, counts
			}
		}})
	})
}

func (w *world) Watch(on bool) bool                         { w.watched = on; return w.used|w.rerouted != 0 }
func (w *world) TakeUsed() (s Set)                          { s, w.used = w.used, 0; return s }
func (w *world) TakeReturned() (s Set)                      { s, w.returned = w.returned, 0; return s }
func (w *world) TakeRerouted() (s Set)                      { s, w.rerouted = w.rerouted, 0; return s }
func (w *world) Detour(int) int                             { return w.onto }
func (w *world) Summary() (time.Duration, [MaxPaths]uint16) { return w.asked, w.summary }
func (w *world) Echo(path int) Echo                         { return w.echoes[path] }
func (w *world) Bucket(i int) (int, uint64)                 { return w.current[i], w.bytes[i] }

func (w *world) Steer(i, path int, _, gap time.Duration) {
	if w.wanted[i] = path; gap == 0 {
		w.current[i] = path
	}
}

// inUse returns the paths that buckets are steered to.
func (w *world) inUse() (s Set) {
	for _, path := range w.wanted {
		s |= 1 << path
	}
	return s
}
