package registry_test

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/registry"
	"weft/internal/switchd/sim"
	"weft/internal/switchd/switchtest"
)

var seeds = flag.Uint64("seeds", 3, "how many orders of starting to try")

// A site is a simulated fabric.
type site struct {
	*sim.Network
	t testing.TB
}

func blank(t testing.TB, topology fabric.Topology, seed uint64) site {
	return site{sim.New(sim.Config{Topology: topology, Mode: sim.Mode{Name: model.ModeTorii}, Seed: seed}), t}
}

func running(t testing.TB, topology fabric.Topology) site {
	s := blank(t, topology, 1)
	s.StartAll(100 * time.Millisecond)
	s.settle()
	return s
}

func (s site) settle() registry.Record {
	s.t.Helper()
	if _, err := s.Settle(time.Minute); err != nil {
		s.t.Fatal(err)
	}
	record, _ := s.Record()
	return record
}

func (s site) views() registry.Views {
	views := registry.Views{}
	for _, name := range s.Switches() {
		if v := s.View(name); v.Name != "" {
			views[name] = v
		}
	}
	return views
}

// findings returns each as its place and its verdict. It leaves out the further ports that switches may disable for a swap.
func (s site) findings() (found []string) {
	for _, f := range registry.Check(s.settle().Fabric.Topology, s.views()) {
		found = append(found, fmt.Sprint(f.At, " ", f.Verdict))
	}
	if slices.ContainsFunc(found, func(f string) bool { return strings.HasSuffix(f, "swapped") }) {
		return slices.DeleteFunc(found, func(f string) bool { return strings.HasSuffix(f, "miswired") })
	}
	return found
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func cables(links []fabric.Link) (names []string) {
	for _, l := range links {
		names = append(names, min(l.A.String(), l.B.String())+" "+max(l.A.String(), l.B.String()))
	}
	slices.Sort(names)
	return names
}

// checkRecord holds the record to the cabling, and to the numbers that the switches use.
func (s site) checkRecord(cabling fabric.Topology) {
	s.t.Helper()
	record := s.settle()
	tree, err := modes.Tree(record.Fabric)
	if _, misfit := s.Record(); err != nil || misfit != nil {
		s.t.Fatalf("the record has no tree: %v; %v", err, misfit)
	}
	equal(s.t, "the links", cables(record.Fabric.Topology.Links), cables(cabling.Trunks()))
	hostPorts := 0
	for name, v := range record.Views() {
		hostPorts += len(slices.DeleteFunc(slices.Clone(v.Ports), func(p protocol.Port) bool { return p.Side != protocol.Host }))
		for i := range v.Ports {
			v.Ports[i].Alive = true
		}
		equal(s.t, "the record of "+name, v, s.View(name))
	}
	equal(s.t, "the ports for hosts", hostPorts, len(cabling.HostLinks()))
	for name, n := range record.Numbers {
		equal(s.t, "the root's number that "+name+" holds", int(n.Root), tree.Switch(name).Root)
	}
	equal(s.t, "the findings", s.findings(), nil)
}

func TestSwitchesThatStartOneByOneLeaveNothingWrongOnRecord(t *testing.T) {
	t.Parallel()
	for seed := range *seeds {
		for _, cabling := range []fabric.Topology{sim.FatTree(4), sim.LeafSpine(2, 3, 2), sim.LeafSpine(0, 1, 3)} {
			s := blank(t, cabling, seed)
			s.StartAll(4 * time.Second) // slowly enough for each half-started fabric to be recorded
			if s.checkRecord(cabling); t.Failed() {
				t.Fatalf("with seed %d", seed)
			}
		}
	}
}

func TestFailuresAndRestartsWriteNothing(t *testing.T) {
	t.Parallel()
	s := running(t, sim.FatTree(4))
	before := s.settle()
	unchanged := func(what string) {
		t.Helper()
		for range 80 {
			s.Run(protocol.Keepalive)
			if now, _ := s.Record(); !now.Fabric.Equal(before.Fabric) || !maps.Equal(now.Numbers, before.Numbers) {
				t.Fatalf("the record changed after %s", what)
			}
		}
	}
	for _, l := range []fabric.Link{s.Link("edge1", "agg1"), s.Link("agg1", "core1"), s.Link("edge1", "host1")} {
		for _, state := range []sim.State{sim.Cut, sim.Silent, sim.Working} {
			s.Set(l, state)
			unchanged(fmt.Sprint("state ", state, " of ", l))
		}
	}
	for _, name := range []string{"edge2", "agg3", "core4"} {
		s.PowerOff(name)
		unchanged("the loss of " + name)
		s.Wipe(name)
		s.Start(name)
		unchanged("a blank start of " + name)
	}
	s.checkRecord(sim.FatTree(4))

	// A server that has just started hears of the switches one by one.
	views, partial := s.views(), registry.Views{}
	for _, name := range s.Switches() {
		partial[name] = views[name]
		next, misfit := before.Next(partial, nil)
		equal(t, "the misfit", misfit, nil)
		equal(t, "the record with "+name, next, before)
	}
}

func TestAnOlderBackupTakesTheSwitchesNumbers(t *testing.T) {
	t.Parallel()
	s := blank(t, sim.FatTree(4), 7)
	s.StartAll(3 * time.Second)
	want := s.settle()
	got, misfit := registry.Record{Fabric: model.Fabric{Mode: model.ModeTorii, Discover: true}}.Next(s.views(), nil)
	equal(t, "the misfit", misfit, nil)
	equal(t, "the numbers", got.Numbers, want.Numbers)
	equal(t, "the topology", got.Fabric.Topology, want.Fabric.Topology)
}

func TestCheckNamesWhatHasChanged(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		change func(*sim.Network)
		want   []string
	}{
		"across pods":   {switchtest.Swap("edge1", "agg2", "edge3", "agg4"), []string{"edge1:swp4 swapped", "edge3:swp4 swapped"}},
		"within a pod":  {switchtest.Swap("edge1", "agg1", "edge1", "agg2"), []string{"edge1:swp3 swapped", "edge1:swp4 swapped"}},
		"between cores": {switchtest.Swap("agg1", "core1", "agg4", "core3"), []string{"agg1:swp3 swapped", "agg4:swp3 swapped"}},
		"across levels": {switchtest.Swap("edge1", "agg1", "agg3", "core1"), []string{"agg3:swp3 swapped", "edge1:swp3 swapped"}},
		"silent link":   {func(n *sim.Network) { n.Set(n.Link("agg1", "core2"), sim.Silent) }, []string{"agg1:swp4 dead"}},
		"lost core":     {func(n *sim.Network) { n.PowerOff("core1") }, []string{"agg1:swp3 dead", "agg3:swp3 dead", "agg5:swp3 dead", "agg7:swp3 dead", "core1 absent"}},
		"another port":  {func(n *sim.Network) { n.Plug(link("edge1:swp3", "agg1:swp9")) }, []string{"edge1:swp3 moved"}},
		"stray cable":   {func(n *sim.Network) { n.Plug(link("edge1:swp9", "agg3:swp9")) }, []string{"agg3:swp9 miswired"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := running(t, sim.FatTree(4))
			before := s.settle()
			c.change(s.Network)
			equal(t, "the findings", s.findings(), c.want)
			equal(t, "the record", s.settle(), before)
		})
	}
}

