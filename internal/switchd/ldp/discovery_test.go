package ldp_test

import (
	"flag"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/sim"
)

var seeds = flag.Uint64("seeds", 1, "run so many times as many seeds of each case")

// soon is how long discovery may take after the last switch has started, or the last cable has moved.
const soon = 1500 * time.Millisecond

type network struct {
	*sim.Network
	t *testing.T
}

// each runs a story on a few networks, whose wires lose, repeat and reorder messages.
func each(t *testing.T, name string, c sim.Config, story func(network)) {
	c.Mode, c.Loss, c.Repeats, c.Jitter = sim.Mode{Name: model.ModePortLand}, 0.05, 0.05, 5*time.Millisecond
	for c.Seed = range 2 * *seeds {
		t.Run(fmt.Sprint(name, "/", c.Seed), func(t *testing.T) { story(network{sim.New(c), t}) })
	}
}

func (n network) settle(limit time.Duration) {
	n.t.Helper()
	if _, err := n.Settle(limit); err != nil {
		n.t.Fatal(err)
	}
}

func (n network) boot() {
	n.t.Helper()
	n.StartAll(time.Second)
	n.Run(time.Second)
	n.settle(soon)
}

func (n network) places() map[string]protocol.Place {
	places := map[string]protocol.Place{}
	for _, name := range n.Switches() {
		places[name] = n.View(name).Place
	}
	return places
}

// hold runs for a while, in which no switch that had a place may leave it.
func (n network) hold(places map[string]protocol.Place, d time.Duration) {
	n.t.Helper()
	for end := n.Now() + d; n.Now() < end; n.Run(protocol.Keepalive) {
		for name, want := range places {
			if got := n.View(name).Place; got != want {
				n.t.Fatalf("at %v, %s has moved from %+v to %+v", n.Now(), name, want, got)
			}
		}
	}
}

var levels = map[string]protocol.Level{
	"edge": protocol.Edge, "leaf": protocol.Edge, "agg": protocol.Aggregation, "spine": protocol.Aggregation, "core": protocol.Core,
}

func levelOf(name string) protocol.Level { return levels[strings.TrimRight(name, "0123456789")] }

// expectTree holds each switch to what its name says, and each cable to its two ends.
func (n network) expectTree(topology fabric.Topology) {
	n.t.Helper()
	if err := n.CheckAddresses(); err != nil {
		n.t.Fatal(err)
	}
	for _, name := range n.Switches() {
		v := n.View(name)
		top := !slices.ContainsFunc(v.Ports, func(p protocol.Port) bool { return p.Side == protocol.Up })
		if v.Level != levelOf(name) || top != (v.Root != 0) || (v.Level == protocol.Core) != (v.Pod == 0) || (v.Level == protocol.Edge) != (v.Position != 0) {
			n.t.Fatalf("%s has the place %+v", name, v.Place)
		}
	}
	for _, l := range topology.Links {
		high := n.port(l.B)
		if l.A.Port == "" {
			if high.Side != protocol.Host || !high.Alive {
				n.t.Fatalf("%v has %+v", l, high)
			}
			continue
		}
		low := n.port(l.A)
		if low.Side != protocol.Up || high.Side != protocol.Down || !low.Alive || !high.Alive ||
			low.Far != (protocol.Neighbour{Switch: l.B.Node, Place: n.View(l.B.Node).Place, Port: high.Name, Number: high.Number}) ||
			low.Far.Level == protocol.Aggregation && low.Far.Pod != high.Far.Pod {
			n.t.Fatalf("%v has %+v and %+v", l, low, high)
		}
	}
}

func (n network) port(e fabric.End) protocol.Port {
	ports := n.View(e.Node).Ports
	return ports[slices.IndexFunc(ports, func(p protocol.Port) bool { return p.Name == e.Port })]
}

func withSparePorts(t fabric.Topology) fabric.Topology {
	for i := range t.Switches {
		t.Switches[i].HostPorts = []string{"swp47", "swp48"}
	}
	return t
}

func TestBlankSwitchesFindTheirPlacesInAnyOrder(t *testing.T) {
	for name, topology := range map[string]fabric.Topology{
		"one switch": sim.LeafSpine(0, 1, 2), "one spine": sim.LeafSpine(1, 3, 1), "one leaf": sim.LeafSpine(2, 1, 1),
		"leaf-spine": sim.LeafSpine(4, 4, 1), "k=2": sim.FatTree(2), "k=4": sim.FatTree(4), "spare ports": withSparePorts(sim.FatTree(4)),
	} {
		for _, silence := range []float64{0, 0.7, 1} {
			each(t, fmt.Sprint(name, "/silence ", silence), sim.Config{Topology: topology, Silence: silence}, func(n network) {
				n.boot()
				n.expectTree(topology)
			})
		}
	}
}

func TestSwitchesMayStartLongAfterEachOther(t *testing.T) {
	topology := sim.FatTree(4)
	for name, waves := range map[string][]string{
		"from the top":    {"core", "agg", "edge"},
		"from the bottom": {"edge", "agg", "core"},
		"the middle last": {"edge core", "agg"},
		"pod by pod":      {"edge1 edge2 agg1 agg2 core", "edge3 edge4 agg3 agg4", "edge5 edge6 edge7 edge8 agg5 agg6 agg7 agg8"},
		"by halves":       {"edge1 agg1 core1 edge3 agg4", "edge2 agg2 edge4 agg3 core2 core3 core4", "edge5 edge6 edge7 edge8 agg5 agg6 agg7 agg8"},
	} {
		for _, silence := range []float64{0, 1} {
			each(t, fmt.Sprint(name, "/silence ", silence), sim.Config{Topology: topology, Silence: silence}, func(n network) {
				for _, wave := range waves {
					n.Run(3 * time.Second)
					for _, name := range n.Switches() {
						if slices.ContainsFunc(strings.Fields(wave), func(prefix string) bool { return strings.HasPrefix(name, prefix) }) {
							n.Start(name)
						}
					}
				}
				n.settle(soon)
				n.expectTree(topology)
			})
		}
	}
}

