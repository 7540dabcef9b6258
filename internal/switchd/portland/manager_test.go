package portland

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"weft/internal/switchd/protocol"
	"weft/lmac"
)

func someOf(t *rapid.T, hosts []host, label string) []host {
	return rapid.SliceOfNDistinct(rapid.SampledFrom(hosts), 1, 6, func(h host) lmac.PMAC { return h.PMAC }).Draw(t, label)
}

// damage mends all cables, and has one end of some, or both, think them dead.
func (w *world) damage(t *rapid.T) {
	odds := rapid.SampledFrom([]int{2, 5, 15}).Draw(t, "odds")
	for _, e := range w.cables {
		fault := 3*odds - rapid.IntRange(0, 3*odds).Draw(t, "fault")
		e.mark(fault != 0 && fault != 1)
		w.far(e).mark(fault != 0 && fault != 2)
	}
}

func TestHostsThatAPathJoinsReachEachOtherOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := anyTree(t)
		senders, members := someOf(t, w.hosts, "senders"), someOf(t, w.hosts, "members")
		id := w.lease(wishOf(members...), senders...)
		w.settle()
		planted := slices.ContainsFunc(senders, func(h host) bool { return w.Ready(id, h.PMAC) })
		w.damage(t)
		w.settle()

		hash := rapid.Uint32().Draw(t, "hash")
		for _, from := range senders {
			for _, to := range w.hosts {
				w.expect(t, from, frame(to.MAC(), from, 1), hash, to)
			}
			w.expect(t, from, broadcastOf(from), hash, w.hosts...)
			whole := !slices.ContainsFunc(members, func(to host) bool { return !w.joined(from.box, to.box, true) })
			if w.Ready(id, from.PMAC) != whole {
				t.Fatalf("the tree is ready for %v: %t; it reaches every member: %t", from.PMAC, !whole, whole)
			}
			if planted || whole {
				w.expect(t, from, frame(lmac.TreeMAC(id), from, 0), hash, members...)
			}
		}
	})
}

func TestNoHostGetsAFrameTwiceWhileOrdersAreOnTheirWay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := fatTree(4)
		w.damage(t)
		w.settle()
		w.damage(t)
		w.Update(w.views())
		for _, b := range rapid.Permutation(w.switches).Draw(t, "order") {
			w.obey(b)
			for _, from := range w.hosts {
				copies, _ := w.send(t, from, broadcastOf(from), 0)
				for e, n := range copies {
					if n > 1 || e == from.end {
						t.Fatalf("port %d of %s gets %d copies from %s", e.number, e.Name, n, from.PMAC)
					}
				}
			}
		}
	})
}

func cores(seen map[string]int) (names []string) {
	for name := range seen {
		if strings.HasPrefix(name, "core") {
			names = append(names, name)
		}
	}
	return names
}

// This is figure 5 of the paper.
func TestTwoCoresShareAGroupThatNeitherReaches(t *testing.T) {
	w := fatTree(4)
	sender, members := w.hosts[15], []host{w.hosts[0], w.hosts[3], w.hosts[6]}
	id := w.lease(wishOf(members...), sender)
	expectCores := func(want int) {
		t.Helper()
		w.settle()
		if got := cores(w.expect(t, sender, frame(lmac.TreeMAC(id), sender, 0), 0, members...)); len(got) != want || !w.Ready(id, sender.PMAC) {
			t.Fatalf("the frame crosses %v, want %d cores; ready: %t", got, want, w.Ready(id, sender.PMAC))
		}
	}
	expectCores(1)
	w.cut("agg1.0", "edge1.1")
	expectCores(1)
	w.cut("agg1.1", "edge1.2")
	expectCores(2)
}

