package torii_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"weft/encap"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/torii"
	"weft/lmac"
)

// A world has switches that know their places. Unlike the simulator, it can be
// stopped at the instant of a failure, before any switch has told another.
type world struct {
	testing.TB
	random *rand.Rand
	now    time.Duration
	nodes  []*node
	cables []end // the lower end of each
	hosts  []end
	// crossed is told of each frame that enters a switch.
	crossed func(at end, frame []byte)
}

type node struct {
	torii.Machine
	view    protocol.View
	far     map[uint8]end
	numbers []int // for its further ports
	changed bool
	inbox   []protocol.Message
	silent  bool // its daemon is down
}

type end struct {
	*node
	port uint8
}

func (e end) String() string { return fmt.Sprintf("%s:%d", e.view.Name, e.port) }

func (e end) mac(root uint8, number uint16) encap.MAC {
	m := lmac.HLMAC{Root: root, PMAC: lmac.PMAC{Pod: e.view.Pod, Position: e.view.Position, Port: e.port}}.MAC()
	m[4], m[5] = byte(number>>8), byte(number)
	return m
}

func newWorld(t testing.TB, seed uint64) *world {
	return &world{TB: t, random: rand.New(rand.NewPCG(seed, 0)), crossed: func(end, []byte) {}}
}

func (w *world) add(place protocol.Place, ports int) *node {
	n := &node{view: protocol.View{Name: fmt.Sprint(place, len(w.nodes)), Place: place}, far: map[uint8]end{}, numbers: w.random.Perm(ports), changed: true}
	w.nodes = append(w.nodes, n)
	return n
}

func (n *node) plug(side protocol.Side, far protocol.Neighbour) end {
	number := uint8(1 + n.numbers[len(n.view.Ports)])
	n.view.Ports = append(n.view.Ports, protocol.Port{Number: number, Side: side, Alive: true, Far: far})
	slices.SortFunc(n.view.Ports, func(a, b protocol.Port) int { return int(a.Number) - int(b.Number) })
	return end{n, number}
}

func (w *world) cable(child, parent *node) {
	a := child.plug(protocol.Up, protocol.Neighbour{Switch: parent.view.Name, Place: parent.view.Place})
	b := parent.plug(protocol.Down, protocol.Neighbour{Switch: child.view.Name, Place: child.view.Place})
	child.far[a.port], parent.far[b.port], w.cables = b, a, append(w.cables, a)
}

func (w *world) addEdge(pod, position uint8, ports int, parents []*node) {
	edge := w.add(protocol.Place{Level: protocol.Edge, Pod: pod, Position: position}, ports)
	for _, parent := range parents {
		w.cable(edge, parent)
	}
	w.hosts = append(w.hosts, edge.plug(protocol.Host, protocol.Neighbour{}), edge.plug(protocol.Host, protocol.Neighbour{}))
}

// numbers draws different ones, from 1 to most.
func (w *world) numbers(count, most int) (drawn []uint8) {
	for _, n := range w.random.Perm(most)[:count] {
		drawn = append(drawn, uint8(n+1))
	}
	return drawn
}

// clos has k pods. In a fat tree each deals the cores out in its own way; in a mesh each core has every switch below it.
func (w *world) clos(k int, mesh bool) {
	var cores []*node
	for _, root := range w.numbers(k*k/4, []int{k * k / 4, torii.Prefixes}[w.random.IntN(2)]) {
		cores = append(cores, w.add(protocol.Place{Level: protocol.Core, Root: root}, k*k/2))
	}
	for _, pod := range w.numbers(k, 255) {
		w.random.Shuffle(len(cores), func(i, j int) { cores[i], cores[j] = cores[j], cores[i] })
		var parents []*node
		for i := range k / 2 {
			parents = append(parents, w.add(protocol.Place{Level: protocol.Aggregation, Pod: pod}, k*k/2))
			for j, core := range cores {
				if mesh || j%(k/2) == i {
					w.cable(parents[i], core)
				}
			}
		}
		for _, position := range w.numbers(k/2, 255) {
			w.addEdge(pod, position, k*k/2, parents)
		}
	}
}

func (w *world) leafSpine(spines, leaves, parallel int) {
	var parents []*node
	for _, root := range w.numbers(spines, torii.Prefixes) {
		spine := w.add(protocol.Place{Level: protocol.Aggregation, Root: root, Pod: 1}, 8)
		parents = append(parents, slices.Repeat([]*node{spine}, parallel)...)
	}
	for _, position := range w.numbers(leaves, 255) {
		w.addEdge(1, position, 8, parents)
	}
}

// shapes are those in which each root has one way to each edge, but for parallel links.
var shapes = map[string]func(*world){
	"fat tree":       func(w *world) { w.clos(4, false) },
	"leaf-spine":     func(w *world) { w.leafSpine(3, 5, 1) },
	"parallel links": func(w *world) { w.leafSpine(2, 4, 2) },
}

