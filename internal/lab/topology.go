package lab

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// The limits keep a lab within the kernel's neighbour table, whose 1,024
// entries all network namespaces share.
const (
	maxSpines   = 8
	maxLeaves   = 32
	maxFatTreeK = 6
)

// A Topology says which hosts and switches there are, and how they are cabled.
// Each host has one link.
type Topology struct {
	Hosts    []string
	Switches []string
	Links    []Link
	Bridged  bool // the switches bridge, and all hosts share a subnet
}

// A Link is a cable. B is the end nearer to the top of the fabric.
type Link struct {
	A string `json:"a"`
	B string `json:"b"`
}

var (
	leafSpineSyntax = regexp.MustCompile(`^leaf-spine:(\d+)x(\d+)$`)
	fatTreeSyntax   = regexp.MustCompile(`^fat-tree:(\d+)$`)
)

// ParseTopology reads leaf-spine:SxL or fat-tree:K.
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
	return Topology{}, fmt.Errorf("%.80q is not a topology: write leaf-spine:SPINESxLEAVES or fat-tree:PORTS, as in leaf-spine:2x2", s)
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

// Flat puts all hosts on one Ethernet segment.
func Flat(hosts int) Topology {
	t := Topology{Hosts: numbered("host", hosts), Switches: numbered("switch", 1), Bridged: true}
	t.join(t.Hosts, t.Switches)
	return t
}

// BackToBack is two hosts on one cable. A switch would add its own cost to all
// that a benchmark compares.
func BackToBack() Topology {
	return Topology{Hosts: numbered("host", 2), Links: []Link{{"host1", "host2"}}, Bridged: true}
}

func (t *Topology) join(lower, upper []string) {
	for _, a := range lower {
		for _, b := range upper {
			t.Links = append(t.Links, Link{a, b})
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

// neighbours lists, for each node, the nodes that links join it to.
func neighbours(links []Link) map[string][]string {
	near := map[string][]string{}
	for _, link := range links {
		near[link.A] = append(near[link.A], link.B)
		near[link.B] = append(near[link.B], link.A)
	}
	return near
}

// nextHops returns, for each node that links join to dst, its neighbours on
// the shortest paths there.
func nextHops(links []Link, dst string) map[string][]string {
	near := neighbours(links)
	hops := map[string][]string{}
	distance := map[string]int{dst: 0}
	for queue := []string{dst}; len(queue) > 0; queue = queue[1:] {
		via := queue[0]
		for _, node := range near[via] {
			if _, seen := distance[node]; !seen {
				distance[node] = distance[via] + 1
				queue = append(queue, node)
			}
			if distance[node] == distance[via]+1 {
				hops[node] = append(hops[node], via)
			}
		}
	}
	return hops
}
