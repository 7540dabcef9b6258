package spain

import "slices"

// A forest is a set of links without a loop: what a VLAN may be. Each of its
// trees hangs from a root, so that finding a path takes one step a hop.
type forest struct {
	g     *graph
	links []link
	nodes []treeNode
}

type treeNode struct {
	root  node
	up    link // towards the root; -1 there
	depth int16
	size  int16 // of the tree, at its root
}

func newForest(g *graph) *forest {
	f := &forest{g: g, nodes: make([]treeNode, len(g.names))}
	for n := range f.nodes {
		f.nodes[n] = treeNode{root: node(n), up: -1, size: 1}
	}
	return f
}

func (f *forest) clone() *forest {
	return &forest{g: f.g, links: slices.Clone(f.links), nodes: slices.Clone(f.nodes)}
}

func (f *forest) has(l link) bool {
	ends := f.g.ends[l]
	return f.nodes[ends[0]].up == l || f.nodes[ends[1]].up == l
}

func (f *forest) joins(a, b node) bool { return f.nodes[a].root == f.nodes[b].root }

func (f *forest) spans() bool { return len(f.links) == len(f.nodes)-1 }

// add reports whether the forest has the link afterwards: not if it would close a loop.
func (f *forest) add(l link) bool {
	a, b := f.g.ends[l][0], f.g.ends[l][1]
	if f.joins(a, b) {
		return f.has(l)
	}
	if f.nodes[f.nodes[a].root].size < f.nodes[f.nodes[b].root].size {
		a, b = b, a
	}
	f.nodes[f.nodes[a].root].size += f.nodes[f.nodes[b].root].size
	f.hang(b, l, a)
	f.links = append(f.links, l)
	return true
}

// hang puts n, and all of its tree that is not yet moved, below parent.
func (f *forest) hang(n node, by link, parent node) {
	old := f.nodes[n]
	f.nodes[n] = treeNode{root: f.nodes[parent].root, up: by, depth: f.nodes[parent].depth + 1}
	for _, l := range f.g.links[n] {
		next := f.g.across(l, n)
		if f.nodes[next].root == old.root && (l == old.up || l == f.nodes[next].up) {
			f.hang(next, l, n)
		}
	}
}

func (f *forest) addAll(links []link) bool {
	return !slices.ContainsFunc(links, func(l link) bool { return !f.add(l) })
}

// lacks returns how many links of a path are new to the forest, and whether it
// can take them without a loop: only if the path never returns to a tree.
func (f *forest) lacks(from node, p path) (missing int, fits bool) {
	visited := append(make([]node, 0, 16), f.nodes[from].root)
	for _, l := range p {
		from = f.g.across(l, from)
		if f.has(l) {
			continue
		}
		if slices.Contains(visited, f.nodes[from].root) {
			return 0, false
		}
		visited = append(visited, f.nodes[from].root)
	}
	return len(visited) - 1, true
}

// appendPath appends the path between two switches that the forest joins.
func (f *forest) appendPath(p path, from, to node) path {
	down := make([]link, 0, 16)
	for from != to {
		if a, b := f.nodes[from], f.nodes[to]; a.depth >= b.depth {
			p, from = append(p, a.up), f.g.across(a.up, from)
		} else {
			down, to = append(down, b.up), f.g.across(b.up, to)
		}
	}
	slices.Reverse(down)
	return append(p, down...)
}

// span makes the forest reach every switch, nearest to its first link first.
func (f *forest) span() {
	var start node
	if len(f.links) > 0 {
		start = f.g.ends[f.links[0]][0]
	}
	seen := make([]bool, len(f.nodes))
	seen[start] = true
	for queue := []node{start}; len(queue) > 0; queue = queue[1:] {
		for _, l := range f.g.links[queue[0]] {
			if next := f.g.across(l, queue[0]); f.add(l) && !seen[next] {
				seen[next], queue = true, append(queue, next)
			}
		}
	}
}
