package fabric

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"weft/encap"
)

// The limits of a topology.
const (
	MaxSwitches = 1024
	MaxLinks    = 16384

	maxHostPorts = 1024
	maxHostLinks = 2
	maxName      = 253
)

// A Fault is one thing wrong with a topology.
type Fault struct {
	// Field says where: switches, switches[2], switches[2].mac, links[7].
	Field   string
	Message string
}

func (f Fault) Error() string { return f.Message }

// Check returns all that is wrong with the topology.
func (t Topology) Check() []Fault {
	c := checker{Topology: t, index: t.index(), used: map[End]Link{}, numbered: map[portID]string{}, hostLinks: map[string]int{}}
	if n := len(t.Switches); n > MaxSwitches {
		c.faultf("switches", "%d switches are too many: a fabric has at most %d", n, MaxSwitches)
	}
	if n := len(t.Links); n > MaxLinks {
		c.faultf("links", "%d links are too many: a fabric has at most %d; leave the hosts' links to LLDP", n, MaxLinks)
	}
	if c.faults != nil {
		return c.faults
	}
	c.checkSwitches()
	before := len(c.faults)
	for i, l := range t.Links {
		c.checkLink(fmt.Sprintf("links[%d]", i), l)
	}
	if len(c.faults) == before { // or else a bad link may be the missing one
		c.checkConnected()
	}
	for i, s := range t.Switches {
		c.checkHostPorts(switchField(i)+".host-ports", s)
	}
	return c.faults
}

type checker struct {
	Topology
	index     switchIndex
	used      map[End]Link      // by the port in lower case
	numbered  map[portID]string // the ports that have hosts
	hostLinks map[string]int
	faults    []Fault
}

type portID struct {
	node   string
	number uint16
}

func (c *checker) faultf(field, format string, args ...any) {
	c.faults = append(c.faults, Fault{Field: field, Message: fmt.Sprintf(format, args...)})
}

func switchField(i int) string { return fmt.Sprintf("switches[%d]", i) }

func isName(s string) bool {
	return s != "" && len(s) <= maxName && s == strings.TrimSpace(s) && utf8.ValidString(s) &&
		!strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) })
}

func (c *checker) checkSwitches() {
	names, macs := map[string]bool{}, map[encap.MAC]string{}
	for i, s := range c.Switches {
		at := switchField(i)
		switch {
		case !isName(s.Name) || strings.Contains(s.Name, ":"):
			c.faultf(at, "%.80q is not a switch's name: use up to %d printable characters, and no colon", s.Name, maxName)
		case names[strings.ToLower(s.Name)]:
			c.faultf(at, "switch %q is defined twice: remove one, or rename it", s.Name)
		}
		names[strings.ToLower(s.Name)] = true

		switch owner, taken := macs[s.MAC]; {
		case s.MAC.IsZero():
		case s.MAC.IsMulticast():
			c.faultf(at+".mac", "switch %.80q has the multicast MAC %s: the first byte must be even", s.Name, s.MAC)
		case taken:
			c.faultf(at+".mac", "switches %.80q and %.80q both have the MAC %s: give each its own", owner, s.Name, s.MAC)
		default:
			macs[s.MAC] = s.Name
		}
	}
}

func (c *checker) checkLink(at string, l Link) {
	if !c.index.has(l.A) {
		l.A, l.B = l.B, l.A
	}
	for _, e := range []End{l.A, l.B} {
		if !isName(e.Node) || e.Port != "" && !isName(e.Port) {
			c.faultf(at, "%.80q is not the end of a link: write it as in leaf1:49, or name a host", e)
			return
		}
	}
	switch {
	case !c.index.has(l.A):
		c.faultf(at, "neither %q nor %q is a known switch: add the switch to switches, or correct its name", l.B.Node, l.A.Node)
		return
	case l.A.Node == l.B.Node:
		c.faultf(at, "%s joins switch %q to itself: remove the link", l, l.A.Node)
		return
	}
	for _, e := range []End{l.A, l.B} {
		key := End{e.Node, strings.ToLower(e.Port)}
		switch first, twice := c.used[key]; {
		case e.Port == "" && c.index.has(e):
			c.faultf(at, "the link names no port of switch %q: write it as in %s:1", e.Node, e.Node)
		case e.Port == "":
		case twice:
			c.faultf(at, "port %q is used twice: it is also in the link %s", e, first)
		default:
			c.used[key] = l
		}
	}
	if !c.index.has(l.B) {
		c.checkHostLink(at, l.A, l.B)
	}
}