func TestHostsMayComeLongAfterTheSwitches(t *testing.T) {
	for name, topology := range map[string]fabric.Topology{"leaf-spine": sim.LeafSpine(2, 3, 1), "k=4": sim.FatTree(4)} {
		each(t, name, sim.Config{Topology: topology}, func(n network) {
			hosts := topology.Links[:len(n.Hosts())]
			for _, l := range hosts {
				n.Set(l, sim.Cut)
			}
			n.boot()
			for _, l := range hosts {
				n.Set(l, sim.Working)
				n.settle(soon)
			}
			n.expectTree(topology)
		})
	}
}

func TestNewLeafWithoutHostsDisturbsNobody(t *testing.T) {
	topology := sim.LeafSpine(2, 3, 1)
	each(t, "", sim.Config{Topology: topology}, func(n network) {
		late := []fabric.Link{n.Link("leaf3", "spine1"), n.Link("leaf3", "spine2"), n.Link("host3", "leaf3")}
		for _, l := range late {
			n.Set(l, sim.Cut)
		}
		n.boot()
		places := n.places()
		delete(places, "leaf3")
		for _, l := range late {
			n.Set(l, sim.Working)
			n.hold(places, soon)
		}
		n.expectTree(topology)
	})
}

func TestNoPlaceMovesWhenLinksFail(t *testing.T) {
	topology := sim.FatTree(4)
	for _, silence := range []float64{0, 1} {
		each(t, fmt.Sprint("silence ", silence), sim.Config{Topology: topology, Silence: silence}, func(n network) {
			n.boot()
			places := n.places()
			for i, l := range topology.Links {
				n.Set(l, []sim.State{sim.Cut, sim.Silent}[i%2])
				n.hold(places, 50*time.Millisecond)
			}
			n.hold(places, time.Second)
			for _, l := range topology.Links {
				n.Set(l, sim.Working)
			}
			n.hold(places, time.Second)
			n.expectTree(topology)
		})
	}
}

func TestSilentLinkIsDeadAfterFiveKeepalives(t *testing.T) {
	each(t, "", sim.Config{Topology: sim.LeafSpine(2, 2, 1)}, func(n network) {
		n.boot()
		l := n.Link("leaf1", "spine1")
		alive := func() [2]bool { return [2]bool{n.port(l.A).Alive, n.port(l.B).Alive} }
		n.Set(l, sim.Silent)
		if n.Run(40 * time.Millisecond); alive() != [2]bool{true, true} {
			n.t.Errorf("after 40 ms its ends are alive: %v", alive())
		}
		if n.Run(12 * time.Millisecond); alive() != [2]bool{} || n.port(l.A).Side != protocol.Up {
			n.t.Errorf("after 52 ms it has %+v and %+v", n.port(l.A), n.port(l.B))
		}
	})
}

func TestRestartShowsInNoView(t *testing.T) {
	each(t, "", sim.Config{Topology: sim.FatTree(4)}, func(n network) {
		n.boot()
		n.Set(n.Link("edge1", "agg1"), sim.Silent)
		n.settle(soon)
		n.StopServer()
		views := func() (all []protocol.View) {
			for _, name := range n.Switches() {
				all = append(all, n.View(name))
			}
			return all
		}
		before := views()
		for _, name := range []string{"edge1", "agg1", "core1"} {
			for _, do := range []func(string){n.Stop, n.Start} {
				do(name)
				for range 100 {
					if n.Run(3 * time.Millisecond); !reflect.DeepEqual(views(), before) {
						n.t.Fatalf("the restart of %s turns\n%+v into\n%+v", name, before, views())
					}
				}
			}
		}
	})
}

func TestSwitchThatHasLostItsStateGetsItsPlaceBack(t *testing.T) {
	each(t, "", sim.Config{Topology: sim.FatTree(4)}, func(n network) {
		n.boot()
		places := n.places()
		// With one link left, only its neighbour can tell the core from a new leaf.
		for _, agg := range []string{"agg3", "agg5", "agg7"} {
			n.Set(n.Link(agg, "core1"), sim.Cut)
		}
		for _, name := range []string{"edge1", "agg2", "core1"} {
			others := maps.Clone(places)
			delete(others, name)
			n.Wipe(name)
			n.Start(name)
			n.hold(others, time.Second)
			n.hold(places, protocol.Keepalive)
		}
	})
}

func TestPositionsAndPodsSpreadWithoutTheServer(t *testing.T) {
	topology := sim.LeafSpine(3, 12, 1)
	each(t, "", sim.Config{Topology: topology}, func(n network) {
		n.Start("leaf1")
		n.Start("spine1")
		n.settle(soon)
		n.StopServer()
		n.StartAll(0)
		n.settle(soon)
		if err := n.CheckAddresses(); err != nil {
			n.t.Error(err)
		}
		for name, place := range n.places() {
			if place.Pod != 1 || (place.Level == protocol.Edge) != (place.Position != 0) {
				n.t.Errorf("%s has %+v", name, place)
			}
		}
	})
}
