package rules

import "weft/fabric"

// A graph has each switch's links, turned so that A is its own end.
type graph map[string][]fabric.Link

func graphOf(links []fabric.Link) graph {
	g := graph{}
	for _, l := range links {
		g[l.A.Node] = append(g[l.A.Node], l)
		g[l.B.Node] = append(g[l.B.Node], fabric.Link{A: l.B, B: l.A})
	}
	return g
}

// distances counts the links from each switch to the nearest of some. It lacks
// the switches that reach none.
func (g graph) distances(to ...string) map[string]int {
	distance := map[string]int{}
	for _, name := range to {
		distance[name] = 0
	}
	for queue := append([]string(nil), to...); len(queue) > 0; queue = queue[1:] {
		for _, l := range g[queue[0]] {
			if _, seen := distance[l.B.Node]; !seen {
				distance[l.B.Node] = distance[queue[0]] + 1
				queue = append(queue, l.B.Node)
			}
		}
	}
	return distance
}

// towards returns the links of a switch that begin a shortest path to any of some others.
func (g graph) towards(from string, to ...string) (links []fabric.Link) {
	distance := g.distances(to...)
	for _, l := range g[from] {
		if d, ok := distance[l.B.Node]; ok && d < distance[from] {
			links = append(links, l)
		}
	}
	return links
}

// exits returns, in a graph without loops, the port by which a switch reaches each other one.
func (g graph) exits(from string) map[string]string {
	exit := map[string]string{}
	for queue := []string{from}; len(queue) > 0; queue = queue[1:] {
		for _, l := range g[queue[0]] {
			if _, seen := exit[l.B.Node]; seen || l.B.Node == from {
				continue
			}
			if exit[l.B.Node] = exit[l.A.Node]; l.A.Node == from {
				exit[l.B.Node] = l.A.Port
			}
			queue = append(queue, l.B.Node)
		}
	}
	return exit
}
