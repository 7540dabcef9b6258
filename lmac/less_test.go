package lmac

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"weft/encap"
	"weft/fabric"
)

func TestThePapersRoute(t *testing.T) {
	host1, host2 := LMAC{1, 1, 1, 2, 3, 8}, LMAC{1, 1, 1, 5, 2, 3}
	if got := host1.RouteTo(host2).String(); got != "3.5.3" {
		t.Errorf("%s to %s gives %s", host1, host2, got)
	}
	if got := host1.RouteTo(LMAC{2, 1, 1, 5, 2, 3}); got != nil {
		t.Errorf("two roots give %s", got)
	}
	if held := []Held{{LMAC{1, 1}, 1}}; !Loops(held, LMAC{1, 1, 1, 3, 1, 3}) || Loops(held, LMAC{1, 2, 1, 3}) {
		t.Error("1:1 is to refuse what starts with it, and nothing else")
	}
}

// Figures 4 to 6, whose switches S13, S11 and S1 are edge1, agg7 and core1.
func TestThePapersReroutes(t *testing.T) {
	b := fatTree(4)
	tree := mustTree(t, b, nil)
	a := must(tree.Assign(4))
	_, places := hosts(b, tree)
	src, alternative := LMAC{1, 1, 1, 3, 1, 3}, Pair{LMAC{3, 1, 1, 3, 2, 3}, LMAC{3, 4, 1, 4, 2, 4}}
	for _, own := range []struct {
		at   Place
		want LMAC
	}{{places[0], src}, {places[0], alternative.Src}, {places[15], alternative.Dst}} {
		if all := a.Host(own.at); !slices.ContainsFunc(all, func(got LMAC) bool { return slices.Equal(got, own.want) }) {
			t.Errorf("%s is not among %s", own.want, all)
		}
	}
	assigned := func(name string) []Held { return append(a.Local(tree.Switch(name)), a.Deflected(tree.Switch(name))...) }
	// The paper's text has the cable from core 3 on port 2 of the last pod's switch.
	printed := Pair{alternative.Src, LMAC{3, 4, 2, 4, 2, 4}}
	for _, c := range []struct {
		name    string
		printed []Held
		dead    uint8
		want    string
	}{
		{"edge1", []Held{{LMAC{1, 1, 1, 3}, 1}, {LMAC{3, 1, 1, 3}, 2}}, 1, "2 1.4.4.4"},
		{"agg7", []Held{{LMAC{1, 4}, 1}, {LMAC{3, 4, 2, 3, 2, 1}, 3}}, 4, "3 2.4.4"},
		{"core1", []Held{{LMAC{1}, 0}}, 4, "1 3.2.1.4.4.4"},
	} {
		dead := func(port uint8) bool { return port == c.dead }
		if got := fmt.Sprint(Reroute(c.printed, dead, src, printed)); got != c.want {
			t.Errorf("with the paper's addresses, %s takes the port and route %s, want %s", c.name, got, c.want)
		}
		if got := fmt.Sprint(Reroute(assigned(c.name), dead, src, alternative)); got != c.want {
			t.Errorf("with the assigned addresses, %s takes the port and route %s, want %s", c.name, got, c.want)
		}
	}
	if port, rest := Reroute(assigned("agg8"), func(port uint8) bool { return port == 4 }, src, alternative); port != 0 {
		t.Errorf("an alternative with the dead link gives %d and %s", port, rest)
	}
}

func TestFewAddressesAreDisjoint(t *testing.T) {
	tree := mustTree(t, fatTree(8), nil)
	a := must(tree.Assign(4))
	for _, edge := range tree.levels[0] {
		ports, roots := map[uint8]bool{}, map[uint8]bool{}
		for _, h := range a.Local(edge) {
			ports[h.Port], roots[h.Address[0]] = true, true
		}
		if len(a.Local(edge)) != 4 || len(ports) != 4 || len(roots) != 4 || !roots[1] {
			t.Errorf("%s has %v", edge.Name, a.Local(edge))
		}
	}
}

