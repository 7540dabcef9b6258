package steer

import (
	"math/bits"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// busyWorld has some flows that have run for a while.
func busyWorld(t *rapid.T) *world {
	w := newWorld(rapid.SampledFrom([]int{2, 3, 8, 32}).Draw(t, "paths"), 0, rapid.Uint64().Draw(t, "seed"))
	w.start(100, rapid.SliceOfN(rapid.IntRange(0, Buckets-1), 1, 8).Draw(t, "flows")...)
	w.run(grain * time.Duration(rapid.IntRange(200, 400).Draw(t, "warm-up")))
	return w
}

// some returns any of a world's paths but one.
func some(t *rapid.T, w *world, label string) Set {
	return Set(rapid.Uint32().Draw(t, label)) & w.peer.every() &^ (1 << rapid.IntRange(0, w.paths-1).Draw(t, "spared"))
}

func worstOutage(w *world) (worst time.Duration) {
	for _, f := range w.flows {
		worst = max(worst, f.outage)
	}
	return worst
}

func TestOnlyTheFlowsOfDeadPathsMoveAndTheyComeBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := busyWorld(t)
		home := w.wanted
		w.cut = some(t, w, "cut")
		if rapid.Bool().Draw(t, "both ways") {
			w.cutBack = w.cut
		}
		w.run(500 * time.Millisecond)
		if worst := worstOutage(w); worst > 40*time.Millisecond {
			t.Fatalf("a flow was out for %s", worst)
		}
		for i, path := range w.wanted {
			if w.cut.has(path) || path != home[i] && !w.cut.has(home[i]) {
				t.Fatalf("bucket %d went from path %d to %d; cut are %b", i, home[i], path, w.cut)
			}
		}
		w.cut, w.cutBack = 0, 0
		if w.run(2 * time.Second); w.wanted != home {
			t.Fatalf("the buckets are on %v", w.wanted)
		}
	})
}

func TestLostAnswersCondemnNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := busyWorld(t)
		home := w.wanted
		w.cutBack = Set(rapid.Uint32().Draw(t, "cut back"))
		if w.run(1500 * time.Millisecond); w.wanted != home {
			t.Fatalf("the buckets are on %v", w.wanted)
		}
	})
}

func TestAKnownFailureCostsFewProbes(t *testing.T) {
	w := newWorld(32, 0, 1)
	w.start(100, 0, 1, 2, 3)
	w.cut, w.cutBack = 0x55555555, 0x33333333
	w.run(time.Second)
	w.probes = 0
	if w.run(time.Second); w.probes > 140 {
		t.Errorf("a second took %d probes", w.probes)
	}
}

func TestAStalledFlowFindsANewPathWaiting(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := busyWorld(t)
		w.cut = 1 << w.wanted[w.flows[0].bucket]
		w.run(time.Millisecond)
		for _, f := range w.flows {
			f.paused = true
		}
		if w.run(150 * time.Millisecond); w.inUse()&w.cut != 0 {
			t.Fatal("TCP's first retransmission would be lost too")
		}
	})
}

func TestBurstsLeaveNoPathUnmeasured(t *testing.T) {
	w := newWorld(32, 0, 1)
	for b := range 31 {
		w.start(100, b)
	}
	for range 30 {
		for _, d := range []time.Duration{time.Millisecond, 100 * time.Millisecond} {
			w.run(d)
			for _, f := range w.flows {
				f.paused = !f.paused
			}
		}
	}
	if status, _ := w.peer.Status(w.now, w); slices.ContainsFunc(status, func(s Status) bool { return s.RoundTrip == 0 }) {
		t.Errorf("the paths are %+v", status)
	}
}

func TestAFlappingPathIsHeldBack(t *testing.T) {
	w := newWorld(4, 0, 1)
	w.start(100, 0, 1)
	for range 4 {
		w.cut = 1
		w.run(100 * time.Millisecond)
		for w.cut = 0; !w.inUse().has(0); {
			w.run(100 * time.Millisecond)
		}
	}
	w.cut = 1
	w.run(100 * time.Millisecond)
	w.cut = 0
	w.run(5 * time.Second)
	if status, _ := w.peer.Status(w.now, w); status[0].State != Held || w.inUse().has(0) {
		t.Fatalf("the path is %+v", status[0])
	}

	w.cut, w.flows[0].outage = 0b1110, 0
	if w.run(100 * time.Millisecond); w.inUse() != 1 || w.flows[0].outage > 40*time.Millisecond {
		t.Errorf("with no other path left, the buckets are on %b after %s", w.inUse(), w.flows[0].outage)
	}
}

func TestIfEveryPathLooksDeadAllAreUsed(t *testing.T) {
	w := newWorld(4, 0, 1)
	w.start(100, 0, 1)
	w.run(100 * time.Millisecond)
	w.cut = 0b0011
	w.run(100 * time.Millisecond)
	w.cutBack = 0b1111
	w.run(3 * time.Second)
	w.probes = 0
	if w.run(2 * time.Second); w.inUse() != 0b1111 || w.probes > 12 {
		t.Fatalf("the buckets are on %b, and two seconds took %d probes", w.inUse(), w.probes)
	}
	w.cutBack = 0
	if w.run(1100 * time.Millisecond); w.inUse() != 0b1100 {
		t.Errorf("once the peer answers again, the buckets are on %b", w.inUse())
	}
}

