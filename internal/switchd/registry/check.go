package registry

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"weft/fabric"
	"weft/internal/switchd/protocol"
)

// A Verdict says what is wrong with a switch or a cable.
type Verdict string

// The verdicts.
const (
	Absent   Verdict = "absent"   // the topology has a switch that does not report
	Dead     Verdict = "dead"     // a link of the topology passes nothing
	Swapped  Verdict = "swapped"  // two cables have traded ends
	Moved    Verdict = "moved"    // a port leads elsewhere than in the topology
	Miswired Verdict = "miswired" // the switches have disabled a port
	Unlisted Verdict = "unlisted" // the topology lacks a switch or a link
)

// A Finding is one thing that [Check] has found.
type Finding struct {
	// At is a port, or with no port a switch.
	At      fabric.End
	Verdict Verdict
	Reason  string
}

// Check compares a topology with the reports of the switches that are online. It
// names each cable once, for the likeliest cause.
func Check(t fabric.Topology, views Views) []Finding {
	c := checker{views: views, ports: map[fabric.End]protocol.Port{}, now: map[fabric.End]fabric.End{}, was: map[fabric.End]fabric.End{}, named: map[fabric.End]bool{}}
	c.read()
	listed := map[string]bool{}
	for _, s := range t.Switches {
		name := strings.ToLower(s.Name)
		if listed[name] = true; views[name].Name == "" {
			c.add(Absent, "it does not report: start 'weft switch' on it, or if it is gone for good, run 'weft switch delete'", fabric.End{Node: name})
		}
	}
	var links []fabric.Link
	for _, l := range t.Trunks() {
		l = fabric.Link{A: c.resolve(l.A), B: c.resolve(l.B)}
		c.was[l.A], c.was[l.B], links = l.B, l.A, append(links, l)
	}
	for _, step := range []func(fabric.Link){c.findSwap, c.findMove, c.findDeath} {
		for _, l := range links {
			step(l)
		}
	}
	c.findCrossedPods()
	c.findCrossedCores()
	c.findRest(listed)
	slices.SortStableFunc(c.findings, func(a, b Finding) int { return compareEnds(a.At, b.At) })
	return c.findings
}

type checker struct {
	views Views
	ports map[fabric.End]protocol.Port
	// cables has the links that are alive, each from its lower end.
	cables []fabric.Link
	// now and was have each port's far end, in the reports and in the topology.
	now, was map[fabric.End]fabric.End
	named    map[fabric.End]bool
	findings []Finding
}

func compareEnds(a, b fabric.End) int {
	return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(len(a.Port), len(b.Port)), cmp.Compare(a.Port, b.Port))
}

func (c *checker) read() {
	for _, name := range slices.Sorted(maps.Keys(c.views)) {
		for _, p := range c.views[name].Ports {
			own, far := fabric.End{Node: name, Port: p.Name}, fabric.End{Node: p.Far.Switch, Port: p.Far.Port}
			if c.ports[own] = p; !p.Alive || far.Node == "" || c.now[own] == far {
				continue
			}
			if c.now[own], c.now[far] = far, own; c.views[name].Level > p.Far.Level {
				own, far = far, own
			}
			c.cables = append(c.cables, fabric.Link{A: own, B: far})
		}
	}
}

// resolve spells a port as its switch does. A file may write swp49 as 49.
func (c *checker) resolve(e fabric.End) fabric.End {
	e.Node = strings.ToLower(e.Node)
	if _, exact := c.ports[e]; exact {
		return e
	}
	ports := c.views[e.Node].Ports
	if i := slices.IndexFunc(ports, func(p protocol.Port) bool { return fabric.PortNumber(p.Name) == fabric.PortNumber(e.Port) }); i >= 0 {
		e.Port = ports[i].Name
	}
	return e
}

// add reports at the first of some ports, unless it was named already.
func (c *checker) add(verdict Verdict, reason string, ends ...fabric.End) {
	if c.named[ends[0]] {
		return
	}
	if verdict != Miswired && c.ports[ends[0]].Side == protocol.Miswired {
		reason += "; until then the port is disabled"
	}
	c.findings = append(c.findings, Finding{ends[0], verdict, reason})
	for _, e := range ends {
		c.named[e] = true
	}
}

// addSwap names two cables that should lead each to the other's far end.
func (c *checker) addSwap(a, b fabric.End) {
	for _, pair := range [][2]fabric.End{{a, b}, {b, a}} {
		own, other := pair[0], pair[1]
		c.add(Swapped, fmt.Sprintf("it leads to %s, and %s to %s: swap the two cables at one end", c.now[own], other, c.now[other]), own, c.now[own])
	}
}