func TestDeepTreesHaveLongAddresses(t *testing.T) {
	b := cabled("a- b- a-c b-d c-e d-f e-top f-top")
	tree := mustTree(t, b, nil)
	_, places := hosts(b, tree)
	a := must(tree.Assign(1))
	src, dst := a.Host(places[0])[0], a.Host(places[1])[0]
	if got := fmt.Sprint(dst, " ", dst.MAC(), " ", src.RouteTo(dst)); got != "1:2:2:1:2:1:2:1 06:01:02:01:02:01 2.2.2.2.1.1.1" {
		t.Error(got)
	}
}

// travel follows a route as far as its links work. It returns the switch where that ends, and what is left.
func travel(t *rapid.T, s *Switch, route Route, failed []fabric.Link) (*Switch, Route) {
	seen := map[*Port]bool{}
	for ; len(route) > 1; route = route[1:] {
		p := s.numbered[route[0]]
		if p == nil || p.Far == nil || seen[p] {
			t.Fatalf("at %s, the rest of the route, %s, leads nowhere or in a loop", s.Name, route)
		}
		if slices.Contains(failed, p.Link) {
			break
		}
		seen[p], s = true, p.Far.Switch
	}
	return s, route
}

func expectArrival(t *rapid.T, from *Switch, route Route, to Place, failed []fabric.Link) {
	if s, rest := travel(t, from, route, failed); s != to.Edge || !slices.Equal(rest, Route{to.Port}) {
		t.Fatalf("%s from %s ends at %s with %s, and not at %s:%d", route, from.Name, s.Name, rest, to.Edge.Name, to.Port)
	}
}

func drawFailures(t *rapid.T, b *builder) []fabric.Link {
	links := rapid.Permutation(b.Trunks()).Draw(t, "links")
	return links[:min(len(links), rapid.IntRange(0, 3).Draw(t, "failures"))]
}

func eachPair(a Assignment, from, to Place) (pairs []Pair) {
	for _, src := range a.Host(from) {
		for _, dst := range a.Host(to) {
			if src[0] == dst[0] {
				pairs = append(pairs, Pair{src, dst})
			}
		}
	}
	return pairs
}

func TestEveryRouteAvoidsTheKnownFailures(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := drawTree(t, 5)
		tree, failed := mustTree(t, b, nil), drawFailures(t, b)
		a := must(tree.Assign(rapid.IntRange(1, 6).Draw(t, "keep"), failed...))
		_, places := hosts(b, tree)
		for _, from := range places {
			for _, to := range places {
				pairs := eachPair(a, from, to)
				if len(pairs) == 0 && tree.commonRoot(failed) != nil {
					t.Fatalf("%s and %s share no root", a.Host(from), a.Host(to))
				}
				for _, p := range pairs {
					expectArrival(t, from.Edge, p.Src.RouteTo(p.Dst), to, failed)
				}
			}
		}
	})
}

