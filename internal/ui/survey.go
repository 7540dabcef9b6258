package ui

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"weft/fabric"
	"weft/internal/drawing"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rpc"
	"weft/internal/switchd/protocol"
)

const (
	// maxDrawn is how many hosts the map has room for. Of more, it has only those in trouble.
	maxDrawn = 64
	// unknownSwitch stands for what lies between hosts whose place is not known. No real name has a space.
	unknownSwitch = "the network"
)

// A survey is the fabric as its hosts and switches find it.
type survey struct {
	topology fabric.Topology
	marks    drawing.Marks
	// These are tables' rows.
	outages, faults [][]cell

	online, failed, hidden int
}

func newSurvey(f model.Fabric, chart modes.Chart, hosts []*rpc.Host) survey {
	v := survey{marks: drawing.Marks{Nodes: map[string]drawing.Mark{}, Links: map[fabric.Link]drawing.Mark{}}}
	places := map[string][]fabric.Location{}
	for _, m := range hosts {
		h, _ := m.Model() // the server has checked it
		for i, address := range h.Addresses() {
			at := fabric.End{}
			if i < len(m.GetPlaces()) {
				at = fabric.ParseEnd(m.GetPlaces()[i])
			}
			places[m.GetName()] = append(places[m.GetName()], fabric.Location{Address: address, At: at})
		}
	}

	delivers := map[fabric.Link]bool{}
	for _, m := range hosts {
		if !m.GetOnline() {
			v.marks.Nodes[m.GetName()] = drawing.Down
			continue
		}
		v.online++
		for _, o := range m.GetOutages().Model() {
			v.marks.Nodes[m.GetName()] = drawing.Suspect
			v.follow(chart, m.GetName(), o, places, delivers)
		}
	}
	maps.DeleteFunc(v.marks.Links, func(l fabric.Link, _ drawing.Mark) bool { return delivers[l] })
	v.lay(f.Topology, hosts, places)
	return v
}

// follow lists an outage, marks the links of its failed paths, and notes those of the pair's other paths.
func (v *survey) follow(chart modes.Chart, host string, o model.Outage, places map[string][]fabric.Location, delivers map[fabric.Link]bool) {
	from, to := places[host], places[string(o.Peer)]
	paths := chart.Paths(from, to)
	if len(paths) != o.Paths {
		paths = nil // the fabric has just changed
	}
	var names []string
	for i := range o.Paths {
		if o.Has(i) && paths == nil {
			names = append(names, fmt.Sprint(i))
		} else if o.Has(i) {
			names = append(names, paths[i].Name)
		}
	}
	v.failed += len(names)
	row := []cell{plain(host), plain(string(o.Peer)), {Text: fmt.Sprintf("%d of %d", len(names), o.Paths), Bad: true}, words(names)}
	if v.outages = append(v.outages, row); len(names) == o.Paths {
		row[3] = plain("all: the host answers nothing") // which tells nothing of the links between
		return
	}
	for i, p := range paths {
		for _, link := range chart.Links(from[p.From], to[p.To], p) {
			if o.Has(i) {
				v.marks.Links[link] = drawing.Suspect
			} else {
				delivers[link] = true
			}
		}
	}
}

// lay makes the topology to draw: the switches, and the hosts where they really are.
func (v *survey) lay(t fabric.Topology, hosts []*rpc.Host, places map[string][]fabric.Location) {
	v.topology = fabric.Topology{Switches: slices.Clone(t.Switches), Links: t.Trunks()}
	edges := t.Edges()
	for i, s := range v.topology.Switches { // or leaving hosts out would change the rows
		if v.topology.Switches[i].Role = fabric.RoleTransit; slices.ContainsFunc(edges, func(e fabric.Switch) bool { return e.Name == s.Name }) {
			v.topology.Switches[i].Role = fabric.RoleEdge
		}
	}
	drawn, unplaced := 0, len(t.Switches) == 0
	for _, m := range hosts {
		name := m.GetName()
		if drawn == maxDrawn || len(hosts) > maxDrawn && v.marks.Nodes[name] == drawing.Sound {
			v.hidden++
			continue
		}
		drawn++
		uplinks := places[name]
		if uplinks == nil { // it has never reported
			uplinks = []fabric.Location{{}}
		}
		for _, l := range uplinks {
			if _, known := t.Switch(l.At.Node); !known {
				l.At, unplaced = fabric.End{Node: unknownSwitch}, true
			}
			v.topology.Links = append(v.topology.Links, fabric.Link{A: l.At, B: fabric.End{Node: name, Port: string(l.Address.AppendTo(nil))}})
		}
	}
	if unplaced {
		v.topology.Switches = append(v.topology.Switches, fabric.Switch{Name: unknownSwitch, Role: fabric.RoleEdge})
	}
}

// hear adds what switches that run weft say of their own links.
func (v *survey) hear(switches []*rpc.SwitchStatus) {
	down := map[fabric.End]bool{}
	for _, s := range switches {
		if !s.GetOnline() { // its last report is old
			v.marks.Nodes[s.GetName()] = drawing.Down
			v.faults = append(v.faults, []cell{plain(s.GetName()), {Text: "offline", Bad: true}, plain("its daemon is not in touch with a server")})
			continue
		}
		view, _ := s.GetView().Model() // the server has checked it
		for _, p := range view.Ports {
			at, state, why := fabric.End{Node: s.GetName(), Port: p.Name}, "miswired", p.Fault
			if p.Side != protocol.Miswired {
				if p.Alive || p.Side == protocol.Undecided {
					continue
				}
				state, why = "dead", "nothing passes to "+cmp.Or(p.Far.Switch, "its host")
			}
			down[at], v.faults = true, append(v.faults, []cell{plain(at.String()), {Text: state, Bad: true}, plain(why)})
		}
	}
	for _, link := range v.topology.Links {
		if down[link.A] || down[link.B] {
			v.marks.Links[link] = drawing.Down
		}
	}
}
