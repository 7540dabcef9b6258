package rules

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/spain"
)

// drawTopology returns a connected graph, with parallel links, and hosts on some switches.
func drawTopology(t *rapid.T) (top fabric.Topology) {
	n := rapid.IntRange(2, 8).Draw(t, "switches")
	join := func(a, b int) {
		port := fmt.Sprint("swp", 10+len(top.Links))
		top.Links = append(top.Links, fabric.Link{A: fabric.End{Node: fmt.Sprint("s", a), Port: port}, B: fabric.End{Node: fmt.Sprint("s", b), Port: port}})
	}
	for i := range n {
		s := fabric.Switch{Name: fmt.Sprint("s", i), Role: fabric.RoleTransit}
		if i < 2 || rapid.Bool().Draw(t, "edge") {
			s.Role, s.MAC, s.HostPorts = fabric.RoleEdge, encap.MAC{2, 5: byte(i)}, []string{"swp1", "swp2"}
		}
		top.Switches = append(top.Switches, s)
		if i > 0 {
			join(i, rapid.IntRange(0, i-1).Draw(t, "parent"))
		}
	}
	for range rapid.IntRange(0, 8).Draw(t, "more") {
		a := rapid.IntRange(1, n-1).Draw(t, "a")
		join(a, rapid.IntRange(0, a-1).Draw(t, "b"))
	}
	return top
}

func (s Switch) find(port string) Port {
	return s.Ports[slices.IndexFunc(s.Ports, func(p Port) bool { return p.Name == port })]
}

func TestPinsAloneTakeAFrameAlongEachPlannedRoute(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := model.Fabric{Mode: model.ModeSPAIN, Topology: drawTopology(t)}
		plan, err := spain.Make(t.Context(), f.Topology, spain.Options{})
		if err != nil {
			t.Fatal(err)
		}
		all := map[string]Switch{}
		for _, s := range f.Topology.Switches {
			if all[s.Name], err = SPAIN(f, plan, s.Name); err != nil {
				t.Fatal(err)
			}
		}
		for _, from := range plan.Edges {
			for _, to := range plan.Edges {
				last := all[to].Bridging
				if len(last.Deliveries) != 2 || last.Deliveries[1] != (Delivery{spain.PortPrefix(f.Prefix, "swp2"), spain.HostMAC, "swp2"}) {
					t.Fatalf("%s delivers %v", to, last.Deliveries)
				}
				for _, route := range plan.Routes(from, to) {
					at := fabric.End{Node: from, Port: "swp1"}
					for _, next := range route.Switches[1:] {
						s := all[at.Node]
						i := slices.IndexFunc(s.Bridging.Pins, func(p Pin) bool { return p.VLAN == route.VLAN && p.MAC == *last.MAC })
						if i < 0 {
							t.Fatalf("%s would flood for %s in VLAN %d", at.Node, to, route.VLAN)
						}
						out := s.find(s.Bridging.Pins[i].Port)
						if !slices.Contains(s.find(at.Port).VLANs, route.VLAN) || !slices.Contains(out.VLANs, route.VLAN) {
							t.Fatalf("%s or its port %s lacks VLAN %d", at, out.Name, route.VLAN)
						}
						if at = fabric.ParseEnd(out.Peer); at.Node != next {
							t.Fatalf("the route %v strays to %s", route.Switches, at)
						}
					}
				}
			}
		}
	})
}

func gateways(top fabric.Topology) Site {
	site := Site{Gateways: map[fabric.End]netip.Prefix{}}
	for i, s := range top.Edges() {
		site.Gateways[fabric.End{Node: s.Name, Port: "swp1"}] = netip.MustParsePrefix(fmt.Sprintf("10.%d.0.1/24", i))
	}
	return site
}

func TestRoutesArriveWhateverIsCut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := model.Fabric{Topology: drawTopology(t)}
		site := gateways(f.Topology)
		site.LinkPrefix = netip.MustParsePrefix("192.0.2.0/27") // so that hashes collide
		site.Down = rapid.SliceOfN(rapid.SampledFrom(f.Topology.Links), 0, 4).Draw(t, "down")
		all, owners := map[string]Switch{}, map[netip.Addr]string{}
		for _, described := range f.Topology.Switches {
			s, err := VLB(f, site, described.Name)
			if err != nil {
				t.Fatal(err)
			}
			for _, p := range s.Ports {
				if p.Address.IsValid() && owners[p.Address.Addr()] != "" {
					t.Fatalf("%s is given twice", p.Address)
				}
				owners[p.Address.Addr()] = s.Name
			}
			all[s.Name] = s
		}
		via := func(name string) []NextHop { // towards the hosts of s0
			if name == "s0" {
				return nil
			}
			return all[name].Routing.Routes[0].Via
		}
		for _, l := range f.Topology.Links {
			routed := func(e fabric.End) bool { return e.Node == "s0" || len(via(e.Node)) > 0 }
			if !slices.Contains(site.Down, l) && routed(l.A) != routed(l.B) {
				t.Fatalf("only one end of %v has a route", l)
			}
		}
		for _, s := range f.Topology.Switches {
			for path := []string{s.Name}; len(via(path[len(path)-1])) > 0; {
				here := path[len(path)-1]
				hop := rapid.SampledFrom(via(here)).Draw(t, "hop")
				port, next := all[here].find(hop.Port), owners[hop.Address]
				cut := slices.ContainsFunc(site.Down, func(l fabric.Link) bool { return l.A.Port == hop.Port })
				if cut || slices.Contains(path, next) || !port.Address.Contains(hop.Address) || next != "s0" && len(via(next)) == 0 {
					t.Fatalf("the path %v goes on by %v to %s", path, hop, next)
				}
				path = append(path, next)
			}
		}
	})
}