func link(a, b string) fabric.Link { return fabric.Link{A: fabric.ParseEnd(a), B: fabric.ParseEnd(b)} }

func TestCheckNamesCablesThatWereNeverRight(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		k      int
		change func(*sim.Network)
		want   []string
	}{
		"across pods":   {6, switchtest.Swap("edge1", "agg2", "edge4", "agg5"), []string{"edge1:swp5 swapped", "edge4:swp5 swapped"}},
		"between cores": {4, switchtest.Swap("agg1", "core1", "agg4", "core3"), []string{"agg1:swp3 swapped", "agg4:swp3 swapped"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := blank(t, sim.FatTree(c.k), 1)
			c.change(s.Network)
			s.StartAll(time.Second)
			equal(t, "the findings", s.findings(), c.want)
		})
	}
}

func TestAcceptReplacesLinksAndKeepsNumbers(t *testing.T) {
	t.Parallel()
	s := running(t, sim.LeafSpine(2, 2, 1))
	before := s.settle()
	s.Plug(link("leaf1:swp2", "spine1:swp9"))
	s.Unplug(fabric.ParseEnd("leaf2:swp3"))
	s.settle()
	after, err := before.Accept(s.views(), nil)
	equal(t, "the error", err, nil)
	equal(t, "the links", cables(after.Fabric.Topology.Links), []string{"leaf1:swp2 spine1:swp9", "leaf1:swp3 spine2:swp1", "leaf2:swp2 spine1:swp2"})
	equal(t, "the numbers", after.Numbers, before.Numbers)
	again, _ := after.Next(s.views(), nil)
	equal(t, "the record at the next report", again, after)

	s.Unplug(fabric.ParseEnd("leaf2:swp2"))
	s.settle()
	if _, err := after.Accept(s.views(), map[string]bool{"leaf2": true}); err == nil || !strings.Contains(err.Error(), `"leaf2" has hosts`) {
		t.Errorf("got %v, want a refusal to cut leaf2 off", err)
	}
}

