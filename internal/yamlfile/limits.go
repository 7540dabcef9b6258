package yamlfile

import (
	"fmt"

	"go.yaml.in/yaml/v4"
)

const (
	maxSize  = 64 << 20 // of a file, and again of what its aliases stand for
	maxDepth = 32
	// nodeSize is what a node counts beside its text, so that empty ones count too.
	nodeSize = 16
)

var errTooDeep = fmt.Errorf("nested deeper than the limit of %d levels", maxDepth)

// An extent is how large a node is with its aliases written out.
type extent struct{ size, depth int }

// A measure holds a file to the limits without expanding its aliases.
type measure struct {
	file     *file
	anchors  map[*yaml.Node]extent
	expanded int
}

func newMeasure(f *file) *measure { return &measure{file: f, anchors: map[*yaml.Node]extent{}} }

func (m *measure) withinLimits(root *yaml.Node) bool {
	_, ok := m.walk(root, 0)
	return ok
}

// walk measures a node that lies inside so many lists and mappings.
func (m *measure) walk(n *yaml.Node, inside int) (e extent, ok bool) {
	refuse := func(message string) (extent, bool) {
		m.file.fault(n.Line, n.Column, message)
		return extent{}, false
	}
	switch n.Kind {
	case yaml.AliasNode:
		// An anchor comes before its aliases, so only one that is still open is missing.
		if e, ok = m.anchors[n.Alias]; !ok {
			return refuse(fmt.Sprintf("the alias *%.80s is part of what it stands for", n.Value))
		}
		if m.expanded += e.size; m.expanded > maxSize {
			return refuse(fmt.Sprintf("the aliases expand to more than the limit of %d MiB", maxSize>>20))
		}
	case yaml.ScalarNode:
		e.size = nodeSize + len(n.Value)
	default:
		e = extent{size: nodeSize, depth: 1}
		for _, child := range n.Content {
			c, ok := m.walk(child, inside+1)
			if !ok {
				return extent{}, false
			}
			e = extent{size: e.size + c.size, depth: max(e.depth, 1+c.depth)}
		}
	}
	if inside+e.depth > maxDepth {
		return refuse(errTooDeep.Error())
	}
	if n.Anchor != "" {
		m.anchors[n] = e
	}
	return e, true
}
