package torii_test

import (
	"maps"
	"slices"
	"testing"

	"weft/internal/nstest"
	"weft/internal/switchd/plane/planetest"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/torii/kernel"
)

// One real switch plays each of a world's in turn. It gets the frames that have
// come to that one, and each of them again with one byte changed or by another port.
func TestTheProgramDoesAsTheTable(t *testing.T) {
	s := planetest.New(t)
	var driver kernel.Driver
	for _, name := range slices.Sorted(maps.Keys(shapes)) {
		for seed := range uint64(4) {
			w := newWorld(t, seed)
			shapes[name](w)
			w.settle()
			w.cutSome()
			w.step(1)
			arrivals := map[*node][]protocol.Exit{}
			w.crossed = func(at end, frame []byte) {
				arrivals[at.node] = append(arrivals[at.node], protocol.Exit{Port: at.port, Frame: frame})
			}
			w.check(8, 3)

			for _, n := range w.nodes {
				driver.Machine = n.Machine
				s.Set(everyPort(n.view), &driver)
				for _, a := range arrivals[n] {
					s.Compare(n.Table(), a.Port, a.Frame)
					s.Compare(n.Table(), n.view.Ports[w.random.IntN(len(n.view.Ports))].Number, a.Frame)
					a.Frame[w.random.IntN(12)] = byte(w.random.Uint32())
					s.Compare(n.Table(), a.Port, a.Frame)
				}
			}
		}
	}
}

// everyPort fills a view up to eight ports, since taking the programs off one is slow.
func everyPort(view protocol.View) protocol.View {
	ports := make([]protocol.Port, 8)
	for i := range ports {
		ports[i].Number = uint8(i + 1)
	}
	for _, p := range view.Ports {
		ports[p.Number-1] = p
	}
	view.Ports = ports
	return view
}

func TestANewDriverGoesOnFromTheKernelsTable(t *testing.T) {
	w := newWorld(t, 0)
	w.clos(4, false)
	w.settle()
	from, to := w.hosts[0], w.hosts[len(w.hosts)-1]
	s := planetest.New(t)
	s.Set(from.view, &kernel.Driver{Machine: from.Machine})
	s.Reopen(func() {})

	var heir kernel.Driver
	nstest.Check(t, s.Plane.Prepare(&heir))
	heir.Step(0, protocol.Input{View: from.view, Changed: true})
	s.Set(from.view, &heir)
	for _, root := range from.Table().Choices[:4] {
		if exits := s.Compare(from.Table(), from.port, frameOf(to.mac(root, 1), from.mac(root, 2))); len(exits) != 1 {
			t.Errorf("a frame under root %d left as %x", root, exits)
		}
	}
}
