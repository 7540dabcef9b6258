package lab

import (
	"fmt"
	"strings"
	"testing"

	"weft/fabric"
)

func TestParseTopology(t *testing.T) {
	for text, want := range map[string][3]int{ // hosts, switches, links
		"leaf-spine:2x2":  {2, 4, 6},
		"Leaf-Spine:3X5":  {5, 8, 20},
		"leaf-spine:8x32": {32, 40, 288},
		"fat-tree:2":      {2, 5, 6},
		"fat-tree:4":      {16, 20, 48},
		"fat-tree:6":      {54, 45, 162},
		"mesh:6":          {6, 6, 14},
	} {
		top, err := ParseTopology(text)
		if got := [3]int{len(top.Hosts), len(top.Switches), len(top.Links)}; err != nil || got != want {
			t.Errorf("%s: got %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{
		"", "ring:4", "leaf-spine:2", "leaf-spine:0x2", "leaf-spine:2x0", "leaf-spine:9x2", "leaf-spine:2x-2",
		"leaf-spine:2x99999999999999999999", "fat-tree:0", "fat-tree:3", "fat-tree:8", "fat-tree:4x4", "mesh:3", "mesh:33",
	} {
		if _, err := ParseTopology(text); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("%q", text)) {
			t.Errorf("%q: got %v, want an error that quotes it", text, err)
		}
	}
}

func TestImport(t *testing.T) {
	describe := func(links ...string) (top fabric.Topology) {
		top.Switches = []fabric.Switch{{Name: "a"}, {Name: "b", HostPorts: []string{"7", "8"}}, {Name: "c", Role: fabric.RoleEdge}, {Name: "d"}}
		for _, link := range links {
			a, b, _ := strings.Cut(link, " ")
			top.Links = append(top.Links, fabric.Link{A: fabric.ParseEnd(a), B: fabric.ParseEnd(b)})
		}
		return top
	}
	top, err := Import(describe("host1 a:1", "a:2 d:1", "b:1 d:2", "c:port1 d:3"))
	if got, want := fmt.Sprint(top.Hosts, top.access()), "[host1 host2 host3] [a:1 b:7 c:port2]"; err != nil || got != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
	for want, links := range map[string][]string{
		`host "h" has two links`:    {"h a:1", "h b:1"},
		`use for the name "server"`: {"server a:1"},
		`use for the name "acme1"`:  {"acme1 a:1"},
		`a host "../h"`:             {"../h a:1"},
		`the port "a:Ethernet1/1"`:  {"a:Ethernet1/1 b:1"},
	} {
		if _, err := Import(describe(links...)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", links, err, want)
		}
	}
}

// FuzzParseTopology checks that whatever is accepted can be cabled.
func FuzzParseTopology(f *testing.F) {
	f.Add("leaf-spine:8x32")
	f.Add("fat-tree:6")
	f.Add("mesh:4")
	f.Add("mesh:32")
	f.Fuzz(func(t *testing.T, text string) {
		top, _ := ParseTopology(text)
		taken := map[fabric.End]bool{}
		for _, link := range top.Links {
			c := top.cable(link)
			if link.A == link.B || taken[c.A] || taken[c.B] {
				t.Fatalf("%v is a loop, or has a port that is taken", c)
			}
			taken[c.A], taken[c.B] = true, true
		}
	})
}
