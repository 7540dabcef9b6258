package sim

import (
	"fmt"

	"weft/fabric"
)

// FatTree returns the three-level tree of k-port switches, with k³/4 hosts. Names
// count from 1, as in edge1, agg1, core1 and host1. Ports do from swp1, downward ones first.
func FatTree(k int) fabric.Topology {
	var b builder
	half := k / 2
	edges, aggs, cores := b.switches("edge", k*half), b.switches("agg", k*half), b.switches("core", half*half)
	group := func(names []string, i int) []string { return names[i*half:][:half] }
	b.hosts(edges, half)
	for pod := range k {
		b.join(group(edges, pod), group(aggs, pod))
	}
	for i := range aggs {
		b.join(aggs[i:i+1], group(cores, i%half))
	}
	return b.Topology
}

// LeafSpine joins every leaf to every spine, and so many hosts to each leaf.
func LeafSpine(spines, leaves, hosts int) fabric.Topology {
	var b builder
	low, high := b.switches("leaf", leaves), b.switches("spine", spines)
	b.hosts(low, hosts)
	b.join(low, high)
	return b.Topology
}

type builder struct {
	fabric.Topology
	ports map[string]int
}

func (b *builder) switches(kind string, count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprint(kind, i+1))
		b.Switches = append(b.Switches, fabric.Switch{Name: names[i]})
	}
	return names
}

func (b *builder) nextPort(name string) fabric.End {
	if b.ports == nil {
		b.ports = map[string]int{}
	}
	b.ports[name]++
	return fabric.End{Node: name, Port: fmt.Sprint("swp", b.ports[name])}
}

func (b *builder) hosts(edges []string, each int) {
	for i := range len(edges) * each {
		b.Links = append(b.Links, fabric.Link{A: fabric.End{Node: fmt.Sprint("host", i+1)}, B: b.nextPort(edges[i/each])})
	}
}

func (b *builder) join(low, high []string) {
	for _, l := range low {
		for _, h := range high {
			b.Links = append(b.Links, fabric.Link{A: b.nextPort(l), B: b.nextPort(h)})
		}
	}
}