func (e end) state() *protocol.Port {
	return &e.view.Ports[slices.IndexFunc(e.view.Ports, func(p protocol.Port) bool { return p.Number == e.port })]
}

func (w *world) set(cable end, alive bool) {
	for _, e := range []end{cable, cable.far[cable.port]} {
		e.view.Ports, e.changed = slices.Clone(e.view.Ports), true
		e.state().Alive = alive
	}
}

func (w *world) cutSome() {
	for range w.random.IntN(len(w.cables) / 2) {
		w.set(w.cables[w.random.IntN(len(w.cables))], false)
	}
}

// step has each machine take in its news, and loses a share of what they say.
func (w *world) step(loss float64) {
	w.now += protocol.Keepalive
	for _, n := range w.nodes {
		if n.silent {
			continue
		}
		in := protocol.Input{View: n.view, Changed: n.changed, Heard: n.inbox}
		n.changed, n.inbox = false, nil
		for _, m := range n.Step(w.now, in) {
			if far := n.far[m.Port]; w.random.Float64() >= loss {
				m.Port = far.port
				far.inbox = append(far.inbox, m)
			}
		}
	}
}

func (w *world) settle() {
	for range 10 {
		w.step(0)
	}
}

// above returns the switches that live links lead up to from one, and itself.
func (n *node) above() []*node {
	found := []*node{n}
	for _, p := range n.view.Ports {
		if p.Side == protocol.Up && p.Alive {
			found = append(found, n.far[p.Number].above()...)
		}
	}
	return found
}

func joined(a, b end) bool {
	others := b.above()
	return slices.ContainsFunc(a.above(), func(n *node) bool { return slices.Contains(others, n) })
}

func frameOf(dst, src encap.MAC) []byte {
	return slices.Concat(dst[:], src[:], []byte{0x88, 0xb6}, make([]byte, 46))
}

// send returns the frames that reach each host, and how many links they and their lost copies have crossed.
func (w *world) send(from end, frame []byte) (got map[end][][]byte, hops int) {
	type crossing struct {
		at    end
		frame string
	}
	got = map[end][][]byte{}
	seen, hash := map[crossing]bool{}, w.random.Uint32()
	for queue := []crossing{{from, string(frame)}}; len(queue) > 0; queue = queue[1:] {
		c := queue[0]
		if seen[c] {
			w.Fatalf("the frame %x from %s loops at %s", frame, from, c.at)
		}
		seen[c] = true
		w.crossed(c.at, []byte(c.frame))
		for _, exit := range c.at.Table().Forward(c.at.port, []byte(c.frame), hash) {
			out := end{c.at.node, exit.Port}
			if p := out.state(); p.Side == protocol.Host {
				got[out] = append(got[out], exit.Frame)
			} else if p.Alive {
				queue = append(queue, crossing{out.far[out.port], string(exit.Frame)})
			}
		}
	}
	return got, len(seen) - 1
}

var everybody = encap.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// check sends a broadcast from some hosts, and both kinds of unicast to some others.
func (w *world) check(senders, receivers int) {
	w.Helper()
	some := func(count int) []end {
		w.random.Shuffle(len(w.hosts), func(i, j int) { w.hosts[i], w.hosts[j] = w.hosts[j], w.hosts[i] })
		return slices.Clone(w.hosts[:min(count, len(w.hosts))])
	}
	expect := func(from, to end, sent []byte, got [][]byte, fixed int) {
		w.Helper()
		if want := from != to && joined(from, to); len(got) > 1 || want != (len(got) == 1) {
			w.Fatalf("%s got %d of the frame %x from %s; a path joins them: %v", to, len(got), sent, from, want)
		}
		if len(got) == 1 && (!slices.Equal(got[0][:6], sent[:6]) || !slices.Equal(got[0][fixed:], sent[fixed:])) {
			w.Fatalf("%s got %x for %x", to, got[0], sent)
		}
	}
	for _, from := range some(senders) {
		sent := frameOf(everybody, from.mac(torii.Prefixes, protocol.HostNumber))
		got, _ := w.send(from, sent)
		for _, to := range w.hosts {
			expect(from, to, sent, got[to], 6)
		}
		for _, to := range some(receivers) {
			root := uint8(1 + w.random.IntN(torii.Prefixes))
			// Only a guest's frame may arrive with another first byte in its source.
			for spared, sent := range [][]byte{
				frameOf(to.mac(torii.Prefixes, protocol.HostNumber), from.mac(torii.Prefixes, protocol.HostNumber)),
				frameOf(to.mac(root, 5), from.mac(root, 9)),
			} {
				got, _ := w.send(from, sent)
				if expect(from, to, sent, got[to], 6+spared); len(got) > len(got[to]) {
					w.Fatalf("the frame %x from %s went to %v", sent, from, got)
				}
			}
		}
	}
}
