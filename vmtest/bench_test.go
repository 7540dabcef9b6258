//go:build bench

package vmtest

import (
	"errors"
	"flag"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	"golang.org/x/sys/unix"

	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

var rounds = flag.Int("bench.rounds", 1000, "how many turns each set-up gets at each load")

// TestBenchDatapath is the main benchmark; docs/benchmark.md has its method.
// It fails only if frames are lost.
func TestBenchDatapath(t *testing.T) {
	compare(t, []setup{
		barePeer(t), weftSetup(t, "weft", false), weftSetup(t, "weft, older kernels' receive path", true),
		rewriting(t, model.ModeTorii), rewriting(t, model.ModePortLand), limit(t),
	}, oneFlow...)
}

// A column is one load, and how its rate is shown.
type column struct {
	title, unit string
	scale       float64
	load        workload
}

var oneFlow = []column{
	{"packet rate", "Mframe/s", 1e-6, smallFrames},
	{"bulk rate", "Gbit/s", 8e-9, bulk},
	{"round trips", "k/s", 1e-3, roundTrips},
}

// compare prints each set-up's speed as a ratio to the first one's.
func compare(t *testing.T, setups []setup, columns ...column) {
	rig.Check(t, pinTo(0))
	rows := []string{""}
	for _, s := range setups {
		rows = append(rows, s.name)
	}
	for _, c := range columns {
		rows[0] += "\t" + c.title
		for i, r := range race(t, setups, c.load) {
			rows[i+1] += fmt.Sprintf("\t%.2f (%.2f %s, %.4g%% delivered)", r.ratio, r.rate*c.scale, c.unit, 100*r.delivered)
			if r.delivered < 1 {
				t.Errorf("%s lost frames while its %s was measured", setups[i].name, c.title)
			}
		}
	}
	printTable(t, rows...)
}

// A result has a set-up's medians.
type result struct {
	rate      float64 // units a second
	ratio     float64 // to the first set-up's rate in the same round
	delivered float64 // the share, over all rounds
}

// race gives the set-ups turns at a load, so that whatever else the machine
// does slows them all alike.
func race(t *testing.T, setups []setup, l workload) []result {
	type runner struct {
		turn          func() (sent, arrived int)
		sent, arrived int
		rates         []float64
	}
	runners := make([]*runner, len(setups))
	for i, s := range setups {
		r := &runner{turn: l(t, s)}
		rig.Eventually(t, s.name+" delivers", func() bool {
			s.a.Drain(t)
			s.b.Drain(t)
			sent, arrived := r.turn()
			return sent == arrived
		})
		runners[i] = r
	}
	for round := range *rounds {
		for i := range runners {
			r := runners[(round+i)%len(runners)] // each goes first as often
			began := time.Now()
			sent, arrived := r.turn()
			r.rates = append(r.rates, float64(arrived)/time.Since(began).Seconds())
			r.sent, r.arrived = r.sent+sent, r.arrived+arrived
		}
	}

	var results []result
	for _, r := range runners {
		results = append(results, result{median(r.rates), median(ratiosTo(runners[0].rates, r.rates)), float64(r.arrived) / float64(r.sent)})
	}
	return results
}

// ratiosTo divides each round's rate by the peer's, and sorts the results.
func ratiosTo(peer, rates []float64) (ratios []float64) {
	for round, rate := range rates {
		ratios = append(ratios, rate/peer[round])
	}
	slices.Sort(ratios)
	return ratios
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// pinTo keeps a goroutine on the nth of the process's cores, and ahead of other work there.
func pinTo(nth int) error {
	runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
	var only unix.CPUSet
	for core := 0; only.Count() == 0 && core < 1024; core++ {
		if allCores.IsSet(core) {
			if nth--; nth < 0 {
				only.Set(core)
			}
		}
	}
	return errors.Join(unix.SchedSetaffinity(0, &only), unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -20))
}

// allCores is read before any thread is pinned. If that fails, so does pinning.
var allCores = func() (cores unix.CPUSet) {
	_ = unix.SchedGetaffinity(0, &cores)
	return cores
}()

// printTable prints rows whose cells are apart by tabs.
func printTable(t *testing.T, rows ...string) {
	w := tabwriter.NewWriter(t.Output(), 0, 0, 3, ' ', 0)
	fmt.Fprintln(w, strings.Join(rows, "\n"))
	rig.Check(t, w.Flush())
}

// TestBenchIdleAgent watches, for a minute, an agent whose guests say nothing.
func TestBenchIdleAgent(t *testing.T) {
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	for _, tenant := range []string{"acme", "globex"} {
		c.Hosts[0].TAP(t, tenant+"/web/a")
		c.Hosts[1].TAP(t, tenant+"/web/b")
	}
	c.Settle(t)

	pid := c.Hosts[0].Agent.Process().Pid
	rows := []string{fmt.Sprintf("share of a core\t%.3f%%", 100*shareOfACore(t, pid, time.Minute))}
	rows = append(rows, fmt.Sprintf("resident\t%.1f MiB", statusOf(t, c.Hosts[0], "VmRSS")), fmt.Sprintf("of that, its own\t%.1f MiB", statusOf(t, c.Hosts[0], "RssAnon")))
	printTable(t, rows...)
}

// shareOfACore watches a process for a while.
func shareOfACore(t *testing.T, pid int, d time.Duration) float64 {
	busy := func() time.Duration {
		var used unix.Timespec
		rig.Check(t, unix.ClockGettime(int32(^pid<<3|2), &used)) // as clock_getcpuclockid(3) names it
		return time.Duration(used.Nano())
	}
	before, began := busy(), time.Now()
	time.Sleep(d)
	return (busy() - before).Seconds() / time.Since(began).Seconds()
}