func (c *checker) findSwap(l fabric.Link) {
	other, plugged := c.now[l.B]
	if far, listed := c.was[other]; plugged && listed && other != l.A && c.now[l.A] == far && !c.named[l.A] {
		c.addSwap(l.A, other)
	}
}

func (c *checker) findMove(l fabric.Link) {
	const remedy = "move the cable back, or run 'weft fabric accept'"
	for _, own := range []fabric.End{l.A, l.B} {
		if far, plugged := c.now[own]; plugged && far != c.was[own] {
			c.add(Moved, fmt.Sprintf("it leads to %s, and not to %s: %s", far, c.was[own], remedy), own, far)
		} else if p := c.ports[own]; p.Alive && p.Side == protocol.Host {
			c.add(Moved, fmt.Sprintf("it leads to a host, and not to %s: %s", c.was[own], remedy), own)
		}
	}
}

func (c *checker) findDeath(l fabric.Link) {
	down := func(e fabric.End) bool { return c.views[e.Node].Name != "" && !c.ports[e].Alive }
	if (down(l.A) || down(l.B)) && !c.named[l.B] {
		c.add(Dead, fmt.Sprintf("its link to %s passes nothing: check the cable, or if it is gone for good, run 'weft fabric accept'", l.B), l.A, l.B)
	}
}

// findCrossedPods needs no record: two edges each have a cable into the other's pod.
func (c *checker) findCrossedPods() {
	strays := map[[2]uint8]fabric.End{}
	for _, l := range c.cables {
		low, high := c.views[l.A.Node].Place, c.views[l.B.Node].Place
		if c.named[l.A] || low.Level != protocol.Edge || high.Level != protocol.Aggregation || low.Pod == high.Pod || low.Pod == 0 || high.Pod == 0 {
			continue
		}
		if other, found := strays[[2]uint8{high.Pod, low.Pod}]; found && !c.named[other] {
			c.addSwap(other, l.A)
		} else {
			strays[[2]uint8{low.Pod, high.Pod}] = l.A
		}
	}
}

// findCrossedCores needs none either: one core has a second cable to a pod that
// another lacks, and the other way round.
func (c *checker) findCrossedCores() {
	type reach struct {
		core string
		pod  uint8
	}
	below, parents := map[reach][]fabric.End{}, map[string][]string{}
	var doubled []reach
	for _, l := range c.cables {
		if low := c.views[l.A.Node]; low.Level == protocol.Aggregation && low.Pod != 0 && c.views[l.B.Node].Level == protocol.Core {
			r := reach{l.B.Node, low.Pod}
			if below[r], parents[low.Name] = append(below[r], l.A), append(parents[low.Name], r.core); len(below[r]) == 2 {
				doubled = append(doubled, r)
			}
		}
	}
	// The odd cable is that of the switch which shares its other cores with the fewest of this core's.
	odd := func(r reach) fabric.End {
		company := func(e fabric.End) (n int) {
			for _, p := range c.views[r.core].Ports {
				for _, core := range parents[p.Far.Switch] {
					if p.Far.Pod != r.pod && core != r.core && slices.Contains(parents[e.Node], core) {
						n++
					}
				}
			}
			return n
		}
		return slices.MinFunc(below[r], func(a, b fabric.End) int { return company(a) - company(b) })
	}
	for i, a := range doubled {
		for _, b := range doubled[:i] {
			if below[reach{a.core, b.pod}] == nil && below[reach{b.core, a.pod}] == nil && !c.named[odd(a)] && !c.named[odd(b)] {
				c.addSwap(odd(b), odd(a))
			}
		}
	}
}

func (c *checker) findRest(listed map[string]bool) {
	for _, own := range slices.SortedFunc(maps.Keys(c.ports), compareEnds) {
		if p := c.ports[own]; p.Side == protocol.Miswired && (p.Alive || p.Far.Switch == "") {
			c.add(Miswired, p.Fault, own, c.now[own])
		}
	}
	for name, v := range c.views {
		switch at := (fabric.End{Node: name}); {
		case listed[name]:
		case v.Level == protocol.Unplaced:
			c.add(Unlisted, "it has yet to find its level: check that its ports have a carrier", at)
		default:
			c.add(Unlisted, fmt.Sprintf("it has level %d, but the topology lacks it: check its cables to the others", v.Level), at)
		}
	}
	for _, l := range c.cables {
		if _, known := c.was[l.A]; !known && listed[l.A.Node] && listed[l.B.Node] {
			c.add(Unlisted, fmt.Sprintf("it leads to %s, but the topology lacks that link", l.B), l.A, l.B)
		}
	}
}
