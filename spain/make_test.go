package spain

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"weft/fabric"
)

func mustMake(t testing.TB, topology fabric.Topology, o Options) *Plan {
	t.Helper()
	plan, err := Make(t.Context(), topology, o)
	if err != nil {
		t.Fatalf("%v\n%v", err, topology.Links)
	}
	return plan
}

func (p *Plan) eachPair(yield func(from, to string) bool) {
	for from, to := range p.graph.eachPair {
		if !yield(p.graph.names[from], p.graph.names[to]) {
			return
		}
	}
}

// checkPlan holds a plan to what every plan promises, and returns the links that carry a path.
func checkPlan(t testing.TB, topology fabric.Topology, plan *Plan, paths int, disjoint func(from, to string) int) map[fabric.Link]bool {
	t.Helper()
	fail := func(format string, args ...any) {
		t.Helper()
		t.Fatalf("%s\nwith %d paths in %.2000s", fmt.Sprintf(format, args...), paths, fmt.Sprint(topology.Links))
	}
	cabled, vlans, used := map[fabric.Link]bool{}, map[uint16]map[fabric.Link]bool{}, map[fabric.Link]bool{}
	for _, l := range topology.Links {
		cabled[l] = true
	}
	for _, v := range plan.VLANs {
		if hasLoop(v.Links) || vlans[v.ID] != nil || v.ID == 0 {
			fail("VLAN %d has a loop, or a bad id: %v", v.ID, v.Links)
		}
		vlans[v.ID] = map[fabric.Link]bool{}
		for _, l := range v.Links {
			if vlans[v.ID][l] = true; !cabled[l] {
				fail("VLAN %d has the unknown link %v", v.ID, l)
			}
		}
	}
	if len(plan.VLANs[0].Links) != len(topology.Switches)-1 || len(plan.Edges) != len(topology.Edges()) {
		fail("the first VLAN, %v, leaves a switch out, or the edges %v do", plan.VLANs[0].Links, plan.Edges)
	}
	for from, to := range plan.eachPair {
		routes, want := plan.Routes(from, to), min(paths, disjoint(from, to))
		if len(routes) < want || len(routes) > paths {
			fail("%s to %s has %d paths; want %d disjoint ones", from, to, len(routes), want)
		}
		var taken []fabric.Link
		for i, r := range routes {
			if r.Switches[0] != from || r.Switches[len(r.Links)] != to || slices.ContainsFunc(routes[:i], func(o Route) bool { return slices.Equal(o.Links, r.Links) }) {
				fail("%v is no further path from %s to %s", r, from, to)
			}
			for hop, l := range r.Links {
				if ends := r.Switches[hop : hop+2]; !vlans[r.VLAN][l] || !slices.Contains(ends, l.A.Node) || !slices.Contains(ends, l.B.Node) {
					fail("%v leaves its VLAN at %v", r, l)
				}
				if i < want && slices.Contains(taken, l) {
					fail("the first %d paths from %s to %s share %v", want, from, to, l)
				}
				taken, used[l] = append(taken, l), true
			}
		}
	}
	return used
}

func checkSmallPlan(t *testing.T, topology fabric.Topology, plan *Plan, paths int) map[fabric.Link]bool {
	t.Helper()
	return checkPlan(t, topology, plan, paths, func(from, to string) int { return minCut(topology, from, to) })
}

func TestEveryPairHasItsDisjointPaths(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 60 {
		topology, paths := mesh(random, 2+random.IntN(8), random.IntN(10)), 1+random.IntN(5)
		checkSmallPlan(t, topology, mustMake(t, topology, Options{Paths: paths}), paths)
	}
}

func TestAShortestPathDoesNotBlockTwoOthers(t *testing.T) {
	trap := sketch("aU", "UV", "Vb", "UW", "WX", "Xb", "aY", "YZ", "ZV")
	checkSmallPlan(t, trap, mustMake(t, trap, Options{}), DefaultPaths)
}

