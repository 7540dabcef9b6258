package cabling

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/modes"
)

// A sketch is what a foreign file says: nodes and cables, but not always which nodes are switches.
type sketch struct {
	file   string
	nodes  []*node
	byName map[string]*node
	cables []cable
	faults []error
}

type node struct {
	name, place string
	kind        kind // as the file states it
	role        fabric.Role
	mac         encap.MAC
	ports       []string
	peers       []*node
}

type cable struct {
	fabric.Link
	place string
}

type kind uint8

const (
	kindUnknown kind = iota
	kindSwitch
	kindHost
	kindIgnored // no part of the fabric
)

func newSketch(file string) *sketch { return &sketch{file: file, byName: map[string]*node{}} }

func (s *sketch) faultf(place, format string, args ...any) {
	const most = 100
	if len(s.faults) < most {
		s.faults = append(s.faults, errors.New(place+": "+fmt.Sprintf(format, args...)))
	}
}

func (s *sketch) node(name, place string) *node {
	if s.byName[name] == nil {
		s.byName[name] = &node{name: name, place: place}
		s.nodes = append(s.nodes, s.byName[name])
	}
	return s.byName[name]
}

// describe takes what a file says of a node, and passes over what is for other tools.
func (s *sketch) describe(n *node, key, value, place string) {
	switch strings.ToLower(key) {
	case "mac", "weft.mac":
		var err error
		if n.mac, err = encap.ParseMAC(value); err != nil {
			s.faultf(place, "%.80q: %.200v", n.name, err)
		}
	case "weft.role":
		switch strings.ToLower(value) {
		case "host":
			n.kind = kindHost
		case "switch":
			n.kind = kindSwitch
		case "edge":
			n.kind, n.role = kindSwitch, fabric.RoleEdge
		case "ignore":
			n.kind = kindIgnored
		default:
			s.faultf(place, "%.80q is not a role: use host, switch, edge or ignore", value)
		}
	case "function", "role", "group":
		n.kind = cmp.Or(n.kind, kindByWord(value))
	}
}

var (
	ignoredWord = regexp.MustCompile(`(?i)^(oob|fake)`)
	switchWord  = regexp.MustCompile(`(?i)^(switch|sw|leaf|leave|spine|superspine|tor|core|agg|aggregation|exit|border|router)s?($|[^a-z])`)
	hostWord    = regexp.MustCompile(`(?i)^((host|server|srv|client|compute|hypervisor|hv)s?($|[^a-z])|h\d)`)
	nicName     = regexp.MustCompile(`^(eth\d|en[a-z]|em\d|bond\d|p\d+p\d|$)`)
)

func kindByWord(word string) kind {
	switch {
	case ignoredWord.MatchString(word):
		return kindIgnored
	case switchWord.MatchString(word):
		return kindSwitch
	case hostWord.MatchString(word):
		return kindHost
	}
	return kindUnknown
}

// evident returns a node's kind as far as the file, its name or its ports tell.
func (n *node) evident() kind {
	if k := cmp.Or(n.kind, kindByWord(n.name)); k != kindUnknown {
		return k
	}
	if len(n.ports) > model.MaxUplinks || n.hasSwitchPorts() || !n.mac.IsZero() {
		return kindSwitch
	}
	return kindUnknown
}

func (n *node) hasSwitchPorts() bool {
	return slices.ContainsFunc(n.ports, func(port string) bool { return !nicName.MatchString(port) })
}

// guess takes a node with a NIC or two for a host, unless it may just as well be
// a small switch among others whose ports have such names.
func (n *node) guess() kind {
	switch k := n.evident(); {
	case k != kindUnknown:
		return k
	case len(n.peers) == 1 && (len(n.peers[0].peers) > 1 || n.peers[0].evident() == kindSwitch),
		len(n.peers) == 2 && n.peers[0].hasSwitchPorts() && n.peers[1].hasSwitchPorts():
		return kindHost
	}
	return kindSwitch
}

// finish decides what each node is, and checks the topology.
func (s *sketch) finish() (*File, error) {
	if n := len(s.cables); n > 2*fabric.MaxLinks {
		s.faultf(s.file, "%d links are too many: a fabric has at most %d", n, fabric.MaxLinks)
	}
	if s.faults != nil {
		return nil, errors.Join(s.faults...)
	}
	var t fabric.Topology
	places, listed := map[string]string{}, map[fabric.Link]bool{}
	for _, c := range s.cables {
		a, b := s.node(c.A.Node, c.place), s.node(c.B.Node, c.place)
		// Some files list each cable from both its ends.
		if listed[fabric.Link{A: c.B, B: c.A}] || a.ignored() || b.ignored() {
			continue
		}
		listed[c.Link] = true
		a.ports, a.peers = append(a.ports, c.A.Port), append(a.peers, b)
		b.ports, b.peers = append(b.ports, c.B.Port), append(b.peers, a)
		places[fmt.Sprintf("links[%d]", len(t.Links))] = c.place
		t.Links = append(t.Links, c.Link)
	}
	for _, n := range s.nodes {
		// A node without cables that nothing calls a switch is a tool of the lab, or a legend.
		if n.guess() == kindSwitch && (len(n.peers) > 0 || n.evident() == kindSwitch) {
			places[fmt.Sprintf("switches[%d]", len(t.Switches))] = n.place
			t.Switches = append(t.Switches, fabric.Switch{Name: n.name, MAC: n.mac, Role: n.role})
		}
	}
	if len(t.Switches) == 0 {
		return nil, fmt.Errorf("%s: there is no switch in it", s.file)
	}

	f := &File{Fabric: model.Fabric{Topology: t}, Foreign: true}
	f.Explain = func(faults model.Faults) error {
		var all []error
		for _, fault := range faults {
			item, _, _ := strings.Cut(fault.Field, ".")
			all = append(all, fmt.Errorf("%s: %s", cmp.Or(places[item], s.file), fault.Message))
		}
		return errors.Join(all...)
	}
	if err := f.Explain(modes.Check(f.Fabric)); err != nil {
		return nil, err
	}
	return f, nil
}

func (n *node) ignored() bool { return cmp.Or(n.kind, kindByWord(n.name)) == kindIgnored }
