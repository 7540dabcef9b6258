package less

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/sim"
	"weft/internal/switchd/torii"
	"weft/lmac"
)

type network struct {
	*sim.Network
	t *testing.T
}

// start returns a settled fabric, whose wires lose, repeat and reorder messages.
func start(t *testing.T, topology fabric.Topology, seed uint64) network {
	mode := sim.Mode{Name: model.ModeLESS, Start: func(last sim.Machine) sim.Machine {
		m := NewMachine(&torii.Machine{})
		if last, ok := last.(*Machine); ok {
			m.Resume(last.Addresses())
			m.unlabelled.Resume(*last.unlabelled.Table())
		}
		return m
	}}
	n := network{sim.New(sim.Config{Topology: topology, Mode: mode, Seed: seed, Loss: 0.1, Repeats: 0.1, Jitter: 15 * time.Millisecond}), t}
	n.StartAll(100 * time.Millisecond)
	n.settle()
	return n
}

func (n network) settle() {
	n.t.Helper()
	if _, err := n.Settle(10 * time.Second); err != nil {
		n.t.Fatal(err)
	}
}

func sorted(addresses []lmac.Held) (texts []string) {
	for _, h := range addresses {
		texts = append(texts, fmt.Sprint(h))
	}
	slices.Sort(texts)
	return texts
}

// expectAssigned holds each switch to what follows from the server's record, and from some failures.
func (n network) expectAssigned(failed ...fabric.Link) {
	n.t.Helper()
	record, _ := n.Record()
	tree, err := modes.Tree(record.Fabric)
	if err != nil {
		n.t.Fatal(err)
	}
	recorded := slices.DeleteFunc(record.Fabric.Topology.Trunks(), func(l fabric.Link) bool {
		return !slices.ContainsFunc(failed, func(f fabric.Link) bool { return f.A == l.A || f.A == l.B })
	})
	a, err := tree.Assign(255, recorded...)
	if err != nil {
		n.t.Fatal(err)
	}
	for _, name := range n.Switches() {
		s := tree.Switch(name)
		got, want := sorted(n.Machine(name).(*Machine).Addresses()), sorted(append(a.Local(s), a.Deflected(s)...))
		if !slices.Equal(got, want) {
			n.t.Fatalf("without %v, %s has\n%v, want\n%v", failed, name, got, want)
		}
	}
}

// expectHostsAgree checks that each address in the hosts' frames is one that their edges hold.
func (n network) expectHostsAgree(topology fabric.Topology) {
	n.t.Helper()
	links := topology.HostLinks()
	from, to := links[0], links[len(links)-1]
	holds := func(edge string, host lmac.LMAC) bool {
		return slices.ContainsFunc(n.Machine(edge).(*Machine).Addresses(), func(h lmac.Held) bool { return slices.Equal(h.Offer(host[len(host)-1]), host) })
	}
	frames := n.Frames(from.B.Node, to.B.Node)
	if len(frames) < 2 {
		n.t.Fatalf("the hosts have %d paths", len(frames))
	}
	for _, frame := range frames {
		f, _ := takeApart(frame)
		for _, macs := range append(f.alternatives, f.macs) {
			if pair := pairOf(macs); !holds(from.A.Node, pair.Src) || !holds(to.A.Node, pair.Dst) {
				n.t.Errorf("the hosts use %v, which their edges don't hold", pair)
			}
		}
	}
}

func TestSwitchesHoldWhatHostsWorkOut(t *testing.T) {
	parallel := sim.LeafSpine(2, 3, 1)
	parallel.Links = append(parallel.Links, fabric.Link{A: fabric.End{Node: "leaf1", Port: "swp9"}, B: fabric.End{Node: "spine2", Port: "swp7"}})
	for seed, topology := range []fabric.Topology{sim.FatTree(4), sim.FatTree(6), parallel} {
		n, random := start(t, topology, uint64(seed)), rand.New(rand.NewPCG(uint64(seed), 0))
		n.expectAssigned()
		n.expectHostsAgree(topology)
		for range 3 {
			links := topology.Trunks()
			random.Shuffle(len(links), func(i, j int) { links[i], links[j] = links[j], links[i] })
			failed := links[:1+random.IntN(5)]
			for _, l := range failed {
				n.Set(l, []sim.State{sim.Cut, sim.Silent}[random.IntN(2)])
			}
			n.Start(links[len(links)-1].A.Node)
			n.settle()
			n.expectAssigned(failed...)
			for _, l := range failed {
				n.Set(l, sim.Working)
			}
			n.settle()
			n.expectAssigned()
		}
	}
}

func TestSilentDaemonsCostNoAddress(t *testing.T) {
	n := start(t, sim.FatTree(4), 1)
	n.Stop("core1")
	n.Stop("edge1")
	n.Run(time.Second)
	n.Start("agg1")
	for range 100 {
		n.Run(time.Millisecond)
		n.expectAssigned()
	}
}

// arrives reports whether a frame reaches its host, and only as plain IPv4.
func (n network) arrives(from, to string, frame []byte) (sim.Arrival, bool) {
	n.t.Helper()
	trip := n.Walk(from, frame, 0)
	if trip.Loop != nil || len(trip.Arrivals) > 1 {
		n.t.Fatalf("%x: %+v", frame, trip)
	}
	if trip.Arrivals == nil {
		return sim.Arrival{}, false
	}
	f, _ := takeApart(frame)
	a := trip.Arrivals[0]
	if a.Host != to || !slices.Equal(a.Frame[pairLen:], append([]byte{0x08, 0x00}, f.packet...)) {
		n.t.Fatalf("%x for %s arrives as %+v", frame, to, a)
	}
	return a, true
}

