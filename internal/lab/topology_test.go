package lab

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestParseTopology(t *testing.T) {
	for text, want := range map[string][3]int{ // hosts, switches, links
		"leaf-spine:2x2":  {2, 4, 6},
		"Leaf-Spine:3X5":  {5, 8, 20},
		"leaf-spine:8x32": {32, 40, 288},
		"fat-tree:2":      {2, 5, 6},
		"fat-tree:4":      {16, 20, 48},
		"fat-tree:6":      {54, 45, 162},
	} {
		top, err := ParseTopology(text)
		if got := [3]int{len(top.Hosts), len(top.Switches), len(top.Links)}; err != nil || got != want {
			t.Errorf("%s: got %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{
		"", "ring:4", "leaf-spine:2", "leaf-spine:0x2", "leaf-spine:2x0", "leaf-spine:9x2", "leaf-spine:2x-2",
		"leaf-spine:2x99999999999999999999", "fat-tree:0", "fat-tree:3", "fat-tree:8", "fat-tree:4x4",
	} {
		if _, err := ParseTopology(text); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("%q", text)) {
			t.Errorf("%q: got %v, want an error that quotes it", text, err)
		}
	}
}

// FuzzParseTopology checks that whatever is accepted can be addressed.
func FuzzParseTopology(f *testing.F) {
	f.Add("leaf-spine:8x32")
	f.Add("fat-tree:6")
	f.Fuzz(func(t *testing.T, text string) {
		top, _ := ParseTopology(text)
		taken := map[netip.Prefix]bool{}
		for _, link := range top.Links {
			a, b := top.address(link.A, link.B), top.address(link.B, link.A)
			if a == b || a.Masked() != b.Masked() || taken[a.Masked()] {
				t.Fatalf("%v has the addresses %s and %s", link, a, b)
			}
			taken[a.Masked()] = true
		}
	})
}

func TestFatTreeHasAPathThroughEachCore(t *testing.T) {
	hops := nextHops(FatTree(4).Links, "host16")
	var cores []string
	for _, agg := range hops["edge1"] {
		cores = append(cores, hops[agg]...)
	}
	if slices.Sort(cores); !slices.Equal(cores, numbered("core", 4)) {
		t.Errorf("from edge1 to host16, the paths cross %v", cores)
	}
}

func TestRoutesArriveWhateverIsCut(t *testing.T) {
	top := FatTree(4)
	rapid.Check(t, func(t *rapid.T) {
		cut := rapid.SliceOfN(rapid.SampledFrom(top.Links), 0, 24).Draw(t, "cut")
		links := slices.DeleteFunc(slices.Clone(top.Links), func(l Link) bool { return slices.Contains(cut, l) })
		dst := rapid.SampledFrom(top.Hosts).Draw(t, "dst")
		hops := nextHops(links, dst)

		routed := func(node string) bool { return node == dst || len(hops[node]) > 0 }
		for _, link := range links {
			if routed(link.A) != routed(link.B) {
				t.Fatalf("only one end of %v has a route", link)
			}
		}
		for node := range hops {
			for path := []string{node}; node != dst; path = append(path, node) {
				next := rapid.SampledFrom(hops[node]).Draw(t, "hop")
				if slices.Contains(path, next) || !slices.Contains(neighbours(links)[node], next) {
					t.Fatalf("the path %v goes on to %s", path, next)
				}
				node = next
			}
		}
	})
}