func TestSmallGraphsGetNearlyTheFewestVLANs(t *testing.T) {
	const graphs = 150
	random, excess := rand.New(rand.NewPCG(2, 0)), 0
	for range graphs {
		topology, paths := mesh(random, 3+random.IntN(4), 1+random.IntN(3)), 1+random.IntN(4)
		plan := mustMake(t, topology, Options{Paths: paths})
		var pairs [][][]linkSet
		for from, to := range plan.eachPair {
			count := min(paths, minCut(topology, from, to))
			choices, hops := shortestDisjoint(simplePaths(topology, []string{from}, to, 0), count)
			pairs = append(pairs, choices)
			for _, r := range plan.Routes(from, to)[:count] {
				hops -= len(r.Links)
			}
			if hops != 0 {
				t.Errorf("%s to %s has %d hops too many, in %v", from, to, -hops, topology.Links)
			}
		}
		fewest := fewestVLANs(topology, pairs)
		if excess += len(plan.VLANs) - fewest; len(plan.VLANs) > fewest+1 || len(plan.VLANs) < fewest {
			t.Errorf("%d VLANs for %d paths, where the fewest is %d, in %v", len(plan.VLANs), paths, fewest, topology.Links)
		}
	}
	if t.Logf("%d of %d graphs have one VLAN more than the fewest", excess, graphs); excess > graphs/20 {
		t.Error("that is too many")
	}
}

func TestKnownGraphs(t *testing.T) {
	for name, c := range map[string]struct {
		topology fabric.Topology
		vlans    int
	}{
		"one switch":      {fabric.Topology{Switches: []fabric.Switch{{Name: "a"}}}, 1},
		"a line":          {sketch("ab", "bc", "cd"), 1},
		"a ring":          {sketch("ab", "bc", "cd", "de", "ea"), 5},
		"a full mesh":     {sketch("ab", "ac", "ad", "ae", "bc", "bd", "be", "cd", "ce", "de"), 5},
		"leaf-spine":      {leafSpine(4, 6), 4},
		"doubled uplinks": {sketch("aU", "aU", "bU", "bU", "cU", "cU", "aV", "aV", "bV", "bV", "cV", "cV"), 4},
	} {
		plan := mustMake(t, c.topology, Options{})
		if used := checkSmallPlan(t, c.topology, plan, DefaultPaths); len(plan.VLANs) != c.vlans || len(used) != len(c.topology.Links) {
			t.Errorf("%s: %d VLANs use %d links; want %d to use all", name, len(plan.VLANs), len(used), c.vlans)
		}
	}
}

func checkFatTree(t testing.TB, ports, paths int, plan *Plan) {
	t.Helper()
	topology, half := fatTree(ports), ports/2
	used := checkPlan(t, topology, plan, paths, func(string, string) int { return half })
	if len(used) != len(topology.Links) || len(plan.VLANs) > half*half {
		t.Errorf("%d ports, %d paths: %d VLANs use %d of %d links", ports, paths, len(plan.VLANs), len(used), len(topology.Links))
	}
}

func TestAFatTreeUsesEveryLink(t *testing.T) {
	for _, ports := range []int{2, 4, 6, 8} {
		for _, paths := range []int{1, 2, DefaultPaths, fabric.MaxPaths} {
			checkFatTree(t, ports, paths, mustMake(t, fatTree(ports), Options{Paths: paths}))
		}
	}
}