func TestANewEdgeGetsNoPositionOfOneThatIsAway(t *testing.T) {
	t.Parallel()
	s := running(t, sim.LeafSpine(1, 2, 1))
	record, views := s.settle(), s.views()
	// leaf3 has won the position of leaf2, on another port of the spine.
	newcomer, spine := views["leaf2"], views["spine1"]
	newcomer.Name, newcomer.Pod, newcomer.Ports = "leaf3", 0, slices.Clone(newcomer.Ports)
	newcomer.Ports[1].Far.Port, newcomer.Ports[1].Far.Number = "swp3", 3
	port := spine.Ports[1]
	port.Name, port.Number, port.Far.Switch = "swp3", 3, "leaf3"
	spine.Ports = append(slices.Clone(spine.Ports), port)
	delete(views, "leaf2")
	views["leaf3"], views["spine1"] = newcomer, spine

	next, _ := record.Next(views, nil)
	equal(t, "its numbers", next.Numbers["leaf3"], registry.Numbers{Pod: record.Numbers["leaf2"].Pod, Position: 3})
	equal(t, "the tree before it has them", next.Fabric, record.Fabric)
}

func TestADeletedRootKeepsItsNumberUntilItIsUnplugged(t *testing.T) {
	t.Parallel()
	s := running(t, sim.LeafSpine(2, 2, 1))
	before, views := s.settle(), s.views()
	gone, other := "spine1", "spine2"
	if before.Numbers[gone].Root != 1 {
		gone, other = other, gone
	}
	record, err := before.Without(gone, nil)
	equal(t, "the error", err, nil)
	delete(views, gone)
	delete(record.Numbers, other) // so that it needs a number, as a new one would
	v := views[other]
	v.Root = 0
	views[other] = v
	next, _ := record.Next(views, nil)
	equal(t, "the other's number", next.Numbers[other].Root, 2)
}

func TestInventedNeighboursDoNotUseUpTheNumbers(t *testing.T) {
	t.Parallel()
	s := running(t, sim.LeafSpine(2, 2, 1))
	record, views := registry.Record{Fabric: model.Fabric{Mode: model.ModeTorii, Discover: true}}, s.views()
	for name, v := range views {
		v.Root, v.Pod = 0, 0
		views[name] = v
	}
	lie := protocol.View{Name: "liar"}
	for i := range uint8(255) {
		n := i + 1
		lie.Ports = append(lie.Ports, protocol.Port{Name: fmt.Sprint("swp", n), Number: n, Side: protocol.Up, Alive: true, Far: protocol.Neighbour{
			Switch: fmt.Sprint("ghost", n), Place: protocol.Place{Level: protocol.Aggregation, Root: n, Pod: n}, Port: "swp1", Number: 1,
		}})
	}
	equal(t, "the report's fault", registry.CheckView(lie), nil)
	views[lie.Name] = lie
	next, _ := record.Next(views, nil)
	if n := next.Numbers; n["spine1"].Root == 0 || n["spine2"].Root == 0 || n["leaf1"].Pod == 0 {
		t.Errorf("the numbers are %v", n)
	}
}

// FuzzOneSwitchLies lets one aggregation switch report anything.
func FuzzOneSwitchLies(f *testing.F) {
	s := running(f, sim.FatTree(4))
	record, views, names := s.settle(), s.views(), append(s.Switches(), "")
	f.Add(int8(0), uint8(1), uint8(2), []byte{1, 0, 1, 3, 2, 1, 1, 3})
	f.Add(int8(2), uint8(3), uint8(0), []byte{2, 16, 2, 1})
	f.Add(int8(1), uint8(1), uint8(3), []byte{2, 2, 0, 3, 3, 18, 2, 1})
	f.Fuzz(func(t *testing.T, level int8, root, pod uint8, ports []byte) {
		lie := protocol.View{Name: "agg1", Place: protocol.Place{Level: protocol.Level(level), Root: root, Pod: pod, Position: pod}}
		for p := range slices.Chunk(ports[:len(ports)&^3], 4) {
			number := uint8(len(lie.Ports) + 1)
			lie.Ports = append(lie.Ports, protocol.Port{Name: fmt.Sprint("swp", number), Number: number, Side: protocol.Side(p[0]), Alive: true, Far: protocol.Neighbour{
				Switch: names[int(p[1])%len(names)], Place: protocol.Place{Level: protocol.Level(p[2])}, Port: fmt.Sprint("swp", p[3]), Number: p[3],
			}})
		}
		if registry.CheckView(lie) != nil {
			return
		}
		mixed := maps.Clone(views)
		mixed[lie.Name] = lie
		next, _ := record.Next(mixed, nil)
		equal(t, "the record", next, record)
		registry.Check(record.Fabric.Topology, mixed)
	})
}
