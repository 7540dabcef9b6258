// Package lmac gives hosts addresses that say where in a multi-rooted tree they
// are. It has three fabrics that rest on those: [LESS] (Wang and others), [Torii]
// (Rojas and others) and [PortLand] (Niranjan Mysore and others). It does no I/O.
package lmac

import (
	"fmt"
	"slices"

	"weft/encap"
	"weft/fabric"
)

// A Tree is a topology whose switches have levels, and whose roots, pods,
// positions and ports have numbers. Nothing changes it once it is made.
type Tree struct {
	// Switches are in the topology's order.
	Switches []*Switch

	byName map[string]*Switch
	levels [][]*Switch // the edges first
	anchor *Switch     // a root that has every edge below it
}

// A Switch is a node of a tree.
type Switch struct {
	Name string
	MAC  encap.MAC
	// Level counts the links to the nearest edge switch, so an edge has level 0.
	Level int
	// Root is the number of a switch that has none above it; 0 on any other.
	Root int
	// Pod and Position are the numbers of an edge switch; 0 on any other.
	Pod, Position uint8
	Ports         []*Port

	index    int
	up, down []*Port
	numbered [maxNumber + 1]*Port
}

// A Port belongs to a switch.
type Port struct {
	Name   string
	Number uint8 // from 1
	Switch *Switch
	// Far is the link's other end; nil if that is a host.
	Far *Port
	// Link is the link to Far, as the topology has it.
	Link fabric.Link
	// Spanning says that the link is in the tree that the hosts' own frames take.
	Spanning bool
}

// Upward reports whether the port leads to a switch of the next level.
func (p *Port) Upward() bool { return p.Far != nil && p.Far.Switch.Level > p.Switch.Level }

// New arranges a topology. What it shares with a previous tree, which may be nil,
// keeps its numbers. The error is a [fabric.Fault].
func New(topology fabric.Topology, previous *Tree) (*Tree, error) {
	t, err := arrange(topology)
	if err != nil {
		return nil, err
	}
	for _, s := range t.Switches {
		if err := s.numberPorts(previous.Switch(s.Name)); err != nil {
			return nil, err
		}
	}
	if err := t.numberEdges(previous); err != nil {
		return nil, err
	}
	t.numberRoots(previous)
	t.span(previous)
	return t, nil
}

// arrange returns a tree without its numbers.
func arrange(topology fabric.Topology) (*Tree, error) {
	if faults := topology.Check(); len(faults) > 0 {
		return nil, faults[0]
	}
	t := &Tree{byName: map[string]*Switch{}}
	for i, s := range topology.Switches {
		t.Switches = append(t.Switches, &Switch{Name: s.Name, MAC: s.MAC, Level: -1, index: i})
		t.byName[s.Name] = t.Switches[i]
	}
	for _, l := range topology.Trunks() {
		a, b := t.byName[l.A.Node].addPort(l.A.Port), t.byName[l.B.Node].addPort(l.B.Port)
		a.Far, a.Link, b.Far, b.Link = b, l, a, l
	}
	for _, l := range topology.HostLinks() {
		t.byName[l.A.Node].addPort(l.A.Port)
	}
	for i, s := range topology.Switches {
		for _, name := range s.HostPorts {
			if t.Switches[i].hostPort(name) == nil {
				t.Switches[i].addPort(name)
			}
		}
	}

	var edges []*Switch
	for _, s := range topology.Edges() {
		edges = append(edges, t.byName[s.Name])
	}
	if edges == nil {
		return nil, fabric.Fault{Field: "switches", Message: "no switch may have hosts: link a host to one, or give one edge: true"}
	}
	t.findLevels(edges)
	if t.anchor = t.commonRoot(nil); t.anchor == nil {
		return nil, t.explainRootless()
	}
	return t, nil
}

func (s *Switch) addPort(name string) *Port {
	p := &Port{Name: name, Switch: s}
	s.Ports = append(s.Ports, p)
	return p
}

