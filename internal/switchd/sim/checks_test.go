package sim_test

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"weft/internal/switchd/protocol"
	"weft/internal/switchd/sim"
)

// A mutant is a switch whose forwarding has a fault.
type mutant struct {
	sim.Machine
	view   protocol.View
	mutate func(v protocol.View, in uint8, exits []protocol.Exit) []protocol.Exit
}

func (m *mutant) Step(now time.Duration, in protocol.Input) []protocol.Message {
	m.view = in.View
	return m.Machine.Step(now, in)
}

func (m *mutant) Forward(in uint8, frame []byte, hash uint32) []protocol.Exit {
	return m.mutate(m.view, in, m.Machine.Forward(in, frame, hash))
}

func TestChecksCatchFaultyForwarding(t *testing.T) {
	isBroadcast := func(exits []protocol.Exit) bool { return len(exits) > 0 && exits[0].Frame[0] == 0xff }
	for want, mutate := range map[string]func(protocol.View, uint8, []protocol.Exit) []protocol.Exit{
		"loops": func(v protocol.View, in uint8, exits []protocol.Exit) []protocol.Exit {
			if len(exits) > 0 && (v.Level == protocol.Core || v.Level == protocol.Aggregation && v.Ports[in-1].Side == protocol.Up) {
				exits[0].Port = in
			}
			return exits
		},
		"by its own frames": func(v protocol.View, _ uint8, exits []protocol.Exit) []protocol.Exit {
			if v.Name == "core2" && !isBroadcast(exits) {
				return nil
			}
			return exits
		},
		"by any of 1 paths": func(v protocol.View, _ uint8, exits []protocol.Exit) []protocol.Exit {
			if v.Name == "core2" && len(exits) > 0 && exits[0].Frame[10] == 0 {
				return nil
			}
			return exits
		},
		"arrives 1 times, last at host1": func(v protocol.View, in uint8, exits []protocol.Exit) []protocol.Exit {
			if v.Name == "edge1" && in > 2 && len(exits) == 1 {
				exits[0].Port = 1
			}
			return exits
		},
		"again": func(v protocol.View, _ uint8, exits []protocol.Exit) []protocol.Exit {
			if v.Name == "edge8" && isBroadcast(exits) {
				return append(exits, exits[0])
			}
			return exits
		},
		"does not reach host15": func(v protocol.View, in uint8, exits []protocol.Exit) []protocol.Exit {
			if v.Name == "edge8" && in > 2 && isBroadcast(exits) {
				return exits[1:]
			}
			return exits
		},
	} {
		mode := portlandMode
		mode.Start = func(sim.Machine) sim.Machine { return &mutant{Machine: portlandMode.Start(nil), mutate: mutate} }
		if err := chaos(mode, shape{topology: sim.FatTree(4)}, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// A meddler gives two switches the same numbers.
type meddler struct {
	sim.Manager
	victim string
	orders protocol.Orders
}

func (m meddler) Complete(name string, o protocol.Orders) protocol.Orders {
	if name == m.victim+"1" || name == m.victim+"2" {
		o.Root, o.Pod, o.Position = m.orders.Root, m.orders.Pod, m.orders.Position
	}
	return o
}

func TestChecksCatchAnAddressGivenTwice(t *testing.T) {
	for victim, orders := range map[string]protocol.Orders{"spine": {Root: 9}, "leaf": {Pod: 9, Position: 9}} {
		mode := portlandMode
		mode.Manager = func(serial uint64) sim.Manager { return meddler{portlandMode.Manager(serial), victim, orders} }
		if err := chaos(mode, shape{topology: sim.LeafSpine(2, 2, 1)}, 0); err == nil || !strings.Contains(err.Error(), "both have") {
			t.Errorf("%s: got %v", victim, err)
		}
	}
}

func TestSeedDecidesEverything(t *testing.T) {
	for _, mode := range modes {
		run := func(seed uint64) (views []protocol.View) {
			n := sim.New(sim.Config{Topology: sim.FatTree(4), Mode: mode, Seed: seed, Loss: 0.2, Jitter: 10 * time.Millisecond})
			n.StartAll(100 * time.Millisecond)
			n.Run(500 * time.Millisecond)
			for _, name := range n.Switches() {
				views = append(views, n.View(name))
			}
			return views
		}
		if first := run(1); !reflect.DeepEqual(first, run(1)) || reflect.DeepEqual(first, run(2)) {
			t.Errorf("%s: one seed gives two results, or two seeds one", mode.Name)
		}
	}
}

func TestBroadcastsAreCheckedWhereNoRootReachesAll(t *testing.T) {
	for _, faulty := range []bool{false, true} {
		mode := toriiMode
		mode.Start = func(sim.Machine) sim.Machine {
			return &mutant{Machine: toriiMode.Start(nil), mutate: func(v protocol.View, in uint8, exits []protocol.Exit) []protocol.Exit {
				// Only a copy that has turned at leaf1 reaches the leaf that the first spine lacks.
				if faulty && v.Name == "leaf1" && in > 1 {
					return slices.DeleteFunc(exits, func(e protocol.Exit) bool { return e.Port > 1 })
				}
				return exits
			}}
		}
		n := sim.New(sim.Config{Topology: sim.LeafSpine(2, 3, 1), Mode: mode})
		n.StartAll(0)
		n.Run(time.Second)
		n.Set(n.Link("leaf2", "spine1"), sim.Cut)
		n.Set(n.Link("leaf3", "spine2"), sim.Cut)
		n.Run(time.Second)
		if err := n.CheckBroadcasts(3); (err != nil) != faulty {
			t.Errorf("with a fault: %t; got %v", faulty, err)
		}
	}
}
