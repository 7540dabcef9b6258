package lmac

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"weft/encap"
	"weft/fabric"
)

func TestThePapersHLMACs(t *testing.T) {
	b := fatTree(4)
	for i, l := range b.Links { // this paper has the hosts on ports 1 and 2
		if l.B.Port == "" {
			b.Links[i].A.Port = fmt.Sprint("host", 1+i%2)
		}
	}
	tree := mustTree(t, b, nil)
	_, places := hosts(b, tree)
	x, y := HLMAC{1, places[0].PMAC()}, HLMAC{1, places[9].PMAC()}
	if got := fmt.Sprint(x, y, x.Under(2), y.Under(2), y.Under(2).MAC()); got != "1.1.1.1 1.3.1.2 2.1.1.1 2.3.1.2 0a:03:01:02:00:00" {
		t.Error(got)
	}
	torii := must(NewTorii(tree, 0))
	for to, want := range map[int]int{1: 1, 2: 2, 9: 4} {
		if got := len(torii.Trails(places[0], places[to])); got != want {
			t.Errorf("host %d is reached by %d paths, want %d", to, got, want)
		}
	}
}

func TestUnknownPlacesAreRouted(t *testing.T) {
	b := fatTree(2)
	tree := mustTree(t, b, nil)
	all, _ := hosts(b, tree)
	lost := fabric.Location{Address: netip.MustParseAddr("192.0.2.1")}
	for _, f := range []Fabric{LESS{}, Torii{}, PortLand{}, must(NewLESS(tree, 0, 0)), must(NewTorii(tree, 0)), PortLand{tree}} {
		if paths := f.Paths(all[:1], []fabric.Location{lost}); len(paths) != 1 || paths[0] != fabric.Routed(all[0], lost) {
			t.Errorf("%T: %+v", f, paths)
		}
	}
}

func TestRewrittenPathsAreEachOthersReverse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := drawTree(t, 5)
		tree := mustTree(t, b, nil)
		all, _ := hosts(b, tree)
		all = rapid.Permutation(append(all, fabric.Location{Address: netip.MustParseAddr("192.0.2.1")})).Draw(t, "uplinks")
		n := rapid.IntRange(1, min(2, len(all)-1)).Draw(t, "first")
		x, y := all[:n], all[n:][:rapid.IntRange(1, min(2, len(all)-n)).Draw(t, "second")]

		for _, f := range []Fabric{must(NewTorii(tree, rapid.IntRange(0, 3).Draw(t, "paths"))), PortLand{tree}} {
			out, back, seen := f.Paths(x, y), f.Paths(y, x), map[encap.Link]bool{}
			if len(out) != len(back) || len(out) < len(x)*len(y) {
				t.Fatalf("%T has %d paths out and %d back", f, len(out), len(back))
			}
			for i, p := range out {
				q, link := back[i], p.Header.Link
				if p.From != q.To || p.To != q.From || link.Src != q.Header.Link.Dst || link.Dst != q.Header.Link.Src || p.Header.Envelope.Src != x[p.From].Address {
					t.Fatalf("%+v is not the reverse of %+v", q, p)
				}
				if p.Header.Rewrites && (seen[link] || !f.(Tabled).Addresses().Contains(link.Dst) || link.Dst[4]|link.Dst[5] != 0) {
					t.Fatalf("%+v", p)
				}
				seen[link] = true
			}
		}
	})
}

// ways returns every way that the switches' tables may send a frame.
func ways(t *rapid.T, tables map[*Switch]Table, s *Switch, to Place, dst encap.MAC, before []*Port) (all [][]*Port) {
	if s == to.Edge {
		return [][]*Port{before}
	}
	rules := tables[s].Down
	if len(before) == 0 || before[len(before)-1].Upward() {
		rules = slices.Concat(rules, tables[s].Up)
	}
	i := slices.IndexFunc(rules, func(r Rule) bool { return r.Dst.Contains(dst) })
	if i < 0 {
		t.Fatalf("%s drops what is for %s", s.Name, dst)
	}
	for _, p := range rules[i].Ports {
		all = append(all, ways(t, tables, p.Far.Switch, to, dst, append(slices.Clip(before), p))...)
	}
	return all
}

func TestTablesLeadAlongTheTrails(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := drawTree(t, 4)
		tree := mustTree(t, b, nil)
		_, places := hosts(b, tree)
		for _, f := range []Fabric{must(NewTorii(tree, 0)), PortLand{tree}} {
			tables := map[*Switch]Table{}
			for _, s := range tree.Switches {
				tables[s] = f.(Tabled).Table(s)
			}
			for _, from := range places {
				for _, to := range places {
					for i, trail := range f.Trails(from, to) {
						all := ways(t, tables, from.Edge, to, trail.Dst, nil)
						if !slices.ContainsFunc(all, func(way []*Port) bool { return slices.Equal(way, trail.Exits) }) {
							t.Fatalf("%T: the tables don't take %s", f, trail.Name)
						}
						if _, ok := f.(Torii); !ok {
							continue
						}
						back := slices.Clone(f.Trails(to, from)[i].Exits)
						slices.Reverse(back)
						if len(all) != 1 || !slices.EqualFunc(trail.Exits, back, func(p, q *Port) bool { return p == q.Far }) {
							t.Fatalf("%s is not one way, in both directions", trail.Name)
						}
					}
				}
			}
		}
	})
}

func TestAFatTreeNeedsFewRules(t *testing.T) {
	tree := mustTree(t, fatTree(8), nil)
	for want, f := range map[string]Tabled{"0+16 4+4 8+0 ": must(NewTorii(tree, 0)), "0+1 4+1 8+0 ": PortLand{tree}} {
		got := ""
		for _, name := range []string{"edge1", "agg1", "core1"} {
			table := f.Table(tree.Switch(name))
			got += fmt.Sprintf("%d+%d ", len(table.Down), len(table.Up))
		}
		if got != want {
			t.Errorf("%T has %s rules down and up, want %s", f, got, want)
		}
	}
}
