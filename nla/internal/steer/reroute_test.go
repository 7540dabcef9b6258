package steer

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestAReroutedPathIsLeftUntilItIsMended(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := busyWorld(t)
		w.peer.Mirrored, w.peer.NoFailover = rapid.Bool().Draw(t, "mirrored"), rapid.Bool().Draw(t, "no failover")
		home := w.wanted
		w.detoured = some(t, w, "rerouted")
		w.run(700 * time.Millisecond)
		for range 15 {
			if w.run(100 * time.Millisecond); w.inUse()&w.detoured != 0 {
				t.Fatalf("the buckets are on %b, and rerouted are %b", w.inUse(), w.detoured)
			}
		}
		if worst := worstOutage(w); worst > 2*time.Millisecond {
			t.Fatalf("a flow was out for %s", worst)
		}
		w.detoured = 0
		if w.run(2 * time.Second); w.wanted != home {
			t.Fatalf("the buckets are on %v", w.wanted)
		}
	})
}

func TestFlowsTakeAReroutedPathIfNoOtherIsLeft(t *testing.T) {
	for _, mirrored := range []bool{false, true} {
		w := newWorld(4, 0, 1)
		w.peer.Mirrored = mirrored
		w.start(100, 0, 1, 2, 3)
		w.run(100 * time.Millisecond)
		w.detoured = 0b0100
		w.run(200 * time.Millisecond)
		w.cut, w.cutBack = 0b1011, 0b1011
		if w.run(3 * time.Second); w.inUse() != w.detoured || worstOutage(w) > 60*time.Millisecond {
			t.Errorf("mirrored %v: the buckets are on %b, after an outage of %s", mirrored, w.inUse(), worstOutage(w))
		}
		if failed := w.peer.Failed(w.now); failed != 0b1111 {
			t.Errorf("mirrored %v: only the paths %b have failed", mirrored, failed)
		}
	}
}

func TestAReceiverAnswersOnTheNewPathAndTellsTheSender(t *testing.T) {
	w := newWorld(4, 0, 1)
	w.rerouted, w.onto = 1<<1, 3
	var probed Set
	w.peer.Step(w.now, w, func(p Probe) { probed |= 1 << p.Path })
	if w.wanted[1] != 3 || w.wanted[5] != 3 || w.wanted[2] != 2 || !probed.has(1) {
		t.Errorf("the paths %b were probed, and the buckets are on %v", probed, w.wanted)
	}
}

// Else two idle hosts would keep each other awake.
func TestOldNewsOfAReroutingWakesNobody(t *testing.T) {
	w := newWorld(4, 0, 1)
	w.detoured, w.rerouted, w.due = 1, 1, w.now
	w.run(2 * linger)
	w.probes, w.rerouted, w.due = 0, 1, w.now
	if w.run(time.Second); w.probes != 0 || w.due != 0 {
		t.Errorf("an idle peer got %d probes, and is next due at %s", w.probes, w.due)
	}
}

func TestWithoutFailoverFlowsStayOnADeadPath(t *testing.T) {
	w := newWorld(4, 0, 1)
	w.peer.NoFailover = true
	w.start(100, 0, 1)
	w.run(100 * time.Millisecond)
	home := w.wanted
	w.cut, w.cutBack = 1, 1
	if w.run(2 * time.Second); w.wanted != home {
		t.Errorf("the buckets are on %v", w.wanted)
	}
}
