package ldp_test

import (
	"slices"
	"strings"
	"testing"

	"weft/fabric"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/sim"
)

// A mistake lays some cables in a k=4 fat tree. There, swp1 and swp2 lead down, and swp47 is free.
type mistake struct {
	name   string
	cables []string
	// faults has a part of each that is reported, with the number of ports that report it.
	faults map[string]int
	// ambiguous says that blank switches can't tell the wrong cables from their neighbours.
	ambiguous bool
}

var mistakes = []mistake{
	{
		name: "a loop", cables: []string{"edge1:swp47 edge1:swp48"},
		faults: map[string]int{"edge1:swp47 is cabled to edge1:swp48, on the same switch": 2},
	},
	{
		name: "two hosts' ports joined", cables: []string{"edge1:swp1 edge3:swp1"},
		faults: map[string]int{"edge1:swp1 is cabled to edge3:swp1, and each is an edge switch": 2},
	},
	{
		name: "a link within the middle", cables: []string{"agg1:swp47 agg2:swp47"},
		faults: map[string]int{"agg1:swp47 is cabled to agg2:swp47, and each is an aggregation switch": 2},
	},
	{
		name: "a link between cores", cables: []string{"core1:swp47 core4:swp47"},
		faults: map[string]int{"core1:swp47 is cabled to core4:swp47, and each is a core switch": 2},
	},
	{
		name: "a level skipped", cables: []string{"edge1:swp47 core1:swp47"},
		faults: map[string]int{"edge1:swp47 is cabled to core1:swp47, which skips a level": 2},
	},
	{
		name: "a cable into another pod", cables: []string{"edge1:swp47 agg3:swp47"},
		faults: map[string]int{"edge1:swp47 is cabled to agg3:swp47, but edge1 is in pod": 2},
	},
	{
		name: "a host above the edges", cables: []string{"stray agg1:swp47"},
		faults: map[string]int{"agg1:swp47 has a host, but agg1 is an aggregation switch": 1},
	},
	{
		name: "a host at a core", cables: []string{"stray core1:swp47"}, ambiguous: true,
		faults: map[string]int{"core1:swp47 has a host, but core1 is a core switch": 1},
	},
	{
		name: "edges' cables swapped", cables: []string{"edge1:swp3 agg3:swp1", "edge3:swp3 agg1:swp1"}, ambiguous: true,
		faults: map[string]int{"edge1:swp3 is cabled to agg3:swp1, but edge1 is in pod": 2, "edge3:swp3 is cabled to agg1:swp1, but edge3 is in pod": 2},
	},
	{
		name: "cores' cables swapped", cables: []string{"agg1:swp3 core3:swp2", "agg4:swp3 core1:swp1"}, ambiguous: true,
		faults: map[string]int{"agg1:swp3 is cabled to core3:swp2, but core3 already reaches": 2, "agg4:swp3 is cabled to core1:swp1, but core1 already reaches": 2},
	},
	{
		name: "cables of two levels swapped", cables: []string{"edge1:swp3 core3:swp1", "agg2:swp3 agg1:swp1"},
		faults: map[string]int{"edge1:swp3 is cabled to core3:swp1, which skips a level": 2, "agg1:swp1 is cabled to agg2:swp3, and each is": 2},
	},
}

func (m mistake) links() (links []fabric.Link) {
	for _, cable := range m.cables {
		a, b, _ := strings.Cut(cable, " ")
		links = append(links, fabric.Link{A: fabric.ParseEnd(a), B: fabric.ParseEnd(b)})
	}
	return links
}

func (m mistake) commit(n network) {
	for _, l := range m.links() {
		n.Plug(l)
	}
}

func (m mistake) mend(n network, topology fabric.Topology) {
	for _, wrong := range m.links() {
		n.Unplug(wrong.A)
	}
	for _, l := range topology.Links {
		if slices.ContainsFunc(m.links(), func(wrong fabric.Link) bool {
			return slices.Contains([]fabric.End{wrong.A, wrong.B}, l.A) || slices.Contains([]fabric.End{wrong.A, wrong.B}, l.B)
		}) {
			n.Plug(l)
		}
	}
}

func (n network) faults() (faults []string) {
	for _, name := range n.Switches() {
		for _, p := range n.View(name).Ports {
			if p.Side == protocol.Miswired {
				faults = append(faults, p.Fault)
			}
		}
	}
	return faults
}

func (n network) expectFaults(want map[string]int) {
	n.t.Helper()
	faults, all := n.faults(), 0
	for part, ports := range want {
		all += ports
		if strings.Count(strings.Join(faults, "\n"), part) != ports {
			all = -len(faults) - 1
		}
	}
	if all != len(faults) {
		n.t.Fatalf("got the faults\n%s\nwant %v", strings.Join(faults, "\n"), want)
	}
}

func TestWrongCableInARunningFabricIsNamedAndMovesNobody(t *testing.T) {
	topology := withSparePorts(sim.FatTree(4))
	for _, m := range mistakes {
		each(t, m.name, sim.Config{Topology: topology}, func(n network) {
			n.boot()
			places := n.places()
			m.commit(n)
			n.hold(places, soon)
			n.expectFaults(m.faults)

			n.StartAll(soon / 3)
			n.hold(places, soon)
			n.expectFaults(m.faults)

			m.mend(n, topology)
			n.hold(places, soon)
			n.expectFaults(nil)
			n.expectTree(topology)
		})
	}
}

func TestWrongCableIsFoundByBlankSwitches(t *testing.T) {
	topology := withSparePorts(sim.FatTree(4))
	for _, m := range mistakes {
		each(t, m.name, sim.Config{Topology: topology}, func(n network) {
			m.commit(n)
			n.StartAll(soon / 3)
			n.settle(2 * soon)
			if !m.ambiguous {
				n.expectFaults(m.faults)
			} else if n.faults() == nil {
				n.t.Fatal("no port is disabled")
			}
			m.mend(n, topology)
			n.settle(2 * soon)
			n.expectFaults(nil)
			n.expectTree(topology)
		})
	}
}

// In larger pods, the other cables outvote two that are swapped.
func TestBlankSwitchesNameSwappedCablesInAnyOrder(t *testing.T) {
	topology, swap := sim.FatTree(6), mistake{cables: []string{"edge1:swp4 agg4:swp1", "edge4:swp4 agg1:swp1"}}
	each(t, "", sim.Config{Topology: topology}, func(n network) {
		swap.commit(n)
		n.StartAll(2 * soon)
		n.settle(4 * soon)
		n.expectFaults(map[string]int{"edge1:swp4 is cabled to agg4:swp1": 2, "edge4:swp4 is cabled to agg1:swp1": 2})
		swap.mend(n, topology)
		n.settle(soon)
		n.expectTree(topology)
	})
}
