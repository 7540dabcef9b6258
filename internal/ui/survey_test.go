package ui

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"weft/encap"
	"weft/fabric"
	"weft/internal/drawing"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rpc"
	"weft/internal/switchd/protocol"
)

func host(n int, place string, outages ...model.Outage) *rpc.Host {
	return &rpc.Host{
		Name: fmt.Sprint("h", n), Address: fmt.Sprintf("10.0.%d.%d", n/250, 1+n%250), Online: true,
		Places: []string{place}, Outages: rpc.FromOutages(outages),
	}
}

// leafSpine has two spines and three leaves, whose port 1 is for a host.
func leafSpine(t *testing.T, mode model.Mode) model.Fabric {
	f := model.Fabric{Mode: mode, Topology: fabric.Topology{Switches: []fabric.Switch{{Name: "s1"}, {Name: "s2"}}}}
	for leaf := range byte(3) {
		name := fmt.Sprint("l", leaf+1)
		f.Topology.Switches = append(f.Topology.Switches, fabric.Switch{Name: name, MAC: encap.MAC{2, leaf}, HostPorts: []string{"1"}})
		for _, spine := range []string{"s1", "s2"} {
			f.Topology.Links = append(f.Topology.Links, fabric.Link{A: fabric.End{Node: name, Port: "up" + spine}, B: fabric.End{Node: spine, Port: name}})
		}
	}
	var err error
	if f.Plan, err = modes.Replan(t.Context(), model.Fabric{}, f); err != nil {
		t.Fatal(err)
	}
	return f
}

func TestOnlyLinksThatNoWorkingPathCrossesAreMarked(t *testing.T) {
	for _, mode := range []model.Mode{model.ModeSPAIN, model.ModeLESS, model.ModeTorii} {
		f := leafSpine(t, mode)
		chart := modes.NewChart(f)
		at := func(n int) []fabric.Location {
			return []fabric.Location{{At: fabric.End{Node: fmt.Sprint("l", n), Port: "1"}}}
		}
		over := func(spine string, peer int) model.Outage {
			paths := chart.Paths(at(1), at(peer))
			i := slices.IndexFunc(paths, func(p fabric.Path) bool { return chart.Links(at(1)[0], at(peer)[0], p)[0].B.Node == spine })
			return model.Outage{Peer: model.HostName(fmt.Sprint("h", peer)), Paths: len(paths), Failed: 1 << i}
		}
		// Each of l1's links carries one path that works, so the faults are at the far ends.
		v := newSurvey(f, chart, []*rpc.Host{host(1, "l1:1", over("s1", 2), over("s2", 3)), host(2, "l2:1"), host(3, "l3:1")})
		want := map[fabric.Link]drawing.Mark{f.Topology.Links[2]: drawing.Suspect, f.Topology.Links[5]: drawing.Suspect}
		if !maps.Equal(v.marks.Links, want) || v.failed != 2 {
			t.Errorf("%s: %d paths have failed, and the marks are %v", mode, v.failed, v.marks.Links)
		}
	}
}

func TestASilentPeerOrAnOutdatedReportBlamesNoLink(t *testing.T) {
	f := leafSpine(t, model.ModeTorii)
	outages := []model.Outage{{Peer: "h2", Paths: 2, Failed: 3}, {Peer: "h3", Paths: 8, Failed: 0x81}, {Peer: "gone", Paths: 2, Failed: 1}}
	v := newSurvey(f, modes.NewChart(f), []*rpc.Host{host(1, "l1:1", outages...), host(2, "l2:1"), host(3, "l3:1")})
	if len(v.marks.Links) > 0 || v.failed != 5 || v.outages[1][3].Text != "0, 7" || v.marks.Nodes["h1"] != drawing.Suspect {
		t.Errorf("got %+v", v)
	}
}

func TestALargeClusterShowsTheHostsInTrouble(t *testing.T) {
	var hosts []*rpc.Host
	for n := range model.MaxHosts {
		hosts = append(hosts, host(n, ""))
	}
	hosts[4000].Online, hosts[4000].Address = false, ""
	v := newSurvey(model.Fabric{}, modes.NewChart(model.Fabric{}), hosts)
	svg := string(drawing.Map(v.topology, v.marks))
	if v.hidden != model.MaxHosts-1 || strings.Count(svg, "<text") != 2 || !strings.Contains(svg, ">h4000<") || !strings.Contains(svg, unknownSwitch) {
		t.Errorf("%d hosts are hidden in:\n%s", v.hidden, svg)
	}
}

func TestSwitchesMarkTheirDeadLinks(t *testing.T) {
	f := leafSpine(t, model.ModePortLand)
	v := newSurvey(f, modes.NewChart(f), nil)
	status := func(name string, online bool, ports ...protocol.Port) *rpc.SwitchStatus {
		return &rpc.SwitchStatus{Name: name, Online: online, View: rpc.FromSwitchView(protocol.View{Name: name, Ports: ports})}
	}
	v.hear([]*rpc.SwitchStatus{
		status("l1", true, protocol.Port{Name: "spare", Number: 1}, protocol.Port{Name: "ups1", Number: 2, Side: protocol.Up, Alive: true},
			protocol.Port{Name: "ups2", Number: 3, Side: protocol.Up}),
		status("s1", true, protocol.Port{Name: "l3", Number: 1, Side: protocol.Miswired, Alive: true, Fault: "it leads elsewhere"}),
		status("l2", false, protocol.Port{Name: "ups1", Number: 1, Side: protocol.Up}),
	})
	want := map[fabric.Link]drawing.Mark{f.Topology.Links[1]: drawing.Down, f.Topology.Links[4]: drawing.Down}
	if !maps.Equal(v.marks.Links, want) || v.marks.Nodes["l2"] != drawing.Down || len(v.faults) != 3 || v.faults[1][2].Text != "it leads elsewhere" {
		t.Errorf("got %v and %v", v.marks, v.faults)
	}
}