// Frames must pass both at once, and when the addresses have been withdrawn.
func TestEveryPathOutlastsAnyOneLink(t *testing.T) {
	topology := sim.FatTree(4)
	n, hops := start(t, topology, 2), map[int]bool{}
	frames := map[[2]string][][]byte{}
	for _, to := range []string{"host3", "host8", "host16"} {
		frames[[2]string{"host1", to}], frames[[2]string{to, "host1"}] = n.Frames("host1", to), n.Frames(to, "host1")
	}
	for _, l := range topology.Trunks() {
		n.Set(l, sim.Cut)
		for _, wait := range []time.Duration{time.Millisecond, 100 * time.Millisecond} {
			n.Run(wait)
			for hosts, all := range frames {
				for _, frame := range all {
					a, ok := n.arrives(hosts[0], hosts[1], frame)
					if !ok {
						t.Fatalf("%v after the loss of %v, %x does not reach %s", wait, l, frame, hosts[1])
					}
					if encap.MAC(a.Frame) != encap.MAC(frame) && hosts[1] == "host16" {
						hops[len(a.Way)] = true
					}
				}
			}
		}
		n.Set(l, sim.Working)
		n.Run(500 * time.Millisecond)
	}
	if len(hops) != 3 || !hops[5] || !hops[7] || !hops[9] {
		t.Errorf("rerouted frames pass %v switches, and in Table II 5, 7 or 9", hops)
	}
}

func TestFramesAreReroutedUntilTheirAlternativesRunOut(t *testing.T) {
	n := start(t, sim.FatTree(4), 3)
	// Only the way over core4 is left.
	for _, core := range []string{"core1", "core2"} {
		n.Set(n.Link("agg7", core), sim.Cut)
	}
	n.Set(n.Link("agg8", "core3"), sim.Cut)
	n.settle()
	for _, frame := range n.Frames("host1", "host16") {
		if a, ok := n.arrives("host1", "host16", frame); !ok || !slices.Contains(a.Way, "core4") {
			t.Errorf("%x passes %v", frame, a.Way)
		}
	}
	n.Set(n.Link("agg8", "core4"), sim.Cut)
	n.settle()
	for _, frame := range n.Frames("host1", "host16") {
		if a, ok := n.arrives("host1", "host16", frame); ok {
			t.Errorf("%x passes %v", frame, a.Way)
		}
	}
}

func TestEachMessageDoesItsPart(t *testing.T) {
	view := protocol.View{Place: protocol.Place{Level: protocol.Aggregation}, Ports: []protocol.Port{
		{Number: 1, Side: protocol.Up, Alive: true, Far: protocol.Neighbour{Switch: "core", Number: 7}},
		{Number: 2, Side: protocol.Down, Alive: true, Far: protocol.Neighbour{Switch: "edge", Number: 8}},
		{Number: 3, Side: protocol.Host, Alive: true},
	}}
	m := NewMachine(&torii.Machine{})
	var now time.Duration
	expect := func(what string, port uint8, heard message, want string) {
		t.Helper()
		in := protocol.Input{View: view, Changed: port == 0, Heard: []protocol.Message{{Port: port, Kind: protocol.KindLESS, Body: heard.encode()}}}
		messages := m.Step(now, in)
		got := fmt.Sprint(m.Addresses())
		for _, out := range messages {
			if sent, err := parse(out.Body); out.Kind == protocol.KindLESS && err == nil {
				got += fmt.Sprintf(" %d:%s%v", out.Port, [...]string{"", "request", "reply", "refresh", "withdrawal"}[sent.op], sent.stems)
			}
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", what, got, want)
		}
	}
	all := func(s ...stem) message { return message{reply, stems(s).digest(), s} }
	const own, both = "[{5:7 1}]", "[{5:7 1} {6:1:1:2:3:8 2}]"
	expect("at the start", 0, message{}, "[] 1:refresh[] 1:request[] 2:refresh[] 2:request[]")
	expect("a parent's reply", 1, all(stem{5}, stem{5, 1, 1, 1, 1}), own+" 1:reply[[5 7 1 0 0]] 2:reply[[5 7 1 0 0]]")
	expect("a child's reply", 2, all(stem{5, 7, 1, 2, 8}, stem{6, 1, 1, 2, 3}), both)
	expect("a host's reply", 3, all(stem{9}), both)
	expect("a request", 2, message{op: request}, both+" 2:reply[[5 7 1 0 0]]")
	expect("a refresh", 1, message{refresh, stems{{5}, {5, 1, 1, 1, 1}}.digest(), nil}, both)
	expect("a refresh that differs", 1, message{op: refresh, digest: 1}, both+" 1:request[]")
	view.Ports = slices.Clone(view.Ports)
	view.Ports[0].Alive = false
	expect("a dead link", 0, message{}, "[{5:7:1:2:8:8 2} {6:1:1:2:3:8 2}] 2:withdrawal[[5 7 1 0 0]]")
	const left = "[{6:1:1:2:3:8 2}]"
	expect("the child's withdrawal", 2, message{withdrawal, stems{{6, 1, 1, 2, 3}}.digest(), stems{{5, 7, 1, 2, 8}}}, left)
	now += protocol.Keepalive
	expect("a little later", 3, message{}, left+" 2:refresh[]")
}