// hostPort finds a port for hosts by any of its names, as 7 or swp7.
func (s *Switch) hostPort(name string) *Port {
	number := fabric.PortNumber(name)
	for _, p := range s.Ports {
		if p.Far == nil && fabric.PortNumber(p.Name) == number {
			return p
		}
	}
	return nil
}

// findLevels works upward from the edges, as in section 3.4 of the PortLand paper.
// A link within a level is a peer link, which leads neither up nor down.
func (t *Tree) findLevels(level []*Switch) {
	for _, s := range level {
		s.Level = 0
	}
	for level != nil {
		t.levels = append(t.levels, level)
		var next []*Switch
		for _, s := range level {
			for _, p := range s.Ports {
				if p.Far != nil && p.Far.Switch.Level < 0 {
					p.Far.Switch.Level, next = s.Level+1, append(next, p.Far.Switch)
				}
				if p.Upward() {
					s.up, p.Far.Switch.down = append(s.up, p), append(p.Far.Switch.down, p.Far)
				}
			}
		}
		level = next
	}
}

func (t *Tree) roots() []*Switch {
	return slices.DeleteFunc(slices.Clone(t.Switches), func(s *Switch) bool { return len(s.up) > 0 })
}

// below tells, by their index, which switches lie downward of one, itself included.
func (t *Tree) below(top *Switch, failed []fabric.Link) []bool {
	found := make([]bool, len(t.Switches))
	found[top.index] = true
	for queue := []*Switch{top}; len(queue) > 0; queue = queue[1:] {
		for _, p := range queue[0].down {
			if child := p.Far.Switch; !found[child.index] && !slices.Contains(failed, p.Link) {
				found[child.index], queue = true, append(queue, child)
			}
		}
	}
	return found
}

// missed returns the edges that are not below a root.
func (t *Tree) missed(root *Switch, failed []fabric.Link) []*Switch {
	below := t.below(root, failed)
	return slices.DeleteFunc(slices.Clone(t.levels[0]), func(edge *Switch) bool { return below[edge.index] })
}

func (t *Tree) commonRoot(failed []fabric.Link) *Switch {
	for _, root := range t.roots() {
		if len(t.missed(root, failed)) == 0 {
			return root
		}
	}
	return nil
}

func (t *Tree) explainRootless() error {
	const notATree = "the fabric is not a tree, in which some switch is above all that have hosts: "
	if len(t.levels) == 1 {
		return t.Switches[0].faultf(notATree+"%.80q and all the others may have hosts; give the upper switches edge: false, or use mode spain", t.Switches[0].Name)
	}
	var best *Switch
	missed := t.levels[0]
	for _, root := range t.roots() {
		if own := t.missed(root, nil); len(own) < len(missed) {
			best, missed = root, own
		}
	}
	return missed[0].faultf(notATree+"%.80q comes nearest, but has no way down to %.80q; add a link, or use mode spain", best.Name, missed[0].Name)
}

func (s *Switch) faultf(format string, args ...any) error {
	return fabric.Fault{Field: fmt.Sprintf("switches[%d]", s.index), Message: fmt.Sprintf(format, args...)}
}

// Levels returns how many levels of switches there are. A nil tree has none.
func (t *Tree) Levels() int {
	if t == nil {
		return 0
	}
	return len(t.levels)
}

// Switch looks a switch up. It returns nil if there is none, or no tree.
func (t *Tree) Switch(name string) *Switch {
	if t == nil {
		return nil
	}
	return t.byName[name]
}

// A Place is a numbered port of an edge switch. Port 0 stands for the switch itself.
type Place struct {
	Edge *Switch
	Port uint8
}

// Locate returns the place of a port for hosts. One that the topology leaves out
// has the number in its name, if that is plain and no other port has it.
func (t *Tree) Locate(at fabric.End) (Place, bool) {
	s := t.Switch(at.Node)
	if s == nil || s.Level > 0 || at.Port == "" {
		return Place{}, false
	}
	if p := s.hostPort(at.Port); p != nil {
		return Place{s, p.Number}, true
	}
	if n := fabric.PortNumber(at.Port); n >= 1 && n <= maxNumber && s.numbered[n] == nil {
		return Place{s, uint8(n)}, true
	}
	return Place{}, false
}
