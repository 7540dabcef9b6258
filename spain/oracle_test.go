package spain

import (
	"math"
	"math/bits"
	"slices"

	"weft/fabric"
)

// What is here is slow and obvious, and shares nothing with the planner.

func hasLoop(links []fabric.Link) bool {
	parent := map[string]string{}
	root := func(name string) string {
		for parent[name] != "" {
			name = parent[name]
		}
		return name
	}
	for _, l := range links {
		a, b := root(l.A.Node), root(l.B.Node)
		if a == b {
			return true
		}
		parent[a] = b
	}
	return false
}

// minCut tries every way to part two switches. By Menger's theorem, it is the most edge-disjoint paths.
func minCut(t fabric.Topology, from, to string) int {
	bit := map[string]int{}
	for i, s := range t.Switches {
		bit[s.Name] = 1 << i
	}
	var ends []int
	for _, l := range t.Links {
		ends = append(ends, bit[l.A.Node]|bit[l.B.Node])
	}
	least, inside, outside := math.MaxInt, bit[from], bit[to]
	for side := range 1 << len(t.Switches) {
		if side&inside != 0 && side&outside == 0 {
			cut := 0
			for _, both := range ends {
				cut += bits.OnesCount(uint(side&both)) % 2
			}
			least = min(least, cut)
		}
	}
	return least
}

// A linkSet has a bit for each link of a small topology.
type linkSet uint

func simplePaths(t fabric.Topology, visited []string, to string, used linkSet) (paths []linkSet) {
	at := visited[len(visited)-1]
	if at == to {
		return []linkSet{used}
	}
	for i, l := range t.Links {
		if l.B.Node == at {
			l.A, l.B = l.B, l.A
		}
		if l.A.Node == at && !slices.Contains(visited, l.B.Node) {
			paths = append(paths, simplePaths(t, append(slices.Clip(visited), l.B.Node), to, used|1<<i)...)
		}
	}
	return paths
}

// shortestDisjoint returns every choice of so many disjoint paths that has the fewest hops.
func shortestDisjoint(paths []linkSet, count int) (choices [][]linkSet, hops int) {
	hops = math.MaxInt
	var search func(rest, chosen []linkSet, used linkSet)
	search = func(rest, chosen []linkSet, used linkSet) {
		if n := bits.OnesCount(uint(used)); len(chosen) == count {
			if n < hops {
				choices, hops = nil, n
			}
			if n == hops {
				choices = append(choices, chosen)
			}
			return
		}
		for i, p := range rest {
			if p&used == 0 {
				search(rest[i+1:], append(slices.Clip(chosen), p), used|p)
			}
		}
	}
	search(paths, nil, 0)
	return choices, hops
}

// fewestVLANs tries every choice of paths for each pair, and every VLAN for each path.
func fewestVLANs(t fabric.Topology, pairs [][][]linkSet) int {
	loops := make([]bool, 1<<len(t.Links))
	for set := range loops {
		var links []fabric.Link
		for i, l := range t.Links {
			if set>>i&1 != 0 {
				links = append(links, l)
			}
		}
		loops[set] = hasLoop(links)
	}
	var fits func(vlans, paths []linkSet, pairs [][][]linkSet) bool
	fits = func(vlans, paths []linkSet, pairs [][][]linkSet) bool {
		if len(paths) == 0 {
			return len(pairs) == 0 || slices.ContainsFunc(pairs[0], func(choice []linkSet) bool { return fits(vlans, choice, pairs[1:]) })
		}
		if slices.ContainsFunc(vlans, func(v linkSet) bool { return v&paths[0] == paths[0] }) {
			return fits(vlans, paths[1:], pairs)
		}
		for i, v := range vlans {
			if !loops[v|paths[0]] && !slices.Contains(vlans[:i], v) {
				vlans[i] |= paths[0]
				if fits(vlans, paths[1:], pairs) {
					return true
				}
				vlans[i] = v
			}
		}
		return false
	}
	for count := 1; ; count++ {
		if fits(make([]linkSet, count), nil, pairs) {
			return count
		}
	}
}