func TestGroupsAndFlowsSpreadOverAllCores(t *testing.T) {
	w := fatTree(4)
	from, to := w.hosts[0], w.hosts[15]
	groups, flows := map[string]int{}, map[string]int{}
	wish := wishOf(to)
	for i := range uint32(100) {
		wish.Group = wish.Group.Next()
		id := w.lease(wish, from)
		w.settle()
		groups[cores(w.expect(t, from, frame(lmac.TreeMAC(id), from, 0), 0, to))[0]]++
		flows[cores(w.expect(t, from, frame(to.MAC(), from, 1), i*0x9e3779b1, to))[0]]++
	}
	for _, core := range w.switches[:4] {
		if groups[core.Name] < 12 || flows[core.Name] < 12 {
			t.Fatalf("of 100 groups the cores have %v, and of 100 flows %v", groups, flows)
		}
	}
}

func TestOnlyAffectedSwitchesAreTold(t *testing.T) {
	w := fatTree(4)
	w.settle()
	if affected := w.settle(); affected != nil {
		t.Errorf("with no news, %v are told", affected)
	}
	_, seen := w.send(t, w.hosts[0], broadcastOf(w.hosts[0]), 0)
	core := slices.IndexFunc(w.switches, func(b *box) bool { return seen[b.Name] == 0 })
	w.cut(fmt.Sprint("core", core), fmt.Sprint("agg1.", core/2))

	var want []string
	for pod := 2; pod <= 4; pod++ {
		want = append(want, fmt.Sprintf("agg%d.%d", pod, core/2))
	}
	if affected := w.settle(); !slices.Equal(affected, want) {
		t.Errorf("%v are told, want %v", affected, want)
	}
	avoid := []protocol.Avoid{{Pod: 1, Ports: protocol.PortSetOf(uint8(core%2 + 1))}}
	if got := w.Complete(want[0], protocol.Orders{}).Avoid; !slices.Equal(got, avoid) {
		t.Errorf("%s is to avoid %v, want %v", want[0], got, avoid)
	}
}

func TestSwitchThatReportsNothingIsGoneRound(t *testing.T) {
	w := fatTree(4)
	w.settle()
	w.cut("agg4.0", "edge4.2")
	// The edge has only lost touch with the manager, so others must still find a way to it.
	silent := func(v protocol.View) bool { return v.Name == "core2" || v.Name == "edge4.2" }
	for _, name := range w.Update(slices.DeleteFunc(w.views(), silent)) {
		w.obey(w.named[name])
	}
	from, to := w.hosts[0], w.hosts[15]
	for i := range uint32(20) {
		if seen := w.expect(t, from, frame(to.MAC(), from, 1), i*0x9e3779b1, to); seen["core3"] == 0 {
			t.Fatalf("a frame crosses %v", seen)
		}
	}
}

func TestStaleOrdersDoNotCloseTheLastWay(t *testing.T) {
	w := build(1, 2, 0, nil)
	from, to := w.hosts[0], w.hosts[3]
	w.cut("agg1.0", "edge1.2")
	w.settle()
	for _, e := range w.cables {
		e.mark(e.Name == "agg1.0")
		w.far(e).mark(e.Name == "agg1.0")
	}
	for _, b := range w.switches {
		w.obey(b)
	}
	w.expect(t, from, frame(to.MAC(), from, 1), 0, to)
}

// BenchmarkUpdate has a link of a k=16 fat tree fail or come back, while others are dead.
func BenchmarkUpdate(b *testing.B) {
	for _, c := range []struct{ dead, trees int }{{0, 0}, {0, 100}, {8, 0}} {
		b.Run(fmt.Sprintf("%d dead, %d trees", c.dead, c.trees), func(b *testing.B) {
			w := fatTree(16)
			for n := range c.dead { // no one core then reaches every edge
				w.cut(fmt.Sprintf("agg%d.%d", n+1, n), fmt.Sprintf("edge%d.1", n+1))
			}
			wish := wishOf(w.hosts...)
			for range c.trees {
				wish.Group = wish.Group.Next()
				w.lease(wish, w.hosts...)
			}
			for e := w.cables[0]; b.Loop(); {
				e.mark(!e.port().Alive)
				w.Update(w.views())
			}
		})
	}
}