func TestAnIdlePeerCostsNoProbes(t *testing.T) {
	w := newWorld(32, 0, 1)
	w.due = w.now
	w.run(time.Second)
	before := w.probes
	w.start(100, 7)
	w.run(time.Second)
	busy := w.probes
	w.flows = nil
	w.run(linger + time.Second)
	after := w.probes
	if w.run(time.Minute); before != 0 || busy < 90 || busy > 110 || after-busy > 30 || w.probes != after || w.due != 0 {
		t.Errorf("probes so far: %d before the traffic, %d during it, %d after it, %d much later", before, busy, after, w.probes)
	}
}

func TestUnprovenPathsCarryNothingUntilAProbePasses(t *testing.T) {
	w := newWorld(4, 0b1111, 1)
	w.cut, w.cutBack = 0b0100, 0b0100
	w.start(100, 0, 1, 2, 3)
	for range 1000 {
		if w.run(time.Millisecond); w.inUse()&w.cut != 0 {
			t.Fatal("a bucket is on the path that was never set up")
		}
	}
	if w.inUse() != 0b1011 {
		t.Fatalf("the buckets are on %b", w.inUse())
	}
	w.cut, w.cutBack = 0, 0
	if w.run(2 * time.Second); w.inUse() != 0b1111 {
		t.Errorf("the buckets are on %b", w.inUse())
	}
}

func TestANewAgentLeavesFlowsOffADeadPath(t *testing.T) {
	w := newWorld(8, 0, 1)
	w.start(100, 0, 1, 2, 3)
	w.cut, w.cutBack = 0b0101, 0b0101
	w.run(200 * time.Millisecond)
	w.peer = NewPeer(w.now, w, w.paths, 0, 2)
	for range 1000 {
		if w.run(time.Millisecond); w.inUse()&w.cut != 0 {
			t.Fatal("a bucket is back on a dead path")
		}
	}
}

func TestLossAndLongQueuesRaiseFewFalseAlarms(t *testing.T) {
	w := newWorld(32, 0, 1)
	w.loss = 0.01
	w.delay = func(path int) time.Duration { return time.Duration(path%3) * 10 * time.Millisecond }
	w.start(100, 0, 1, 2, 3, 4, 5)
	w.run(3 * time.Second)
	home := w.wanted
	for range 200 {
		if w.run(50 * time.Millisecond); w.wanted != home {
			t.Fatalf("the buckets went to %v", w.wanted)
		}
	}
}

func TestLargeFlowsEndUpOnALinkEach(t *testing.T) {
	const links = 4
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(32, 0, rapid.Uint64().Draw(t, "seed"))
		load := func(link int) (flows int) {
			for _, f := range w.flows {
				if w.current[f.bucket]%links == link {
					flows++
				}
			}
			return flows
		}
		w.delay = func(path int) time.Duration {
			return grain + time.Duration(min(load(path%links), 1))*2*time.Millisecond
		}
		w.start(6000, rapid.SliceOfNDistinct(rapid.IntRange(0, Buckets-1), links, links, rapid.ID).Draw(t, "flows")...)
		for range 200 {
			var busy Set
			for link := range links {
				busy |= Set(min(load(link), 1)) << link
			}
			if bits.OnesCount32(uint32(busy)) == links {
				settled := w.wanted
				if w.run(time.Second); !slices.EqualFunc(w.flows, w.flows, func(f, _ *flow) bool { return w.wanted[f.bucket] == settled[f.bucket] }) {
					t.Fatal("a flow has left a link of its own")
				}
				return
			}
			w.run(reviewEvery)
		}
		t.Fatalf("a link is still idle")
	})
}

func TestMirroredPeersAgreeWhateverFailedFirst(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		paths := rapid.SampledFrom([]int{2, 4, 16}).Draw(t, "paths")
		ends := [2]*world{newWorld(paths, 0, 1), newWorld(paths, 0, 2)}
		cut := some(t, ends[0], "cut")
		for _, w := range ends {
			w.peer.Mirrored = true
			w.start(100, 0, 1, 2, 3)
			w.run(time.Second)
			for _, w.cut = range []Set{cut & Set(rapid.Uint32().Draw(t, "first")), cut} {
				before := w.wanted
				w.cutBack = w.cut
				w.run(time.Second)
				for i, path := range w.wanted {
					if w.cut.has(path) || path != before[i] && !w.cut.has(before[i]) {
						t.Fatalf("bucket %d went from path %d to %d; cut are %b", i, before[i], path, w.cut)
					}
				}
			}
		}
		if ends[0].wanted != ends[1].wanted {
			t.Fatalf("one end has its buckets on\n%v, and the other on\n%v", ends[0].wanted, ends[1].wanted)
		}
	})
}