// clos has two leaves, under two switches, under three spines.
func clos() (top fabric.Topology) {
	tiers := [][]string{{"leaf1", "leaf2"}, {"agg1", "agg2"}, {"spine1", "spine2", "spine3"}}
	for i, tier := range tiers {
		for _, name := range tier {
			top.Switches = append(top.Switches, fabric.Switch{Name: name})
			if i == 0 {
				top.Links = append(top.Links, fabric.Link{A: fabric.End{Node: name, Port: "swp1"}, B: fabric.End{Node: "on-" + name}})
				continue
			}
			for _, below := range tiers[i-1] {
				top.Links = append(top.Links, fabric.Link{A: fabric.End{Node: name, Port: below}, B: fabric.End{Node: below, Port: name}})
			}
		}
	}
	return top
}

func TestAnycastIsDealtOutToTheTopTier(t *testing.T) {
	for count, want := range map[int]string{
		1: "[] [] [] [] [1.0.0.0] [1.0.0.0] [1.0.0.0]",
		2: "[] [] [] [] [1.0.0.0] [1.0.0.1] [1.0.0.0]",
		4: "[] [] [] [] [1.0.0.0 1.0.0.3] [1.0.0.1] [1.0.0.2]",
	} {
		f := model.Fabric{Topology: clos()}
		for i := range count {
			f.Anycast = append(f.Anycast, netip.AddrFrom4([4]byte{1, 0, 0, byte(i)}))
		}
		var got []string
		for _, described := range f.Topology.Switches {
			s, err := VLB(f, Site{}, described.Name)
			if err != nil {
				t.Fatal(err)
			}
			got = append(got, fmt.Sprint(s.Routing.Anycast))
			if s.Name == "agg1" && count == 1 && len(s.Routing.Routes[0].Via) != 3 {
				t.Errorf("agg1 reaches the three spines by %v", s.Routing.Routes)
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%d addresses go to %s, want %s", count, got, want)
		}
	}
}

func TestOtherLinksKeepTheirAddresses(t *testing.T) {
	f := model.Fabric{Topology: clos()}
	before, errBefore := VLB(f, Site{}, "spine3")
	f.Topology.Links = slices.Delete(f.Topology.Links, 2, 3)
	slices.Reverse(f.Topology.Links)
	after, errAfter := VLB(f, Site{}, "spine3")
	if errBefore != nil || errAfter != nil || fmt.Sprint(before.Ports) != fmt.Sprint(after.Ports) {
		t.Errorf("got %v, %v; then %v, %v", before.Ports, errBefore, after.Ports, errAfter)
	}
}

func TestFaultsAreNamed(t *testing.T) {
	on := func(end, prefix string) Site {
		return Site{Gateways: map[fabric.End]netip.Prefix{fabric.ParseEnd(end): netip.MustParsePrefix(prefix)}}
	}
	hostless := model.Fabric{Topology: clos(), Anycast: []netip.Addr{netip.MustParseAddr("192.0.2.1")}}
	hostless.Topology.Links = hostless.Topology.Trunks()
	for want, c := range map[string]struct {
		f    model.Fabric
		site Site
	}{
		`no switch "leaf1", nor any other`:  {},
		`"leaf9", which is not a switch`:    {model.Fabric{Topology: clos()}, on("leaf9:1", "10.0.0.1/24")},
		`"leaf1:agg1", which leads to a sw`: {model.Fabric{Topology: clos()}, on("leaf1:agg1", "10.0.0.1/24")},
		"100.127.1.0/24 overlaps":           {model.Fabric{Topology: clos()}, on("leaf1:swp1", "100.127.1.1/24")},
		"10.0.0.0/28 has no room":           {model.Fabric{Topology: clos()}, Site{LinkPrefix: netip.MustParsePrefix("10.0.0.0/28")}},
		"switches that have no hosts":       {f: hostless},
	} {
		if _, err := VLB(c.f, c.site, "leaf1"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
