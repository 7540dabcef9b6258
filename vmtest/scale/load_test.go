//go:build bench

package scale

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"weft/vmtest/internal/rig"
)

// each does n things, some at once.
func each(t *testing.T, n, atOnce int, do func(i int) error) {
	t.Helper()
	var next atomic.Int64
	var g errgroup.Group
	for range atOnce {
		g.Go(func() error {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				if err := do(i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	rig.Check(t, g.Wait())
}

// saturate has each caller call again as soon as it is answered, and returns the calls a second.
func saturate(t *testing.T, callers int, call func(caller, round int) error) float64 {
	t.Helper()
	var calls atomic.Int64
	began := time.Now()
	each(t, callers, callers, func(caller int) error {
		for round := 0; time.Since(began) < *span; round++ {
			if err := call(caller, round); err != nil {
				return err
			}
			calls.Add(1)
		}
		return nil
	})
	return float64(calls.Load()) / time.Since(began).Seconds()
}

// pace makes calls on time, however long the earlier ones take. It times each
// from when it was due, so a delay of its own counts too.
func pace(t *testing.T, n int, rate float64, call func(i int) error) latencies {
	t.Helper()
	took := make(latencies, n)
	var g errgroup.Group
	began := time.Now()
	for i := range took {
		due := began.Add(time.Duration(float64(i) / rate * float64(time.Second)))
		time.Sleep(time.Until(due))
		g.Go(func() error {
			err := call(i)
			took[i] = time.Since(due)
			return err
		})
	}
	rig.Check(t, g.Wait())
	return took
}

func calls(rate float64) int { return int(rate * span.Seconds()) }

type latencies []time.Duration

func (l latencies) String() string {
	slices.Sort(l)
	at := func(percent int) float64 { return l[(len(l)-1)*percent/100].Seconds() * 1000 }
	return fmt.Sprintf("median %.1f ms, 99%% within %.1f ms, all within %.1f ms", at(50), at(99), at(100))
}

// A meter tells how busy the server and the agents have been since it was made.
type meter struct {
	server       int
	began        time.Time
	served, used time.Duration
}

func newMeter(server int) meter {
	return meter{server, time.Now(), processorTime(server), processorTime(os.Getpid())}
}

// settled returns a meter, once the garbage of earlier loads is gone.
func (c *cluster) settled() meter {
	runtime.GC()
	return newMeter(c.server.Process.Pid)
}

func (m meter) String() string {
	now, passed := newMeter(m.server), time.Since(m.began).Seconds()
	return fmt.Sprintf("cores: server %.2f, agents %.2f", (now.served-m.served).Seconds()/passed, (now.used-m.used).Seconds()/passed)
}

// processorTime returns 0 for a process that has gone, whose callers fail.
func processorTime(pid int) time.Duration {
	var used unix.Timespec
	_ = unix.ClockGettime(int32(^pid<<3|2), &used) // as clock_getcpuclockid(3) names it
	return time.Duration(used.Nano())
}
