package spain

import "slices"

// hubTrees returns the trees that hang from the top of a layered fabric, one for
// each spine or core. Those are its natural VLANs: they hold the shortest paths,
// and between them every link. An irregular fabric has none.
func hubTrees(g *graph) (trees [][]link) {
	height := g.distances(g.edges...)
	used := make([]int, len(g.ends))
	for i := range g.names {
		hub := node(i)
		if height[hub] == 0 || slices.ContainsFunc(g.links[hub], func(l link) bool { return height[g.across(l, hub)] > height[hub] }) {
			continue
		}
		// A hub with parallel links has a tree for each of them.
		for range fewestParallel(g, hub, height) {
			tree, reached := descend(g, hub, height, used)
			if reached < 2 || 2*reached <= len(g.edges) {
				break
			}
			for _, l := range tree {
				used[l]++
			}
			trees = append(trees, tree)
		}
	}
	if len(trees) < 2 {
		return nil
	}
	return trees
}

func fewestParallel(g *graph, hub node, height []int) int {
	count := map[node]int{}
	for _, l := range g.links[hub] {
		if next := g.across(l, hub); height[next] < height[hub] {
			count[next]++
		}
	}
	fewest := len(g.links[hub])
	for _, n := range count {
		fewest = min(fewest, n)
	}
	return fewest
}

// descend returns a tree of links that lead down from hub, the least used where
// there is a choice, and the number of edge switches that it reaches.
func descend(g *graph, hub node, height, used []int) (tree []link, reached int) {
	up := map[node]link{}
	for queue := []node{hub}; len(queue) > 0; queue = queue[1:] {
		for _, l := range g.links[queue[0]] {
			next := g.across(l, queue[0])
			if height[next] >= height[queue[0]] {
				continue
			}
			if other, seen := up[next]; !seen {
				up[next], queue = l, append(queue, next)
			} else if used[l] < used[other] {
				up[next] = l
			}
		}
	}
	taken := map[node]bool{hub: true}
	for _, n := range g.edges {
		if _, ok := up[n]; ok {
			reached++
			for ; !taken[n]; n = g.across(up[n], n) {
				taken[n], tree = true, append(tree, up[n])
			}
		}
	}
	return tree, reached
}
