package modes

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/rpc"
)

func twoLeaves() model.Fabric {
	f, _ := (&rpc.Fabric{
		Mode:     "spain",
		Switches: []*rpc.Switch{{Name: "a", Mac: "02:01:00:00:00:00"}, {Name: "b", Mac: "02:02:00:00:00:00"}},
		Links:    []*rpc.Link{{A: "a:49", B: "b:49"}, {A: "a:1", B: "H1"}, {A: "h1:eth2", B: "b:1"}},
	}).Model()
	return f
}

func TestLocate(t *testing.T) {
	type heard = [model.MaxUplinks]model.Neighbour
	for _, c := range []struct {
		host       model.HostName
		neighbours heard
		want       string
	}{
		{"h1", heard{}, "a:1 b:1"},
		{"h1", heard{1: {System: "A", Port: "swp1"}}, "b:1 a:1"},
		{"h1", heard{{Chassis: encap.MAC{2, 2}, System: "a", Port: "7"}, {System: "b", Port: "1"}}, "b:7 b:1"},
		{"h1", heard{{System: "a", Port: "02:00:00:00:00:07"}, {System: "other", Port: "7"}}, "a:1 b:1"},
		{"h2", heard{{System: "b.example.org", Port: "swp7"}}, "b:swp7 "},
		{"a", heard{}, " "},
	} {
		h := model.Host{Name: c.host, Address: netip.MustParseAddr("192.0.2.1"), Second: netip.MustParseAddr("192.0.2.2"), Neighbours: c.neighbours}
		if l := Locate(twoLeaves(), h); fmt.Sprint(l[0].At, l[1].At) != c.want {
			t.Errorf("%s, hearing %v: got %v, want %q", c.host, c.neighbours, l, c.want)
		}
	}
}

func TestForUsesThePlanIfItCan(t *testing.T) {
	f := twoLeaves()
	plan, err := MakePlan(t.Context(), f, nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	from, to := []fabric.Location{{At: fabric.ParseEnd("a:1")}}, []fabric.Location{{At: fabric.ParseEnd("b:1")}}
	for want, stored := range map[string]string{"vlan 100": string(plan.Encode()), "routed": "damaged"} {
		f.Plan = stored
		if paths := For(f).Paths(from, to); len(paths) != 1 || paths[0].Name != want {
			t.Errorf("got %v, want %s", paths, want)
		}
	}
}

func TestOverheadIsThatOfTheFabric(t *testing.T) {
	for want, m := range map[int]*rpc.Fabric{62: {Mode: "less"}, 54: {Mode: "less", Labels: "less"}, 0: {Mode: "torii"}} {
		m.Switches = []*rpc.Switch{{Name: "a", HostPorts: []string{"1"}}, {Name: "x"}}
		m.Links = []*rpc.Link{{A: "a:49", B: "x:1"}}
		f, _ := m.Model()
		var err error
		if f.Plan, err = Replan(t.Context(), model.Fabric{}, f); err != nil || Overhead(f) != want || For(f).Overhead() != want {
			t.Errorf("%s: got %d, %d and %v, want %d", f.Mode, Overhead(f), For(f).Overhead(), err, want)
		}
	}
}

func TestCheck(t *testing.T) {
	for want, m := range map[string]*rpc.Fabric{
		"paths: 33 paths":                       {Paths: 33},
		"anycast[0]: 224.0.0.1 cannot":          {Anycast: []string{"224.0.0.1"}},
		"anycast[1]: 10.0.0.1 is listed":        {Anycast: []string{"10.0.0.1", "10.0.0.1"}},
		"anycast: mode spain":                   {Mode: "spain", Anycast: []string{"10.0.0.1"}, Switches: []*rpc.Switch{{Name: "a"}}},
		"anycast-sources: fd00::/64 is":         {AnycastSources: "fd00::/64"},
		"prefix: 10.0.0.0/24 leaves no":         {Prefix: "10.0.0.0/24"},
		"mode: torii needs the topology":        {Mode: "torii"},
		"switches[0]: the fabric is not a tree": {Mode: "less", Switches: []*rpc.Switch{{Name: "a"}, {Name: "b"}}, Links: []*rpc.Link{{A: "a:1", B: "b:1"}}},
		"mode: spain needs the topology":        {Mode: "spain"},
		"links[0]: neither \"a\" nor \"b\"":     {Links: []*rpc.Link{{A: "a:1", B: "b"}}},
	} {
		f, _ := m.Model()
		if faults := Check(f); len(faults) != 1 || !strings.HasPrefix(faults.Error(), want) {
			t.Errorf("got %q, want only %s", faults, want)
		}
	}
}
