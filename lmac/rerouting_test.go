package lmac

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"weft/encap"
)

func TestReroutingPathsMirrorEachOtherAndTheirAlternativesArrive(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := drawTree(t, 3)
		tree := mustTree(t, b, nil)
		f := must(NewReroutingLESS(tree, rapid.IntRange(1, 6).Draw(t, "paths")))
		all, places := hosts(b, tree)
		i := rapid.IntRange(0, len(all)-1).Draw(t, "from")
		for j := range all {
			if j == i {
				continue
			}
			out, back := f.Paths(all[i:i+1], all[j:j+1]), f.Paths(all[j:j+1], all[i:i+1])
			if len(out) == 0 || len(out) != len(back) {
				t.Fatalf("%d paths out, and %d back", len(out), len(back))
			}
			for n, p := range out {
				link, labels := p.Header.Link, p.Header.Labels
				if mirror := back[n].Header.Link; link.Src != mirror.Dst || link.Dst != mirror.Src || encap.Overhead+labels.Len() > f.Overhead() {
					t.Fatalf("out: %+v\nback: %+v", p, back[n])
				}
				var route Route
				for _, hop := range labels.Hops[:labels.Count] {
					route = append(route, uint8(hop))
				}
				expectArrival(t, places[i].Edge, route, places[j], nil)
				seen := []encap.Alternative{{Dst: link.Dst, Src: link.Src}}
				for _, a := range labels.Alternatives {
					if a == (encap.Alternative{}) {
						break
					}
					if slices.Contains(seen, a) {
						t.Fatalf("%+v has a pair of addresses twice", p)
					}
					seen = append(seen, a)
					expectArrival(t, places[i].Edge, FromMAC(a.Src).RouteTo(FromMAC(a.Dst)), places[j], nil)
				}
			}
		}
	})
}

func TestAlternativesAreAsDisjointAsCanBe(t *testing.T) {
	// With k=4, four paths share eight links at the edges' ends two by two.
	for k, want := range map[int]int{4: 12, 8: 16, 16: 16} {
		b := fatTree(k)
		tree := mustTree(t, b, nil)
		all, places := hosts(b, tree)
		paths := must(NewReroutingLESS(tree, 0)).Paths(all[:1], all[len(all)-1:])
		for _, p := range paths {
			links := map[*Port]bool{}
			for n, a := range append([]encap.Alternative{{Dst: p.Header.Link.Dst, Src: p.Header.Link.Src}}, p.Header.Labels.Alternatives[:]...) {
				for _, exit := range places[0].Edge.follow(FromMAC(a.Src).RouteTo(FromMAC(a.Dst))) {
					links[exit] = true
				}
				if n == 1 && len(links) != 8 {
					t.Errorf("k=%d: %s shares a link with its first alternative", k, p.Name)
				}
			}
			if got := encap.Overhead + p.Header.Labels.Len(); len(links) != want || got != ReroutingOverhead {
				t.Errorf("k=%d: %s and its alternatives have %d links and %d bytes, want %d and %d", k, p.Name, len(links), got, want, ReroutingOverhead)
			}
		}
	}
}

func TestReroutingRefusesAddressesThatDoNotFit(t *testing.T) {
	for want, b := range map[string]*builder{"4 levels deep": cabled("a- b- a-c b-d c-e d-f e-top f-top"), "room for 64": fatTree(18)} {
		if _, err := NewReroutingLESS(mustTree(t, b, nil), 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestKeepLosesNoRoot(t *testing.T) {
	// One port alone offers 60 of the roots, and has too few turns for them.
	var offers []Held
	for n := range uint8(60) {
		offers = append(offers, Held{LMAC{2 + n, 1}, 1})
	}
	for n := range uint8(250) {
		offers = append(offers, Held{LMAC{1, 1 + n}, 2 + n})
	}
	kept, roots := Keep(offers), map[uint8]bool{}
	for _, h := range kept {
		roots[h.Address[0]] = true
	}
	slices.Reverse(offers)
	same := slices.EqualFunc(kept, Keep(offers), func(a, b Held) bool { return a.Port == b.Port && slices.Equal(a.Address, b.Address) })
	if len(kept) != addressesKept || len(roots) != 61 || !same {
		t.Errorf("kept %d addresses of %d roots; the same in another order: %t", len(kept), len(roots), same)
	}
}