// The switches know only their own ports. One failure is always passed, given an
// alternative without it; among several, a frame arrives or stops at another.
// First routes are the shortest: one that climbs higher than it must may, by way
// of the source's edge, cross a link a second time.
func TestEveryRerouteArrives(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := drawTree(t, 5)
		tree, failed := mustTree(t, b, nil), drawFailures(t, b)
		a := must(tree.Assign(4))
		_, places := hosts(b, tree)
		intact := func(at Place, address LMAC) bool {
			root := tree.roots()[address[0]-1]
			s, _ := travel(t, root, walk(address[:1], address), failed)
			return s == at.Edge
		}
		from := rapid.SampledFrom(places).Draw(t, "from")
		for _, to := range places {
			pairs, x, y := eachPair(a, from, to), tree.bearing(from.Edge), tree.bearing(to.Edge)
			meeting := slices.IndexFunc(tree.levels, func(level []*Switch) bool {
				return slices.ContainsFunc(level, func(s *Switch) bool { return x.above[s.index] && y.above[s.index] })
			})
			for _, primary := range pairs {
				if len(primary.Src.RouteTo(primary.Dst)) > LongestRoute(meeting+1) {
					continue
				}
				s, left := travel(t, from.Edge, primary.Src.RouteTo(primary.Dst), failed)
				if len(left) == 1 {
					continue
				}
				dead := func(port uint8) bool { return slices.Contains(failed, s.numbered[port].Link) }
				for _, alternative := range pairs {
					port, rest := Reroute(append(a.Local(s), a.Deflected(s)...), dead, primary.Src, alternative)
					route := append(Route{port}, rest...)
					if len(failed) == 1 && intact(from, alternative.Src) && intact(to, alternative.Dst) {
						expectArrival(t, s, route, to, failed)
					} else if port != 0 {
						expectArrival(t, s, route, to, nil)
					}
				}
			}
		}
	})
}

func TestLESSPathsArrive(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := drawTree(t, 4)
		tree, limit := mustTree(t, b, nil), rapid.IntRange(1, fabric.MaxPaths).Draw(t, "paths")
		format := rapid.SampledFrom([]encap.LabelFormat{encap.LabelsVLAN, encap.LabelsMPLS, encap.LabelsLESS}).Draw(t, "format")
		f := must(NewLESS(tree, format, limit))
		all, places := hosts(b, tree)
		for i := range all {
			for j := range all {
				paths, names := f.Paths(all[i:i+1], all[j:j+1]), map[string]bool{}
				for _, p := range paths {
					var route Route
					for _, label := range p.Header.Labels.Hops[:p.Header.Labels.Count] {
						route = append(route, uint8(label-Label(format, 0)))
					}
					expectArrival(t, places[i].Edge, route, places[j], nil)
					if link := p.Header.Link; !HLMACs.Contains(link.Src) || !HLMACs.Contains(link.Dst) || encap.Overhead+p.Header.Labels.Len() > f.Overhead() {
						t.Fatalf("with an overhead of %d: %+v", f.Overhead(), p)
					}
					names[p.Name] = true
				}
				if len(paths) == 0 || len(paths) > limit || len(names) != len(paths) {
					t.Fatalf("%+v", paths)
				}
			}
		}
	})
}

func TestLESSUsesEveryLink(t *testing.T) {
	for want, b := range map[int]*builder{4: fatTree(4), 16: fatTree(8), 8: cabled("a- b- a-x a-x a-y a-y b-x b-x b-y b-y")} {
		tree := mustTree(t, b, nil)
		_, places := hosts(b, tree)
		from, to := places[0], places[len(places)-1]
		if trails := must(NewLESS(tree, 0, 0)).Trails(from, to); len(trails) != want {
			t.Errorf("got %d paths, want %d", len(trails), want)
		}
		if two := must(NewLESS(tree, 0, 2)).Trails(from, to); two[0].Exits[0] == two[1].Exits[0] {
			t.Errorf("%s and %s share their first link", two[0].Name, two[1].Name)
		}
	}
}

func TestMPLSIsAddressedToARouter(t *testing.T) {
	b := cabled("a- b- a-x b-x")
	b.Switches[0].MAC = encap.MAC{0, 0, 0x5e, 0, 0x53, 1}
	tree := mustTree(t, b, nil)
	all, _ := hosts(b, tree)
	for format, want := range map[encap.LabelFormat]string{encap.LabelsMPLS: "00:00:5e:00:53:01", encap.LabelsVLAN: "06:02:02:01:00:00"} {
		if got := must(NewLESS(tree, format, 0)).Paths(all[:1], all[1:])[0].Header.Link.Dst; got.String() != want {
			t.Errorf("format %d: got %s, want %s", format, got, want)
		}
	}
}
