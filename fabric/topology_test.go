package fabric

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"weft/encap"
)

// cabled reads links such as "a:1 b:1".
func cabled(switches []Switch, links ...string) Topology {
	t := Topology{Switches: switches}
	for _, l := range links {
		a, b, _ := strings.Cut(l, " ")
		t.Links = append(t.Links, Link{ParseEnd(a), ParseEnd(b)})
	}
	return t
}

var macA, macB, macC = encap.MAC{2, 1}, encap.MAC{2, 2}, encap.MAC{2, 3}

func TestCheckNamesTheCulprit(t *testing.T) {
	ab := []Switch{{Name: "a"}, {Name: "b"}}
	one := func(s Switch, links ...string) Topology { return cabled([]Switch{s}, links...) }
	for want, topology := range map[string]Topology{
		`switches[0]: the fabric is disconnected: switch "c" has no path to "a"`: cabled(append([]Switch{{Name: "c"}}, ab...), "a:1 b:1", "a:2 h", "c:1 h"),
		`links[1]: port "a:SWP1" is used twice`:                                  cabled(ab, "a:swp1 b:1", "h a:SWP1"),
		`links[1]: neither "x" nor "h" is a known switch`:                        cabled(ab, "a:1 b:1", "x:1 h"),
		`links[0]: "bb" is not a known switch`:                                   cabled(ab, "a:1 bb:1"),
		`links[0]: [a:1, a:2] joins switch "a" to itself`:                        cabled(ab, "a:1 a:2"),
		`links[0]: the link names no port of switch "b"`:                         cabled(ab, "a:1 b"),
		`links[0]: "" is not the end of a link`:                                  cabled(ab, "a:1"),
		`links[2]: "h" has more links than the 2`:                                one(ab[0], "a:1 h", "a:2 h", "a:3 h"),
		`links[1]: ports "ge-0/0/1" and "xe-0/0/1" of switch "a"`:                one(ab[0], "a:ge-0/0/1 h", "a:xe-0/0/1 i"),
		`links[0]: host "h" is on switch "a", which has edge: false`:             one(Switch{Name: "a", Role: RoleTransit}, "a:1 h"),
		`switches[0]: "a\nb" is not a switch's name`:                             one(Switch{Name: "a\nb"}),
		`switches[0].mac: switch "a" has the multicast MAC`:                      one(Switch{Name: "a", MAC: encap.MAC{1}}),
		`switches[1]: switch "a" is defined twice`:                               cabled([]Switch{ab[0], ab[0]}),
		`switches[1].mac: switches "a" and "b" both have the MAC`:                cabled([]Switch{{Name: "a", MAC: macA}, {Name: "b", MAC: macA}}, "a:1 b:1"),
		`switches[0].host-ports: port "a:2" is used twice`:                       cabled([]Switch{{Name: "a", HostPorts: []string{"1", "2"}}, ab[1]}, "a:1 h", "a:2 b:1"),
		`switches: 1025 switches are too many`:                                   {Switches: make([]Switch, MaxSwitches+1)},
		`links: 16385 links are too many`:                                        {Links: make([]Link, MaxLinks+1)},
	} {
		if faults := topology.Check(); len(faults) != 1 || !strings.HasPrefix(faults[0].Field+": "+faults[0].Message, want) {
			t.Errorf("got %q, want only %s", faults, want)
		}
	}
}

func TestEdges(t *testing.T) {
	for _, c := range []struct {
		want     string
		topology Topology
	}{
		{"a b", cabled([]Switch{{Name: "a", MAC: macA}, {Name: "b", MAC: macB}, {Name: "c"}}, "a:1 h")},
		{"a b", cabled([]Switch{{Name: "a", MAC: macA}, {Name: "b", MAC: macB}}, "a:1 h")},
		{"a b", cabled([]Switch{{Name: "a", MAC: macA}, {Name: "b", MAC: macB}, {Name: "c", MAC: macC}}, "a:1 h", "i b:1")},
		{"a c", cabled([]Switch{{Name: "a", Role: RoleEdge}, {Name: "b", MAC: macB, Role: RoleTransit}, {Name: "c", HostPorts: []string{"1"}}})},
		{"a c", cabled([]Switch{{Name: "a"}, {Name: "b", Role: RoleTransit}, {Name: "c"}})},
	} {
		var got []string
		for _, s := range c.topology.Edges() {
			got = append(got, s.Name)
		}
		if !slices.Equal(got, strings.Fields(c.want)) {
			t.Errorf("got %v, want %s, in %v", got, c.want, c.topology)
		}
	}
}

// Switches hold these numbers in their routes, so no release may change them.
func TestPortNumbersAreStable(t *testing.T) {
	for port, want := range map[string]uint16{
		"49": 49, "swp49": 49, "Ethernet1/3": 2179, "swp49s1": 4881, "Gi1/0/48": 8496, "Ethernet1/49/2": 13706,
	} {
		if got := PortNumber(port); got != want {
			t.Errorf("%s is %d, want %d", port, got, want)
		}
	}
}

func TestTheUsualPortsHaveNumbersOfTheirOwn(t *testing.T) {
	names := []string{"uplink", "99999999999999999999"}
	for port := range 64 {
		names = append(names, fmt.Sprint("swp", port))
		for n := range 4 {
			names = append(names, fmt.Sprint("swp", port, "s", n), fmt.Sprint("Gi", n, "/0/", port), fmt.Sprint("Eth1/", port+4, "/", n))
		}
	}
	owners := map[uint16]string{}
	for _, name := range names {
		n := PortNumber(name)
		if owners[n] != "" || n >= 1<<PortBits {
			t.Errorf("%s has the number %d, as %q has", name, n, owners[n])
		}
		owners[n] = name
	}
}
