package lab

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"weft/fabric"
)

// The limits keep a lab within the kernel's neighbour table, whose 1,024
// entries all network namespaces share.
const (
	maxSpines   = 8
	maxLeaves   = 32
	maxFatTreeK = 6
	maxMesh     = 32
)

// A Topology says which hosts and switches there are, and how they are cabled.
// Each host has one link.
type Topology struct {
	Hosts    []string
	Switches []string
	Links    []Link
	Bridged  bool // the switches are plain bridges, which weft does not configure
	// Described has what a file says of the switches.
	Described []fabric.Switch
}

// A Link is a cable. B is the end nearer to the top of the fabric.
type Link struct {
	A string `json:"a"`
	B string `json:"b"`
	// A switch's port has the name of the node that it leads to, unless these name it.
	PortA string `json:"a_port,omitempty"`
	PortB string `json:"b_port,omitempty"`
}

// joins reports whether the link is between two nodes, in either order.
func (l Link) joins(a, b string) bool { return l.A == a && l.B == b || l.A == b && l.B == a }

var (
	leafSpineSyntax = regexp.MustCompile(`^leaf-spine:(\d+)x(\d+)$`)
	fatTreeSyntax   = regexp.MustCompile(`^fat-tree:(\d+)$`)
	meshSyntax      = regexp.MustCompile(`^mesh:(\d+)$`)
)

// ParseTopology reads leaf-spine:SxL, fat-tree:K or mesh:N.
func ParseTopology(s string) (Topology, error) {
	number := func(digits string) int {
		n, _ := strconv.Atoi(digits) // too large a number comes back as the largest int
		return n
	}
	if m := leafSpineSyntax.FindStringSubmatch(strings.ToLower(s)); m != nil {
		spines, leaves := number(m[1]), number(m[2])
		if spines < 1 || spines > maxSpines || leaves < 1 || leaves > maxLeaves {
			return Topology{}, fmt.Errorf("topology %.80q: use 1 to %d spines and 1 to %d leaves", s, maxSpines, maxLeaves)
		}
		return LeafSpine(spines, leaves), nil
	}
	if m := fatTreeSyntax.FindStringSubmatch(strings.ToLower(s)); m != nil {
		k := number(m[1])
		if k < 2 || k > maxFatTreeK || k%2 != 0 {
			return Topology{}, fmt.Errorf("topology %.80q: use an even number of ports from 2 to %d", s, maxFatTreeK)
		}
		return FatTree(k), nil
	}
	if m := meshSyntax.FindStringSubmatch(strings.ToLower(s)); m != nil {
		n := number(m[1])
		if n < 4 || n > maxMesh {
			return Topology{}, fmt.Errorf("topology %.80q: use 4 to %d switches", s, maxMesh)
		}
		return Mesh(n), nil
	}
	return Topology{}, fmt.Errorf("%.80q is not a topology: write leaf-spine:SPINESxLEAVES, fat-tree:PORTS or mesh:SWITCHES, as in leaf-spine:2x2, or name a file", s)
}

// LeafSpine joins every leaf to every spine, and one host to each leaf.
func LeafSpine(spines, leaves int) Topology {
	leaf, spine := numbered("leaf", leaves), numbered("spine", spines)
	t := Topology{Hosts: numbered("host", leaves), Switches: slices.Concat(leaf, spine)}
	for i := range leaf {
		t.join(t.Hosts[i:i+1], leaf[i:i+1])
	}
	t.join(leaf, spine)
	return t
}

// FatTree is the three-level tree of k-port switches, with k³/4 hosts.
func FatTree(k int) Topology {
	half := k / 2
	edge, agg, core := numbered("edge", k*half), numbered("agg", k*half), numbered("core", half*half)
	t := Topology{Hosts: numbered("host", k*half*half), Switches: slices.Concat(edge, agg, core)}
	group := func(names []string, i int) []string { return names[i*half:][:half] }
	for i := range edge {
		t.join(group(t.Hosts, i), edge[i:i+1])
	}
	for pod := range k {
		t.join(group(edge, pod), group(agg, pod))
	}
	for i := range agg {
		t.join(agg[i:i+1], group(core, i%half))
	}
	return t
}

// Mesh is a ring of at least 4 switches, with a host on each, and some further
// links across it. They have no pattern, but are always the same.
func Mesh(switches int) Topology {
	t := Topology{Hosts: numbered("host", switches), Switches: numbered("switch", switches)}
	for i, name := range t.Switches {
		t.Links = append(t.Links, Link{A: t.Hosts[i], B: name}, Link{A: name, B: t.Switches[(i+1)%switches]})
	}
	random := rand.NewPCG(1, uint64(switches))
	pick := func() string { return t.Switches[random.Uint64()%uint64(switches)] }
	for chords := (switches - 1) / 2; chords > 0; {
		if a, b := pick(), pick(); a != b && len(t.between(a, b)) == 0 {
			t.Links = append(t.Links, Link{A: a, B: b})
			chords--
		}
	}
	return t
}

// Flat puts all hosts on one Ethernet segment.
func Flat(hosts int) Topology {
	t := Topology{Hosts: numbered("host", hosts), Switches: numbered("switch", 1), Bridged: true}
	t.join(t.Hosts, t.Switches)
	return t
}

// BackToBack is two hosts on one cable. A switch would add its own cost to all
// that a benchmark compares.
func BackToBack() Topology {
	return Topology{Hosts: numbered("host", 2), Links: []Link{{A: "host1", B: "host2"}}, Bridged: true}
}

func (t *Topology) join(lower, upper []string) {
	for _, a := range lower {
		for _, b := range upper {
			t.Links = append(t.Links, Link{A: a, B: b})
		}
	}
}

func numbered(prefix string, count int) []string {
	names := make([]string, count)
	for i := range names {
		names[i] = prefix + strconv.Itoa(i+1)
	}
	return names
}

func (t Topology) isHost(node string) bool { return slices.Contains(t.Hosts, node) }

// between returns the links that join two nodes.
func (t Topology) between(a, b string) []Link {
	return slices.DeleteFunc(slices.Clone(t.Links), func(l Link) bool { return !l.joins(a, b) })
}

// cable returns a link with the names of its two devices.
func (t Topology) cable(l Link) fabric.Link {
	end := func(node, port, peer string) fabric.End {
		if t.isHost(node) {
			return fabric.End{Node: node, Port: NIC}
		}
		return fabric.End{Node: node, Port: cmp.Or(port, peer)}
	}
	return fabric.Link{A: end(l.A, l.PortA, l.B), B: end(l.B, l.PortB, l.A)}
}

// access returns the switch port that each host is cabled to, in the hosts' order.
func (t Topology) access() []fabric.End {
	ends := make([]fabric.End, len(t.Hosts))
	for _, l := range t.Links {
		if i := slices.Index(t.Hosts, l.A); i >= 0 {
			ends[i] = t.cable(l).B
		}
	}
	return ends
}

// ports names a switch's devices that have cables.
func (t Topology) ports(name string) (ports []string) {
	for _, l := range t.Links {
		switch name {
		case l.A:
			ports = append(ports, t.cable(l).A.Port)
		case l.B:
			ports = append(ports, t.cable(l).B.Port)
		}
	}
	return ports
}
