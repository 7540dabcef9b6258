package sounding

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"weft/fabric"
	"weft/internal/model"
)

// A world has the same paths to each host, and answers at once.
type world struct {
	limits  []int  // of each path; 0 if it is dead
	returns uint32 // the paths that work on the way back
	loss    float64
	random  *rand.Rand
	depths  map[model.HostID]Depths
	bytes   int
	// queue is how many probes of a round arrive at most.
	queue, queued int
	// batched has a probe that is too large take the rest of its round with it.
	batched bool
}

func newWorld(limits []int, returns uint32) *world {
	return &world{limits: limits, returns: returns, queue: math.MaxInt, random: rand.New(rand.NewPCG(1, 2)), depths: map[model.HostID]Depths{}}
}

func (w *world) Depths(host model.HostID) (Depths, error) {
	w.queued = 0
	return w.depths[host], nil
}

func (w *world) Send(host model.HostID, p Probe) error {
	w.bytes += p.Size
	if w.batched && p.Size > w.limits[p.Lane] {
		w.queued = w.queue
	}
	if w.queued++; w.queued > w.queue || p.Course == Routed || p.Size > w.limits[p.Lane] || w.returns&(1<<(p.Back%len(w.limits))) == 0 || w.random.Float64() < w.loss {
		return nil
	}
	d := w.depths[host]
	if d.Courses |= 1 << p.Course; p.Course == Path {
		d.Passed[p.Lane], d.Returned = max(d.Passed[p.Lane], p.Size), d.Returned|1<<p.Back
	}
	w.depths[host] = d
	return nil
}

func (w *world) sound(t *testing.T, hosts, size int, limit time.Duration) (results []Result, took time.Duration) {
	synctest.Test(t, func(t *testing.T) {
		targets := make([]Target, hosts)
		for i := range targets {
			targets[i] = Target{Host: model.HostID(i + 1), Lanes: len(w.limits), Size: size}
		}
		ctx, cancel := context.WithTimeout(t.Context(), limit)
		defer cancel()
		began := time.Now()
		results, _ = Run(ctx, w, targets) // a world has no errors
		took = time.Since(began)
	})
	return results, took
}

func TestEachPathsLimitIsFound(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		size := rapid.SampledFrom([]int{1280, 1450, 8950}).Draw(r, "size")
		limits := rapid.SliceOfN(rapid.OneOf(rapid.Just(0), rapid.Just(size), rapid.IntRange(Least, size)), 1, fabric.MaxPaths).Draw(r, "limits")
		// At least every other path works on the way back.
		w := newWorld(limits, rapid.Uint32().Draw(r, "returns")|0x55555555)
		w.loss = 0.02
		results, _ := w.sound(t, 1, size, time.Minute)
		alive := 0
		for _, limit := range limits {
			alive += min(limit, 1)
		}
		if alive*4 < len(limits) {
			return // so few may go unseen among the silent ones
		}
		for lane, limit := range limits {
			if got := results[0]; !got.Done || got.Passed[lane] != limit || !got.Took(TheirStack) || !got.Took(OurStack) {
				r.Fatalf("lane %d carries %d, and the result is %+v", lane, limit, got)
			}
		}
	})
}

func TestAShortQueueHidesNoLimit(t *testing.T) {
	for name, c := range map[string]struct {
		limits  []int
		batched bool
	}{
		"all narrow":  {limits: []int{1403, 1403}},
		"half narrow": {limits: []int{1403, 1500}},
		"in batches":  {limits: []int{1403, 1403}, batched: true},
	} {
		w := newWorld(slices.Repeat(c.limits, fabric.MaxPaths/2), ^uint32(0))
		w.queue, w.batched = 70, c.batched
		if results, _ := w.sound(t, 1, 1500, time.Minute); !slices.Equal(results[0].Passed[:], w.limits) {
			t.Errorf("%s: the lanes are said to carry %d", name, results[0].Passed)
		}
	}
}

func TestTheLargestClusterIsSoundedInTime(t *testing.T) {
	const limit = 30 * time.Second
	for name, c := range map[string]struct{ carried, hosts int }{"sound": {1450, model.MaxHosts}, "dead": {0, 256}, "narrow": {1400, 128}} {
		limits := make([]int, fabric.MaxPaths)
		for i := range limits {
			limits[i] = c.carried
		}
		w := newWorld(limits, ^uint32(0))
		results, took := w.sound(t, c.hosts, 1450, limit)
		t.Logf("%d hosts with %s paths: %v, %d MB", c.hosts, name, took, w.bytes/1e6)
		for i, r := range results {
			want := c.carried
			if name == "narrow" && !r.Exact {
				want = Least
			}
			if !r.Done || r.Passed[7] != want {
				t.Fatalf("%s paths: after %v, host %d has %+v", name, took, i, r)
			}
		}
	}
}

func TestWhatTimeLeavesOpenIsNotDone(t *testing.T) {
	results, took := newWorld([]int{0, 0}, 0).sound(t, 3, 1450, time.Second)
	if took != time.Second || results[0].Done || results[2].Done {
		t.Errorf("after %v: %+v", took, results)
	}
}
