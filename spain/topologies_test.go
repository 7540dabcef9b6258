package spain

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"weft/encap"
	"weft/fabric"
)

// A builder makes a topology whose edge switches are those with a MAC.
type builder struct {
	fabric.Topology
	ports map[string]int
}

func (b *builder) add(name string, edge bool) {
	s := fabric.Switch{Name: name}
	if n := len(b.Switches); edge {
		s.MAC = encap.MAC{2, 0, 0, 0, byte(n >> 8), byte(n)}
	}
	b.Switches = append(b.Switches, s)
}

func (b *builder) join(x, y string) {
	if b.ports == nil {
		b.ports = map[string]int{}
	}
	b.ports[x]++
	b.ports[y]++
	b.Links = append(b.Links, fabric.Link{A: fabric.End{Node: x, Port: fmt.Sprint(b.ports[x])}, B: fabric.End{Node: y, Port: fmt.Sprint(b.ports[y])}})
}

func leafSpine(spines, leaves int) fabric.Topology {
	var b builder
	for l := range leaves {
		b.add(fmt.Sprint("leaf", l), true)
	}
	for s := range spines {
		b.add(fmt.Sprint("spine", s), false)
		for l := range leaves {
			b.join(fmt.Sprint("leaf", l), fmt.Sprint("spine", s))
		}
	}
	return b.Topology
}

func fatTree(ports int) fabric.Topology {
	var b builder
	half := ports / 2
	for c := range half * half {
		b.add(fmt.Sprint("core", c), false)
	}
	for pod := range ports {
		for i := range half {
			agg := fmt.Sprint("agg", pod, "-", i)
			b.add(agg, false)
			b.add(fmt.Sprint("edge", pod, "-", i), true)
			for j := range half {
				b.join(fmt.Sprint("edge", pod, "-", j), agg)
				b.join(agg, fmt.Sprint("core", i*half+j))
			}
		}
	}
	return b.Topology
}

// sketch reads links such as "ab", in which switches named by capitals have no hosts.
func sketch(links ...string) fabric.Topology {
	var b builder
	for _, l := range links {
		for _, name := range l {
			if _, known := b.Switch(string(name)); !known {
				b.add(string(name), name >= 'a')
			}
		}
		b.join(l[:1], l[1:])
	}
	return b.Topology
}

// mesh returns a connected graph, with so many links more than a tree has. Some may be parallel.
func mesh(random *rand.Rand, switches, spare int) fabric.Topology {
	var b builder
	name := func(i int) string { return fmt.Sprint("s", i) }
	for i := range switches {
		if b.add(name(i), i < 2 || random.IntN(4) > 0); i > 0 {
			b.join(name(i), name(random.IntN(i)))
		}
	}
	for range spare {
		i := random.IntN(switches)
		b.join(name(i), name((i+1+random.IntN(switches-1))%switches))
	}
	return b.Topology
}

func without(t fabric.Topology, link int) fabric.Topology {
	t.Links = slices.Delete(slices.Clone(t.Links), link, link+1)
	return t
}
