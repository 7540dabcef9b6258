package cabling

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/lmac"
)

// A Verdict says how a host's cable compares with the topology.
type Verdict string

// The verdicts.
const (
	Confirmed   Verdict = "ok"
	Unconfirmed Verdict = "unconfirmed" // nothing speaks against it, but LLDP is silent
	Wrong       Verdict = "wrong"
)

// A Result is the verdict on one uplink of a host.
type Result struct {
	Host    string
	Place   fabric.End // zero if it is not known
	Verdict Verdict
	Reason  string
}

// Compare judges each host's uplinks by what LLDP told them.
func Compare(f model.Fabric, hosts []model.Host) (results []Result) {
	c := comparison{Fabric: f, edges: map[string]bool{}, links: map[port]fabric.End{}, heard: map[port]model.HostName{}}
	if f.Mode.NeedsTree() {
		c.tree, _ = modes.Tree(f) // the fabric has passed its check
	}
	for _, s := range f.Topology.Edges() {
		c.edges[s.Name] = true
	}
	for _, l := range f.Topology.Trunks() {
		c.links[c.portOf(l.A)], c.links[c.portOf(l.B)] = l.B, l.A
	}
	for _, l := range f.Topology.HostLinks() {
		c.links[c.portOf(l.A)] = fabric.End{Node: l.B.Node}
	}

	judged := map[string]bool{}
	for _, h := range hosts {
		listed := modes.Listed(f.Topology, h.Name)
		for i, l := range modes.Locate(f, h) {
			verdict, reason := c.judge(h.Name, h.Neighbours[i], l.At, listed)
			results = append(results, Result{string(h.Name), l.At, verdict, reason})
			judged[string(h.Name)] = true
		}
	}
	for _, l := range f.Topology.HostLinks() {
		if !judged[strings.ToLower(l.B.Node)] {
			results = append(results, Result{l.B.Node, l.A, Unconfirmed, "no host of this name has reported to the cluster"})
		}
	}
	slices.SortStableFunc(results, func(a, b Result) int { return cmp.Compare(a.Host, b.Host) })
	return results
}

type comparison struct {
	model.Fabric
	tree  *lmac.Tree // nil in a mode that has none
	edges map[string]bool
	links map[port]fabric.End // what the topology has at the other end
	heard map[port]model.HostName
}

type port struct {
	node   string
	number uint16
	name   string
}

// portOf goes by a port's number, since a file may write swp7 as 7. A switch's own reports have the exact name.
func (c comparison) portOf(e fabric.End) port {
	if c.Discover {
		return port{node: e.Node, name: e.Port}
	}
	return port{node: e.Node, number: fabric.PortNumber(e.Port)}
}

func (c comparison) judge(host model.HostName, n model.Neighbour, at fabric.End, listed []fabric.End) (Verdict, string) {
	_, known := modes.Heard(c.Topology, n)
	switch silent := n == (model.Neighbour{}); {
	case silent && at != fabric.End{}:
		return Unconfirmed, "it hears no LLDP"
	case silent && !c.Mode.NeedsTopology():
		return Unconfirmed, "it hears no LLDP, and no link names it"
	case silent && c.Discover:
		return Wrong, "it hears no LLDP: check its cable, and that 'weft switch' runs on its edge switch"
	case silent:
		return Wrong, "it hears no LLDP, and no link names it: turn LLDP on at its switch, or add its link"
	case !known && c.Discover:
		return Wrong, fmt.Sprintf("it hears port %q of switch %q, which is not on record: see 'weft get switches'", n.Port, n.System)
	case !known:
		return Wrong, fmt.Sprintf("it hears port %q of switch %q (%s), which is no port of a known switch: add the switch or correct its MAC, and have it send its ports' names", n.Port, n.System, n.Chassis)
	}

	rival, shared := c.heard[c.portOf(at)]
	c.heard[c.portOf(at)] = host
	same := func(e fabric.End) bool { return modes.SamePort(e, at) }
	own, _ := c.Topology.Switch(at.Node)
	named, isNamed := c.Topology.Switch(n.System)
	other, cabled := c.links[c.portOf(at)]
	_, numbered := c.tree.Locate(at)
	switch {
	case isNamed && named.Name != own.Name:
		return Wrong, fmt.Sprintf("the switch calls itself %s, but the topology gives its MAC %s to %s: correct the MACs", named.Name, n.Chassis, own.Name)
	case len(listed) > 0 && !slices.ContainsFunc(listed, same):
		return Wrong, fmt.Sprintf("it is on %s, but the topology has it on %s: move the cable, or correct the link", at, strings.Trim(fmt.Sprint(listed), "[]"))
	case cabled && !strings.EqualFold(other.Node, string(host)):
		return Wrong, fmt.Sprintf("it is on %s, where the topology has %s: move the cable, or correct the link", at, other)
	case shared:
		return Wrong, fmt.Sprintf("host %s hears %s too: give each a port of its own, or if that host is gone, delete it", rival, at)
	case c.Mode == model.ModeSPAIN && !c.edges[at.Node]:
		return Wrong, fmt.Sprintf("%s is no edge switch: give it its MAC and edge: true", at.Node)
	case c.Discover && (!c.edges[at.Node] || !slices.Contains(own.HostPorts, at.Port) && !cabled):
		return Wrong, fmt.Sprintf("%s is not on record as a port for hosts: move the cable to an edge switch, or see 'weft get switches'", at)
	case c.Mode.NeedsTree() && !c.edges[at.Node]:
		return Wrong, fmt.Sprintf("%s is no edge switch: move the cable, or give it edge: true", at.Node)
	case c.tree != nil && !numbered:
		return Wrong, fmt.Sprintf("%s has no number for addresses: add it to that switch's host-ports", at)
	case !cabled && len(own.HostPorts) > 0 && !slices.ContainsFunc(own.HostPorts, func(p string) bool { return same(fabric.End{Node: at.Node, Port: p}) }):
		return Wrong, fmt.Sprintf("%s is not among that switch's host-ports: add it, or move the cable", at)
	}
	return Confirmed, ""
}
