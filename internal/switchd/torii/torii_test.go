package torii_test

import (
	"fmt"
	"slices"
	"testing"

	"weft/internal/switchd/protocol"
	"weft/internal/switchd/torii"
)

// eachWorld runs a test in settled worlds of each shape.
func eachWorld(t *testing.T, seeds uint64, test func(*world)) {
	for name, build := range shapes {
		for seed := range seeds {
			t.Run(fmt.Sprint(name, "/", seed), func(t *testing.T) {
				w := newWorld(t, seed)
				build(w)
				w.settle()
				test(w)
			})
		}
	}
}

func TestRepairNeedsNoMessage(t *testing.T) {
	eachWorld(t, 40, func(w *world) {
		w.cutSome()
		w.step(1)
		w.check(6, 6)
		for range 30 { // until the lost notices have been repeated
			w.step(0)
		}
		w.check(6, 6)
	})
}

func TestLinksMayBeMissingFromTheStart(t *testing.T) {
	eachWorld(t, 40, func(w *world) {
		w.cutSome()
		// Discovery would make two pods of one that lacked several links.
		thinned := map[uint8]bool{}
		for _, cable := range w.cables {
			far := cable.far[cable.port]
			if inPod := far.view.Root == 0; cable.state().Alive || inPod && thinned[cable.view.Pod] {
				w.set(cable, true)
			} else {
				thinned[cable.view.Pod] = thinned[cable.view.Pod] || inPod
				*cable.state(), *far.state() = protocol.Port{Number: cable.port}, protocol.Port{Number: far.port}
			}
		}
		for _, n := range w.nodes {
			n.Machine = torii.Machine{}
		}
		for range 20 {
			w.step(0.5)
		}
		for range 30 {
			w.step(0)
		}
		w.check(6, 6)
		w.cutSome()
		w.settle()
		w.check(6, 6)
	})
}

func TestAllSixtyFourRootsAreTried(t *testing.T) {
	w := newWorld(t, 1)
	w.clos(16, false)
	w.settle()
	for _, cable := range w.cables {
		w.set(cable, w.random.IntN(5) < 2)
	}
	w.step(1)
	w.check(4, 50)
}

func TestAMeshOutlastsAnyOneLink(t *testing.T) {
	w := newWorld(t, 2)
	w.clos(4, true)
	for _, cable := range w.cables {
		w.settle()
		w.set(cable, false)
		w.step(1)
		w.check(4, 4)
		w.set(cable, true)
	}
}

// The example of figures 4 and 5, at each link of the way.
func TestAFrameIsTurnedToTheNextRootThatWorks(t *testing.T) {
	w := newWorld(t, 3)
	w.clos(4, false)
	w.settle()
	from, to := w.hosts[0], w.hosts[len(w.hosts)-1]
	roots := from.Table().Choices[:4]
	var way []end
	w.crossed = func(at end, _ []byte) { way = append(way, at) }
	takes := func(root uint8) (arrived []byte, ports []end) {
		way = nil
		got, _ := w.send(from, frameOf(to.mac(root, 1), from.mac(root, 2)))
		return got[to][0], way[1:]
	}

	sent, first := takes(roots[0])
	if len(first) != 4 || sent[0] != sent[6] {
		t.Fatalf("with no failure, %x came by %v", sent, first)
	}
	for _, cable := range first {
		next := roots[slices.IndexFunc(roots, func(root uint8) bool {
			_, ports := takes(root)
			return !slices.Contains(ports, cable)
		})]
		w.set(cable, false)
		w.step(1)
		if got, ports := takes(roots[0]); !slices.Equal(got, frameOf(to.mac(roots[0], 1), from.mac(next, 2))) {
			t.Errorf("without %s, %x came by %v; want root %d in its source", cable, got, ports, next)
		}
		w.set(cable, true)
		w.settle()
	}
}

func TestBroadcastsShareTheTreesAndTakeTheNearestOther(t *testing.T) {
	w := newWorld(t, 4)
	w.clos(4, false)
	w.settle()
	from := w.hosts[0]
	frame := frameOf(everybody, from.mac(torii.Prefixes, protocol.HostNumber))
	cores := map[*node]bool{}
	w.crossed = func(at end, _ []byte) {
		if at.view.Level == protocol.Core {
			cores[at.node] = true
		}
	}
	const tree = 4 + 8 // the links to a switch of each pod, and to each edge
	for range 50 {
		if _, hops := w.send(from, frame); hops != tree {
			t.Fatalf("a broadcast crossed %d links, want %d", hops, tree)
		}
	}
	if len(cores) != 4 {
		t.Errorf("50 broadcasts took %d roots of 4", len(cores))
	}

	for _, cable := range w.cables {
		if cable.view.Level != protocol.Aggregation {
			continue
		}
		w.set(cable, false)
		w.step(1)
		for range 20 {
			// Back from one core, and up to the next.
			if _, hops := w.send(from, frame); hops > tree+2 {
				t.Fatalf("without %s, a broadcast crossed %d links", cable, hops)
			}
		}
		w.set(cable, true)
		w.settle()
	}
}

func TestARestartedMachineNeedsNoNeighbour(t *testing.T) {
	eachWorld(t, 3, func(w *world) {
		for _, n := range w.nodes {
			n.silent = true
		}
		for _, n := range w.nodes {
			before := *n.Table()
			n.Machine, n.inbox, n.silent = torii.Machine{}, nil, false
			n.Resume(before)
			if w.step(1); *n.Table() != before {
				w.Fatalf("%s had %+v, and now has %+v", n.view.Name, before, *n.Table())
			}
			n.silent = true
		}
	})
}

func TestAPodThatIsGoneIsNoLongerSought(t *testing.T) {
	w := newWorld(t, 5)
	w.clos(4, false)
	w.settle()
	gone := w.hosts[len(w.hosts)-1].view.Pod
	for _, cable := range w.cables {
		w.set(cable, cable.view.Pod != gone)
	}
	w.settle()
	if _, hops := w.send(w.hosts[0], frameOf(everybody, w.hosts[0].mac(torii.Prefixes, protocol.HostNumber))); hops != 3+6 {
		t.Errorf("a broadcast to three pods crossed %d links", hops)
	}
}
