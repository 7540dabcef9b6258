package portland

import (
	"fmt"
	"slices"
	"testing"

	"weft/internal/model"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

func TestTreeIsReadyOnceEverySwitchHasIt(t *testing.T) {
	w := fatTree(4)
	w.Serial = 100
	w.settle()
	id := w.lease(wishOf(w.hosts[4], w.hosts[8]), w.hosts[0])
	for _, sender := range []host{w.hosts[0], w.hosts[15]} {
		w.lease(wishOf(w.hosts[4], w.hosts[8]), sender)
		if w.Ready(id, sender.PMAC) {
			t.Fatal("the tree is ready before an update")
		}
		for _, name := range w.Update(w.views()) {
			if w.Confirm(name, 1000); w.Ready(id, sender.PMAC) {
				t.Fatalf("the tree is ready without %s, which has another manager's orders", name)
			}
			w.obey(w.named[name])
		}
		if !w.Ready(id, sender.PMAC) {
			t.Fatal("the tree is not ready")
		}
		w.expect(t, sender, frame(lmac.TreeMAC(id), sender, 0), 0, w.hosts[4], w.hosts[8])
	}
	w.Update(slices.DeleteFunc(w.views(), func(v protocol.View) bool { return v.Name == w.hosts[8].Name }))
	for _, b := range w.switches {
		w.obey(b)
	}
	if w.Ready(id, w.hosts[0].PMAC) {
		t.Error("the tree is ready although a member's edge takes no orders")
	}
}

func TestABadSenderHoldsUpNoOther(t *testing.T) {
	w := fatTree(4)
	good, cutOff, nowhere := w.hosts[0], w.hosts[15], host{PMAC: lmac.PMAC{Pod: 99, Position: 1, Port: 1}}
	for _, b := range w.switches {
		if slices.ContainsFunc(b.Ports, func(p protocol.Port) bool { return p.Far.Switch == cutOff.Name }) {
			w.cut(b.Name, cutOff.Name)
		}
	}
	id := w.lease(wishOf(w.hosts[4], w.hosts[8]), good, cutOff, nowhere)
	w.settle()
	for _, sender := range []host{good, cutOff, nowhere} {
		if got := w.Ready(id, sender.PMAC); got != (sender == good) {
			t.Errorf("the tree is ready for %v: %t", sender.PMAC, got)
		}
	}
	w.expect(t, good, frame(lmac.TreeMAC(id), good, 0), 0, w.hosts[4], w.hosts[8])
}

func TestTreesOfOtherNetworksOrMembersAreApart(t *testing.T) {
	w := fatTree(4)
	sender := w.hosts[0]
	twin := wishOf(w.hosts[4])
	twin.Network = "globex/web"
	first, second, third := w.lease(wishOf(w.hosts[4]), sender), w.lease(twin, sender), w.lease(wishOf(w.hosts[4], w.hosts[9]), sender)
	if w.settle(); first == second {
		t.Error("two tenants have one tree")
	}
	w.expect(t, sender, frame(lmac.TreeMAC(first), sender, 0), 0, w.hosts[4])
	w.expect(t, sender, frame(lmac.TreeMAC(third), sender, 0), 0, w.hosts[4], w.hosts[9])
	w.expect(t, sender, frame(lmac.TreeMAC(third), sender, 7), 0) // a guest's frame, with no envelope

	w.trees[first].digest[31]++ // as if it were another wish's, with the same ID
	if again := w.lease(wishOf(w.hosts[4]), sender); again == first {
		t.Error("two wishes have one tree")
	}
}

func TestTreeOutlastsItsTermAndItsManager(t *testing.T) {
	w := fatTree(4)
	from, to := w.hosts[0], w.hosts[8]
	id := w.lease(wishOf(to), from)
	w.settle()
	if w.now += Term; w.Expire(w.now) {
		t.Error("the tree ends while its sender may use it")
	}
	if !w.Expire(w.now+kept) || w.Ready(id, from.PMAC) || len(w.held) != 0 {
		t.Error("the tree does not end")
	}

	w.Manager = Manager{}
	w.settle()
	w.now += Term
	w.settle()
	w.expect(t, from, frame(lmac.TreeMAC(id), from, 0), 0, to)
	w.now += kept
	for _, b := range w.switches {
		b.Step(w.now, protocol.Input{View: b.View, Orders: w.Complete(b.Name, protocol.Orders{})})
	}
	w.expect(t, from, frame(lmac.TreeMAC(id), from, 0), 0)
	if again := w.lease(wishOf(to), from); again != id {
		t.Errorf("the next manager calls tree %d %d", id, again)
	}
}

func TestNoTenantUsesUpTheTrees(t *testing.T) {
	w := fatTree(4)
	take := func(network model.NetworkName) (n int) {
		wish := wishOf(w.hosts[4])
		for wish.Network = network; w.lease(wish, w.hosts[0]) != 0; n++ {
			wish.Group = wish.Group.Next()
		}
		return n
	}
	if first, more, other := take("acme/a"), take("acme/b"), take("globex/a"); first != 114 || more != 0 || other != 102 {
		t.Errorf("a tenant gets %d trees and then %d, and the next tenant %d", first, more, other)
	}
	for name := "t"; take(model.NetworkName(name+"/a")) > 0; {
		name += "t"
	}
	if len(w.trees) != MaxTrees || len(w.held) < 40 {
		t.Errorf("%d greedy tenants have %d trees", len(w.held), len(w.trees))
	}
}

func TestSendersOwnTreesAreBounded(t *testing.T) {
	w := fatTree(8)
	var ids []uint32
	wish := wishOf(w.hosts...)
	for range 60 {
		wish.Group = wish.Group.Next()
		ids = append(ids, w.lease(wish, w.hosts[8:]...))
	}
	wish.Network = "globex/web"
	other := w.lease(wish, w.hosts[8:]...)
	w.settle()
	for pod := 1; pod <= 3; pod++ {
		for n := range 4 {
			w.cut(fmt.Sprintf("agg%d.%d", pod, n), fmt.Sprintf("edge%d.%d", pod, n+1))
		}
	}
	w.settle()
	total, ready := 0, 0
	for _, id := range ids {
		if total += w.trees[id].exceptions; w.readyForAll(id, w.hosts[8:]) {
			ready++
			w.expect(t, w.hosts[8], frame(lmac.TreeMAC(id), w.hosts[8], 0), 0, w.hosts...)
		}
	}
	if total > maxExceptions+len(w.switches) || ready == 0 || ready == len(ids) || !w.readyForAll(other, w.hosts[8:]) {
		t.Errorf("%d of %d trees are ready, with %d exceptions; another tenant's: %t", ready, len(ids), total, w.readyForAll(other, w.hosts[8:]))
	}
}
