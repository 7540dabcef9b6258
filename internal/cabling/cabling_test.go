package cabling

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
)

func sample(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func mustRead(t *testing.T, text string) *File {
	t.Helper()
	f, err := Read("file", strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestEveryKindGivesTheSameTopology(t *testing.T) {
	want := mustRead(t, sample(t, "fabric.yaml")).Fabric.Topology
	for _, name := range []string{"topology.dot", "site.clab.yml"} {
		text := sample(t, name)
		for _, text := range []string{text, "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"), "# caf\xe9\n" + text + "# the end"} {
			if got := mustRead(t, text).Fabric.Topology; !got.Equal(want) {
				t.Errorf("%s: got %v, want %v", name, got, want)
			}
		}
	}
}

func TestHostsAreToldFromSwitches(t *testing.T) {
	for text, want := range map[string]string{
		`a:1 -- b:1; a:2 -- x; b:2 -- x`:                                           "a b",
		`a:eth1 -- b:eth1; b:eth2 -- c:eth1; c:eth2 -- a:eth2; a:eth3 -- x:eth1`:   "a b c",
		`a:eth1 -- b:eth1; b:eth2 -- x:eth1; a ["weft.role"="edge"]`:               "a b",
		`sw1:eth1 -- sw2:eth1; server1:eth1 -- sw1:eth2; server1:eth2 -- sw2:eth2`: "sw1 sw2",
		`"a:Ethernet1/1" -- "b:Ethernet1/1"; legend [label=<<b>Site</b>>]`:         "a b",
	} {
		var got []string
		for _, s := range mustRead(t, "graph {"+text+"}").Fabric.Topology.Switches {
			got = append(got, s.Name)
		}
		if !slices.Equal(got, strings.Fields(want)) {
			t.Errorf("%s: the switches are %v, want %s", text, got, want)
		}
	}
}

func TestFaultsHaveTheirLines(t *testing.T) {
	own, dot, clab := sample(t, "fabric.yaml"), sample(t, "topology.dot"), sample(t, "site.clab.yml")
	edit := func(text, from, to string) string { return strings.Replace(text, from, to, 1) }
	for want, text := range map[string]string{
		`^file:11:7: links\[2\]: port "leaf1:swp49" is used twice`: edit(own, "leaf2:swp49", "leaf1:swp49"),
		`^file:13:7: links\[4\]: a link has two ends`:              edit(own, ", alpha:eth1", ""),
		`^file:6:5: .* switch "spine0" has no path`:                edit(own, "spine1: {}", "spine0:\n    spine1:"),
		`^file:2:9: mode: "mesh" is not a mode`:                    edit(own, "spain", "mesh"),
		`^file:5:25: "9..1" is not a range of ports`:               edit(own, "leaf2: {}", "leaf2: {host-ports: 9..1}"),
		`^file: there is no fabric in it`:                          "tenants: {acme: }",
		`^file:15: port "spine1:swp1" is used twice`:               edit(dot, "spine1:swp2", "spine1:swp1"),
		`^file:4: "leaf1": "02:00" is not a MAC`:                   edit(dot, "02:00:00:00:01:01", "02:00"),
		`^file:15:\d+: not valid Graphviz`:                         edit(dot, "leaf2:swp49", "leaf-x:swp49"),
		`^file:2: an edge to a group`:                              "graph {\na -- {b c}}",
		`^file:1: nested deeper`:                                   "graph " + strings.Repeat("{", 100),
		`^file: the file is larger`:                                "graph {" + strings.Repeat(" ", maxDOTSize),
		`^file: there is no switch`:                                "graph {}",
		`^file:18:7: port "leaf1:swp49" is used twice`:             edit(clab, "leaf1:swp50", "leaf1:swp49"),
		`^file:24:33: "alfa" is not among the nodes`:               edit(clab, "alpha:eth1", "alfa:eth1"),
		`^file:24:7: a link has two endpoints`:                     edit(clab, `, "alpha:eth1"`, ""),
	} {
		if _, err := Read("file", strings.NewReader(text)); err == nil || !regexp.MustCompile(want+`.*\z`).MatchString(err.Error()) {
			t.Errorf("got %v, want only %s", err, want)
		}
	}
}

func TestFillMACsKeepsThoseThatAreKnown(t *testing.T) {
	known := fabric.Topology{Switches: []fabric.Switch{{Name: "a", MAC: encap.MAC{2, 1}}, {Name: "b", MAC: encap.MAC{2, 2}}}}
	f := mustRead(t, `graph {a [mac="02:09:00:00:00:00"]; a:1 -- b:1; b:2 -- c:1; c:2 -- d:1; b:9 -- x; d:9 -- y}`)
	madeUp, s := f.FillMACs(known), f.Fabric.Topology.Switches
	if !slices.Equal(madeUp, []string{"d"}) || s[0].MAC[1] != 9 || s[1].MAC[1] != 2 || !s[2].MAC.IsZero() || s[3].MAC[0] != 2 {
		t.Errorf("made up %v, in %v", madeUp, s)
	}
}

func TestCompare(t *testing.T) {
	f := mustRead(t, strings.Replace(sample(t, "fabric.yaml"), "leaf2: {}", "leaf2: {host-ports: swp2..4}", 1)).Fabric
	leaf1 := f.Topology.Switches[0].MAC
	host := func(name model.HostName, n model.Neighbour) model.Host {
		return model.Host{Name: name, Address: netip.MustParseAddr("192.0.2.1"), Neighbours: [model.MaxUplinks]model.Neighbour{n}}
	}
	for want, h := range map[string]model.Host{
		"leaf1:swp1 ok":                                host("alpha", model.Neighbour{Chassis: leaf1, Port: "1"}),
		"leaf2:swp3 ok":                                host("new", model.Neighbour{System: "leaf2.example.org", Port: "swp3"}),
		"unconfirmed it hears no LLDP":                 host("alpha", model.Neighbour{}),
		"wrong it hears no LLDP, and no link":          host("new", model.Neighbour{}),
		"but the topology has it on leaf1:swp1":        host("alpha", model.Neighbour{Chassis: leaf1, Port: "swp7"}),
		"where the topology has spine1:swp1":           host("new", model.Neighbour{Chassis: leaf1, Port: "swp49"}),
		"where the topology has beta":                  host("new", model.Neighbour{System: "leaf2", Port: "swp1"}),
		`of switch "leaf9"`:                            host("new", model.Neighbour{System: "leaf9", Port: "swp1"}),
		"calls itself leaf2":                           host("new", model.Neighbour{Chassis: leaf1, System: "leaf2", Port: "swp2"}),
		"spine1 is no edge switch":                     host("new", model.Neighbour{System: "spine1", Port: "swp9"}),
		"not among that switch's host-ports":           host("new", model.Neighbour{System: "leaf2", Port: "swp9"}),
		"host first hears leaf2:swp2 too":              host("new", model.Neighbour{System: "leaf2", Port: "swp2"}),
		"beta leaf2:swp1 unconfirmed no host of this ": host("alpha", model.Neighbour{}),
	} {
		if got := fmt.Sprint(Compare(f, []model.Host{host("first", model.Neighbour{System: "leaf2", Port: "swp2"}), h})); !strings.Contains(got, want) {
			t.Errorf("got %s, want %q", got, want)
		}
	}
}

func fuzzRead(f *testing.F, name string) {
	f.Add(sample(f, name))
	f.Add("")
	f.Add(`graph {a [mac="02:09:00:00:00:00"]; a:1 -- b:1; b:2 -- c:1; b:9 -- x; c:9 -- y}`)
	f.Fuzz(func(t *testing.T, text string) {
		file, err := Read(name, strings.NewReader(text))
		if err != nil {
			if !strings.Contains(err.Error(), name) {
				t.Errorf("the error has no place: %v", err)
			}
			return
		}
		edges := len(file.Fabric.Topology.Edges())
		if file.FillMACs(fabric.Topology{}); file.Foreign && len(file.Fabric.Topology.Edges()) != edges {
			t.Error("the MACs changed the edges")
		}
		if faults := file.Fabric.Topology.Check(); faults != nil {
			t.Errorf("it passed with %v", faults)
		}
	})
}

func FuzzSection(f *testing.F)      { fuzzRead(f, "fabric.yaml") }
func FuzzGraphviz(f *testing.F)     { fuzzRead(f, "topology.dot") }
func FuzzContainerlab(f *testing.F) { fuzzRead(f, "site.clab.yml") }
