package lmac

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"weft/fabric"
)

func TestLevelsPodsAndPositions(t *testing.T) {
	b := fatTree(4)
	b.join("agg1", "agg3")
	b.join("edge2", "edge3")
	tree := mustTree(t, b, nil)
	for name, want := range map[string]string{"core3": "2 3 0 0", "agg3": "1 0 0 0", "edge2": "0 0 1 2", "edge3": "0 0 2 1", "edge8": "0 0 4 2"} {
		if s := tree.Switch(name); fmt.Sprint(s.Level, s.Root, s.Pod, s.Position) != want {
			t.Errorf("%s has the level, root, pod and position %d %d %d %d, want %s", name, s.Level, s.Root, s.Pod, s.Position, want)
		}
	}
}

func TestPortsNumbers(t *testing.T) {
	tree := must(New(fabric.Topology{
		Switches: []fabric.Switch{{Name: "leaf", HostPorts: []string{"swp1", "Ethernet1/3", "xe-0/0/0"}}, {Name: "spine"}},
		Links: []fabric.Link{
			{A: fabric.ParseEnd("leaf:up1"), B: fabric.ParseEnd("spine:1")},
			{A: fabric.ParseEnd("leaf:swp49"), B: fabric.ParseEnd("spine:2")},
		},
	}, nil))
	for port, want := range map[string]uint8{
		"leaf:1": 1, "leaf:Et1/3": 3, "leaf:xe-0/0/0": 254, "leaf:swp7": 7,
		"leaf:swp49": 0, "leaf:swp3": 0, "leaf:swp256": 0, "leaf:Ethernet1/4": 0, "leaf": 0, "spine:7": 0, "other:7": 0,
	} {
		if at, ok := tree.Locate(fabric.ParseEnd(port)); at.Port != want || ok != (want != 0) {
			t.Errorf("%s has the number %d, want %d", port, at.Port, want)
		}
	}
}

func TestWhatDoesNotFitIsRefused(t *testing.T) {
	repeat := func(n int, format string) string {
		var links strings.Builder
		for i := range n {
			fmt.Fprintf(&links, format+" ", i)
		}
		return links.String()
	}
	less := func(tree *Tree) error { _, err := NewLESS(tree, 0, 0); return err }
	torii := func(tree *Tree) error { _, err := NewTorii(tree, 0); return err }
	for _, c := range []struct {
		links       string
		mode        func(*Tree) error
		field, want string
	}{
		{"a- b- a-b", nil, "switches[0]", `not a tree, in which some switch is above all that have hosts: "a" and all the others`},
		{"a- b- c- a-x b-x b-c", nil, "switches[2]", `"x" comes nearest, but has no way down to "c"`},
		{"b- a-b " + repeat(255, "a-s%d"), nil, "switches[1]", `"a" has 256 ports`},
		{repeat(128, "e%d- e%[1]d-a%[1]d a%[1]d-x") + repeat(128, "f%d- f%[1]d-b%[1]d b%[1]d-y") + "x-top y-top", nil, "switches[512]", `"f127" needs a further pod`},
		{"a- " + repeat(65, "a-r%d"), torii, "switches[65]", `"r64" is root 65`},
		{"a- a-x a-y " + repeat(128, "x-r%d y-q%[1]d"), less, "switches[258]", `"q127" is root 256`},
		{"a- a-b b-c c-d d-e", less, "switches[4]", "a route has up to 9 hops"},
	} {
		tree, err := New(cabled(c.links).Topology, nil)
		if err == nil && c.mode != nil {
			err = c.mode(tree)
		}
		if fault, _ := errors.AsType[fabric.Fault](err); fault.Field != c.field || !strings.Contains(fault.Message, c.want) {
			t.Errorf("%.40s: got %q at %q, want %q at %s", c.links, err, fault.Field, c.want, c.field)
		}
	}
}

// numbers lists all that a tree has decided.
func numbers(tree *Tree) (all []string) {
	for _, s := range tree.Switches {
		all = append(all, fmt.Sprint(s.Name, " ", s.Root, s.Pod, s.Position))
		for _, p := range s.Ports {
			all = append(all, fmt.Sprint(s.Name, ":", p.Name, " ", p.Number, p.Spanning))
		}
	}
	return all
}

func TestGrowingChangesNoNumber(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := drawTree(t, 5)
		before := mustTree(t, b, nil)
		if top := before.anchor; top.Level > 0 {
			b.join("new-root", top.down[0].Far.Switch.Name)
			for _, p := range rapid.SampledFrom(before.levels[0]).Draw(t, "sibling").up {
				b.join("new-edge", p.Far.Switch.Name)
			}
			b.host("new-edge")
			b.join(before.levels[0][0].Name, rapid.SampledFrom(before.levels[1]).Draw(t, "parent").Name)
		}
		b.host(before.levels[0][0].Name)
		b.Switches, b.Links = rapid.Permutation(b.Switches).Draw(t, "switches"), rapid.Permutation(b.Links).Draw(t, "links")

		after := mustTree(t, b, before)
		for _, had := range numbers(before) {
			if !slices.Contains(numbers(after), had) {
				t.Fatalf("%q is gone from %q", had, numbers(after))
			}
		}
		if spanning := strings.Count(fmt.Sprint(numbers(after)), "true") / 2; spanning != len(after.Switches)-1 {
			t.Fatalf("%d links span %d switches", spanning, len(after.Switches))
		}
		if decoded, err := Decode(b.Topology, after.Encode()); err != nil || !slices.Equal(numbers(decoded), numbers(after)) {
			t.Fatalf("decoding: %v", err)
		}
	})
}

func FuzzDecode(f *testing.F) {
	b := fatTree(4)
	f.Add(mustTree(f, b, nil).Encode())
	f.Add(mustTree(f, fatTree(2), nil).Encode())
	f.Add(format)
	f.Fuzz(func(t *testing.T, data string) {
		tree, err := Decode(b.Topology, data)
		if err != nil {
			return
		}
		_, places := hosts(b, tree)
		if less, err := NewLESS(tree, 0, 0); err == nil && len(less.Trails(places[0], places[15])) != 4 {
			t.Errorf("%q does not give a path for each core", data)
		}
		if got := numbers(mustTree(t, b, tree)); len(got) != len(numbers(tree)) {
			t.Errorf("planning anew from %q gives %q", data, got)
		}
	})
}
