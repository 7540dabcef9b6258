package lmac

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"weft/fabric"
)

// A builder cables switches, each from its next free port.
type builder struct {
	fabric.Topology
	used map[string]int
}

func (b *builder) port(name string) fabric.End {
	if b.used == nil {
		b.used = map[string]int{}
	}
	if b.used[name] == 0 {
		b.Switches = append(b.Switches, fabric.Switch{Name: name})
	}
	b.used[name]++
	return fabric.End{Node: name, Port: fmt.Sprint(b.used[name])}
}

func (b *builder) join(x, y string) {
	b.Links = append(b.Links, fabric.Link{A: b.port(x), B: b.port(y)})
}

func (b *builder) host(edge string) {
	b.Links = append(b.Links, fabric.Link{A: b.port(edge), B: fabric.End{Node: fmt.Sprint("h", len(b.Links))}})
}

// fatTree has the ports of the LESS paper's figures: up first, then down.
func fatTree(k int) *builder {
	b, half := &builder{}, k/2
	for core := range half * half {
		for pod := range k {
			b.join(fmt.Sprint("core", core+1), fmt.Sprint("agg", pod*half+core/half+1))
		}
	}
	for agg := range k * half {
		for i := range half {
			b.join(fmt.Sprint("agg", agg+1), fmt.Sprint("edge", agg/half*half+i+1))
		}
	}
	for edge := range k * half * half {
		b.host(fmt.Sprint("edge", edge/half+1))
	}
	return b
}

// cabled reads links such as "a-b a-b b-", of which the last leads to a host.
func cabled(links string) *builder {
	b := &builder{}
	for link := range strings.FieldsSeq(links) {
		if x, y, _ := strings.Cut(link, "-"); y == "" {
			b.host(x)
		} else {
			b.join(x, y)
		}
	}
	return b
}

// drawTree draws a tree with peer links, parallel links and roots that reach only some edges.
func drawTree(t *rapid.T, maxLevels int) *builder {
	b := &builder{}
	var levels [][]string
	for level := range rapid.IntRange(1, maxLevels).Draw(t, "levels") {
		var names []string
		for i := range rapid.IntRange(1, min(5, 1+4*level)).Draw(t, "switches") {
			names = append(names, fmt.Sprintf("s%d.%d", level, i))
		}
		levels = append(levels, names)
	}
	if len(levels) > 1 {
		levels[0] = append(levels[0], "s0.1", "s0.2")[:rapid.IntRange(1, 3).Draw(t, "roots")]
	}
	pick := func(level int) string { return rapid.SampledFrom(levels[level]).Draw(t, "switch") }
	for level, names := range levels {
		for _, name := range names {
			switch level {
			case 0:
			case 1:
				b.join(name, levels[0][0])
			default:
				b.join(name, pick(level-1))
			}
			for range rapid.IntRange(1, 2).Draw(t, "children") {
				if level == len(levels)-1 {
					b.host(name)
				} else {
					b.join(name, pick(level+1))
				}
			}
			if peer := pick(level); peer != name && rapid.Bool().Draw(t, "peer") {
				b.join(name, peer)
			}
		}
	}
	return b
}

type fataler interface {
	Helper()
	Fatal(...any)
}

func mustTree(t fataler, b *builder, previous *Tree) *Tree {
	t.Helper()
	tree, err := New(b.Topology, previous)
	if err != nil {
		t.Fatal(err)
	}
	return tree
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// hosts returns each host's one uplink, and its place.
func hosts(b *builder, tree *Tree) (locations []fabric.Location, places []Place) {
	for i, l := range b.HostLinks() {
		place, _ := tree.Locate(l.A)
		locations = append(locations, fabric.Location{Address: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), At: l.A})
		places = append(places, place)
	}
	return locations, places
}

func BenchmarkFatTreeOf720Switches(b *testing.B) {
	topology := fatTree(24)
	tree := mustTree(b, topology, nil)
	plan, f := tree.Encode(), must(NewLESS(tree, 0, 0))
	all, _ := hosts(topology, tree)
	b.Run("load", func(b *testing.B) {
		for b.Loop() {
			must(NewLESS(must(Decode(topology.Topology, plan)), 0, 0))
		}
	})
	b.Run("paths", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			f.Paths(all[:1], all[i*97%len(all):][:1])
		}
	})
}
