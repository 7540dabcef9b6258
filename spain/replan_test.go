package spain

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"weft/fabric"
)

func idsOf(p *Plan) (ids []uint16) {
	for _, v := range p.VLANs {
		ids = append(ids, v.ID)
	}
	slices.Sort(ids)
	return ids
}

// checkSuccession holds that no id changes its meaning, so that switches may be set up one by one.
func checkSuccession(t *testing.T, topology fabric.Topology, old, plan *Plan) {
	t.Helper()
	if plan.VLANs[0].ID != old.VLANs[0].ID {
		t.Errorf("the hosts' own VLAN changed from %d to %d", old.VLANs[0].ID, plan.VLANs[0].ID)
	}
	for n, was := range old.VLANs {
		i := slices.IndexFunc(plan.VLANs, func(v VLAN) bool { return v.ID == was.ID })
		if i < 0 {
			continue
		}
		both := slices.Clone(plan.VLANs[i].Links)
		for _, l := range was.Links {
			if slices.Contains(both, l) {
				continue
			}
			if both = append(both, l); slices.Contains(topology.Links, l) {
				t.Errorf("VLAN %d lost %v, which still exists", was.ID, l)
			}
		}
		if n > 0 && hasLoop(both) {
			t.Errorf("VLAN %d has a loop while the switches change over: %v", was.ID, both)
		}
	}
}

func TestReplanningKeepsWhatWorks(t *testing.T) {
	random := rand.New(rand.NewPCG(6, 0))
	for range 40 {
		whole, paths := mesh(random, 3+random.IntN(5), 1+random.IntN(6)), 1+random.IntN(4)
		cut := without(whole, len(whole.Links)-1)
		plan := mustMake(t, whole, Options{Paths: paths})
		for _, topology := range []fabric.Topology{cut, whole} {
			next := mustMake(t, topology, Options{Paths: paths, Previous: plan})
			checkSmallPlan(t, topology, next, paths)
			checkSuccession(t, topology, plan, next)
			plan = next
		}
	}
}

func TestAFatTreeKeepsItsVLANsThroughARepair(t *testing.T) {
	whole := fatTree(4)
	first := mustMake(t, whole, Options{})
	for l := range whole.Links {
		cut := mustMake(t, without(whole, l), Options{Previous: first})
		checkSuccession(t, without(whole, l), first, cut)
		mended := mustMake(t, whole, Options{Previous: cut})
		checkSuccession(t, whole, cut, mended)
		if !slices.Equal(idsOf(cut), idsOf(first)) {
			t.Errorf("without %v, the ids went from %v to %v", whole.Links[l], idsOf(first), idsOf(cut))
		}
		if used := checkPlan(t, whole, mended, DefaultPaths, func(string, string) int { return 2 }); len(used) != len(whole.Links) || len(mended.VLANs) > 5 {
			t.Errorf("with %v mended, the VLANs %v use %d links", whole.Links[l], idsOf(mended), len(used))
		}
	}
}

func TestANewLeafJoinsTheOldVLANs(t *testing.T) {
	old := mustMake(t, leafSpine(3, 3), Options{})
	plan := mustMake(t, leafSpine(3, 4), Options{Previous: old})
	checkSmallPlan(t, leafSpine(3, 4), plan, DefaultPaths)
	if !slices.Equal(idsOf(plan), idsOf(old)) {
		t.Errorf("the ids went from %v to %v", idsOf(old), idsOf(plan))
	}
}

func TestARetiredIDComesLast(t *testing.T) {
	viaW, viaX := sketch("aU", "bU", "aV", "bV", "aW", "bW"), sketch("aU", "bU", "aV", "bV", "aX", "bX")
	for last, want := range map[uint16][]uint16{13: {10, 11, 13}, 12: {10, 11, 12}} {
		o := Options{FirstVLAN: 10, LastVLAN: last}
		o.Previous = mustMake(t, viaW, o)
		plan := mustMake(t, viaX, o)
		if !slices.Equal(idsOf(plan), want) {
			t.Errorf("up to %d: got %v, want %v", last, idsOf(plan), want)
		}
		if routes := plan.Routes("a", "b"); routes[2].Switches[1] != "X" {
			t.Errorf("the new path is not the last of %v", routes)
		}
	}
}

func TestHostsDoNotChangeThePlan(t *testing.T) {
	topology := sketch("ab", "bc", "ca", "cU", "Ub")
	old := mustMake(t, topology, Options{Previous: mustMake(t, without(topology, 0), Options{})})
	topology.Links = append(topology.Links, fabric.Link{A: fabric.End{Node: "a", Port: "9"}, B: fabric.End{Node: "host"}})
	if !bytes.Equal(mustMake(t, topology, Options{Previous: old}).Encode(), old.Encode()) {
		t.Error("the plan changed")
	}
}
