package portland

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// A world is a manager and switches that have found their places.
type world struct {
	Manager
	now      time.Duration
	switches []*box
	named    map[string]*box
	hosts    []host
	cables   []end // by their upper ends
}

type box struct {
	protocol.View
	Machine
}

type end struct {
	*box
	number uint8
}

func (e end) port() *protocol.Port { return &e.Ports[e.number-1] }

type host struct {
	end
	lmac.PMAC
}

type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func (w *world) add(name string, at protocol.Place) *box {
	b := &box{View: protocol.View{Name: name, Place: at}}
	w.switches, w.named[name] = append(w.switches, b), b
	return b
}

func (b *box) plug(side protocol.Side) end {
	number := uint8(len(b.Ports) + 1)
	b.Ports = append(b.Ports, protocol.Port{Number: number, Side: side, Alive: true})
	return end{b, number}
}

func (w *world) cable(upper, lower *box) {
	a, b := upper.plug(protocol.Down), lower.plug(protocol.Up)
	a.port().Far = protocol.Neighbour{Switch: lower.Name, Place: lower.Place, Number: b.number}
	b.port().Far = protocol.Neighbour{Switch: upper.Name, Place: upper.Place, Number: a.number}
	w.cables = append(w.cables, a)
}

func (w *world) far(e end) end { return end{w.named[e.port().Far.Switch], e.port().Far.Number} }

// build makes pods of some width, with two hosts an edge, and has links say how many cables join a core to a pod's nth switch.
func build(pods, width, cores int, links func(core, n int) int) *world {
	w := &world{named: map[string]*box{}}
	for i := range cores {
		w.add(fmt.Sprint("core", i), protocol.Place{Level: protocol.Core, Root: uint8(i + 1)})
	}
	for pod := uint8(1); int(pod) <= pods; pod++ {
		var aggs []*box
		for n := range width {
			aggs = append(aggs, w.add(fmt.Sprintf("agg%d.%d", pod, n), protocol.Place{Level: protocol.Aggregation, Pod: pod}))
			for i, core := range w.switches[:cores] {
				for range links(i, n) {
					w.cable(core, aggs[n])
				}
			}
		}
		for position := uint8(1); int(position) <= width; position++ {
			edge := w.add(fmt.Sprintf("edge%d.%d", pod, position), protocol.Place{Pod: pod, Position: position})
			for range 2 {
				e := edge.plug(protocol.Host)
				w.hosts = append(w.hosts, host{e, lmac.PMAC{Pod: pod, Position: position, Port: e.number}})
			}
			for _, agg := range aggs {
				w.cable(agg, edge)
			}
		}
	}
	return w
}

func fatTree(k int) *world {
	return build(k, k/2, k*k/4, func(core, n int) int {
		if core/(k/2) == n {
			return 1
		}
		return 0
	})
}

// anyTree is a fat tree, a leaf-spine, or three levels with links missing and doubled.
func anyTree(t *rapid.T) *world {
	switch rapid.IntRange(0, 3).Draw(t, "shape") {
	case 0:
		return fatTree(4)
	case 1:
		return fatTree(6)
	case 2:
		return build(1, 4, 0, nil)
	}
	return build(3, 2, 3, func(int, int) int { return rapid.IntRange(0, 2).Draw(t, "links") })
}

// mark has one end of a cable think it alive or dead.
func (e end) mark(alive bool) {
	e.Ports = slices.Clone(e.Ports)
	e.port().Alive = alive
}

func (w *world) cut(upper, lower string) {
	for _, e := range w.cables {
		if e.Name == upper && e.port().Far.Switch == lower {
			e.mark(false)
			w.far(e).mark(false)
		}
	}
}

func (w *world) views() (views []protocol.View) {
	for _, b := range w.switches {
		views = append(views, b.View)
	}
	return views
}

func (w *world) obey(b *box) {
	orders := w.Complete(b.Name, protocol.Orders{})
	b.Step(w.now, protocol.Input{View: b.View, Orders: orders, Changed: true})
	w.Confirm(b.Name, orders.Serial)
}

// settle returns the switches that have had new orders.
func (w *world) settle() []string {
	affected := w.Update(w.views())
	for _, b := range w.switches {
		w.obey(b)
	}
	return affected
}

var group = netip.MustParseAddr("239.1.2.3")

func wishOf(members ...host) Wish {
	w := Wish{Network: "acme/web", Group: group}
	for _, h := range members {
		w.Members = append(w.Members, h.PMAC)
	}
	return w
}

func (w *world) lease(wish Wish, senders ...host) (id uint32) {
	for _, h := range senders {
		id, _ = w.Lease(w.now, h.PMAC, wish)
	}
	return id
}

func (w *world) readyForAll(id uint32, senders []host) bool {
	return !slices.ContainsFunc(senders, func(h host) bool { return !w.Ready(id, h.PMAC) })
}

func frame(dst encap.MAC, from host, number uint16) []byte {
	src := from.MAC()
	src[4], src[5] = byte(number>>8), byte(number)
	return slices.Concat(dst[:], src[:], []byte{8, 0})
}

func broadcastOf(from host) []byte {
	return frame(encap.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, from, protocol.HostNumber)
}

// send returns how many copies of a frame each host gets, and each switch.
func (w *world) send(t fataler, from host, frame []byte, hash uint32) (copies map[end]int, seen map[string]int) {
	t.Helper()
	copies, seen = map[end]int{}, map[string]int{}
	var enter func(in end)
	enter = func(in end) {
		seen[in.Name]++
		for _, exit := range in.Forward(in.number, frame, hash) {
			switch out := (end{in.box, exit.Port}); {
			case out.port().Side == protocol.Host:
				copies[out]++
			case out.port().Side == protocol.Up && in.port().Side == protocol.Up:
				t.Fatalf("%s sends %x up again", in.Name, frame)
			case w.works(out):
				enter(w.far(out))
			}
		}
	}
	enter(from.end)
	return copies, seen
}

func (w *world) works(e end) bool { return e.port().Alive && w.far(e).port().Alive }

// joined is the slow and obvious search for an up-then-down path.
func (w *world) joined(from, to *box, rising bool) bool {
	return from == to || slices.ContainsFunc(from.Ports, func(p protocol.Port) bool {
		e, up := end{from, p.Number}, p.Side == protocol.Up
		return (p.Side == protocol.Down || up && rising) && w.works(e) && w.joined(w.far(e).box, to, up)
	})
}

// expect checks that a frame reaches, once each, just those members that a path joins to its sender.
func (w *world) expect(t fataler, from host, frame []byte, hash uint32, members ...host) (seen map[string]int) {
	t.Helper()
	copies, seen := w.send(t, from, frame, hash)
	for _, to := range members {
		want := 0
		if to != from && w.joined(from.box, to.box, true) {
			want = 1
		}
		if copies[to.end] != want {
			t.Fatalf("%s gets %d copies of %x, want %d", to.PMAC, copies[to.end], frame, want)
		}
		delete(copies, to.end)
	}
	for e := range copies {
		t.Fatalf("port %d of %s gets %x, which is not for it", e.number, e.Name, frame)
	}
	return seen
}