func cpuTime(t testing.TB) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		t.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func TestSevenHundredSwitchesPlanWithinAMinute(t *testing.T) {
	var progress []float64
	start := cpuTime(t)
	plan := mustMake(t, fatTree(24), Options{Progress: func(done float64) { progress = append(progress, done) }})
	spent, size := cpuTime(t)-start, len(plan.Encode())
	if t.Logf("%s of CPU time, %d VLANs, %d KiB", spent, len(plan.VLANs), size>>10); spent > time.Minute || size > 512<<10 {
		t.Error("that is too slow, or too large")
	}
	if !slices.IsSorted(progress) || progress[0] > 0.01 || progress[len(progress)-1] < 0.99 {
		t.Errorf("progress went from %v to %v, or back", progress[0], progress[len(progress)-1])
	}
	checkFatTree(t, 24, DefaultPaths, plan)
}

func BenchmarkIrregularMesh(b *testing.B) {
	for _, switches := range []int{20, 100} {
		b.Run(fmt.Sprint(switches), func(b *testing.B) {
			topology, start := mesh(rand.New(rand.NewPCG(3, 0)), switches, 2*switches), cpuTime(b)
			for b.Loop() {
				b.ReportMetric(float64(len(mustMake(b, topology, Options{}).VLANs)), "VLANs")
			}
			b.ReportMetric((cpuTime(b)-start).Seconds()/float64(b.N), "CPU-s/op")
		})
	}
}

func TestTheOrderOfAFileDoesNotMatter(t *testing.T) {
	random := rand.New(rand.NewPCG(4, 0))
	for _, topology := range []fabric.Topology{fatTree(4), mesh(random, 7, 6), mesh(random, 8, 5)} {
		want := mustMake(t, topology, Options{}).Encode()
		slices.Reverse(topology.Switches)
		slices.Reverse(topology.Links)
		for i := 0; i < len(topology.Links); i += 2 {
			l := &topology.Links[i]
			l.A, l.B = l.B, l.A
		}
		if !bytes.Equal(mustMake(t, topology, Options{}).Encode(), want) {
			t.Errorf("another plan for %v", topology.Links)
		}
	}
}

func TestMakeRefuses(t *testing.T) {
	for want, c := range map[string]struct {
		topology fabric.Topology
		options  Options
	}{
		"needs 3, but the range 10-11 has 2": {leafSpine(3, 2), Options{FirstVLAN: 10, LastVLAN: 11}},
		"disconnected":                       {sketch("ab", "cd"), Options{}},
		"no edge switch":                     {},
		"513 edge switches":                  {leafSpine(1, maxEdges+1), Options{}},
		"33 paths":                           {leafSpine(1, 2), Options{Paths: 33}},
		"5-4095 is not a range":              {leafSpine(1, 2), Options{FirstVLAN: 5, LastVLAN: 4095}},
	} {
		if _, err := Make(t.Context(), c.topology, c.options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Make(ctx, fatTree(4), Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v after cancelling", err)
	}
}

func TestEncodingLosesNothing(t *testing.T) {
	topology := mesh(rand.New(rand.NewPCG(5, 0)), 7, 5)
	plan := mustMake(t, topology, Options{})
	again, err := Decode(topology, plan.Encode())
	if err != nil || !reflect.DeepEqual(again.VLANs, plan.VLANs) {
		t.Fatalf("got %v, %v", again, err)
	}
	for from, to := range plan.eachPair {
		if !reflect.DeepEqual(again.Routes(to, from), plan.Routes(to, from)) {
			t.Errorf("other routes from %s to %s", to, from)
		}
	}
	if _, err := Decode(without(topology, len(topology.Links)-1), plan.Encode()); err == nil {
		t.Error("the plan passed for another topology's")
	}
}

func FuzzDecode(f *testing.F) {
	topology := sketch("ab", "bc", "ca")
	data := mustMake(f, topology, Options{}).Encode()
	for n := range len(data) + 1 {
		f.Add(data[:n])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		plan, err := Decode(topology, data)
		if err != nil {
			return
		}
		if slices.ContainsFunc(plan.VLANs, func(v VLAN) bool { return hasLoop(v.Links) }) || len(plan.Routes("a", "c")) == 0 {
			t.Errorf("a loop, or no route, in %v", plan.VLANs)
		}
	})
}