// checkHostLink also catches a misspelled switch, which would pass for a host.
func (c *checker) checkHostLink(at string, port, host End) {
	c.hostLinks[host.Node]++
	switch {
	case strings.HasPrefix(host.Port, "swp") || host.Port != strings.TrimLeft(host.Port, "0123456789"):
		c.faultf(at, "%q is not a known switch: add it to switches, or if it is a host, write it without the port %q", host.Node, host.Port)
	case c.hostLinks[host.Node] == maxHostLinks+1:
		c.faultf(at, "%q has more links than the %d that a host may have: if it is a switch, add it to switches", host.Node, maxHostLinks)
	case c.Switches[c.index[port.Node]].Role == RoleTransit:
		c.faultf(at, "host %q is on switch %q, which has edge: false", host.Node, port.Node)
	case port.Port != "":
		c.checkNumber(at, port)
	}
}

func (c *checker) checkHostPorts(at string, s Switch) {
	switch n := len(s.HostPorts); {
	case n > maxHostPorts:
		c.faultf(at, "switch %.80q has %d ports for hosts: the most is %d", s.Name, n, maxHostPorts)
		return
	case n > 0 && s.Role == RoleTransit:
		c.faultf(at, "switch %.80q has ports for hosts, but edge: false", s.Name)
		return
	}
	for _, port := range s.HostPorts {
		switch l, used := c.used[End{s.Name, strings.ToLower(port)}]; {
		case !isName(port):
			c.faultf(at, "%.80q is not a port's name: use up to %d printable characters", port, maxName)
		case used && c.index.has(l.B):
			c.faultf(at, "port %q is used twice: it is also in the link %s", End{s.Name, port}, l)
		default:
			c.checkNumber(at, End{s.Name, port})
		}
	}
}

func (c *checker) checkNumber(at string, port End) {
	id := portID{port.Node, PortNumber(port.Port)}
	if other, taken := c.numbered[id]; taken && !strings.EqualFold(other, port.Port) {
		c.faultf(at, "ports %q and %q of switch %.80q both have the number %d, so addresses cannot tell their hosts apart: use another port", other, port.Port, port.Node, id.number)
	}
	c.numbered[id] = port.Port
}

// checkConnected names a switch of each part that is cut off from the largest.
func (c *checker) checkConnected() {
	neighbours := make([][]int, len(c.Switches))
	for _, l := range c.Trunks() {
		a, b := c.index[l.A.Node], c.index[l.B.Node]
		neighbours[a], neighbours[b] = append(neighbours[a], b), append(neighbours[b], a)
	}
	var parts [][]int
	seen, largest := make([]bool, len(c.Switches)), 0
	for first, s := range c.Switches {
		if seen[first] || c.index[s.Name] != first {
			continue
		}
		seen[first] = true
		part := []int{first}
		for i := 0; i < len(part); i++ {
			for _, next := range neighbours[part[i]] {
				if !seen[next] {
					seen[next], part = true, append(part, next)
				}
			}
		}
		if parts = append(parts, part); len(part) > len(parts[largest]) {
			largest = len(parts) - 1
		}
	}
	for i, part := range parts {
		if i == largest {
			continue
		}
		who := fmt.Sprintf("switch %.80q", c.Switches[part[0]].Name)
		if len(part) > 1 {
			who += fmt.Sprintf(", with %.80q", c.Switches[part[1]].Name)
			if len(part) > 2 {
				who += fmt.Sprintf(" and %d more", len(part)-2)
			}
			who += ","
		}
		c.faultf(switchField(part[0]), "the fabric is disconnected: %s has no path to %.80q: add a link between them", who, c.Switches[parts[largest][0]].Name)
	}
}
