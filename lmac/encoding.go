package lmac

import (
	"encoding/binary"
	"errors"
	"strings"

	"weft/fabric"
)

// An encoded tree is its format and its count of levels, in two bytes. Then each
// switch, in the topology's order, has two bytes for its root's number, one each
// for pod and position, and for each port its number and whether it spans.
const format = "lmac\x01"

// Encode returns the tree's numbers, which mean something only together with its topology.
func (t *Tree) Encode() string {
	b := binary.BigEndian.AppendUint16([]byte(format), uint16(len(t.levels)))
	for _, s := range t.Switches {
		b = append(binary.BigEndian.AppendUint16(b, uint16(s.Root)), s.Pod, s.Position)
		for _, p := range s.Ports {
			if b = append(b, p.Number, 0); p.Spanning {
				b[len(b)-1] = 1
			}
		}
	}
	return string(b)
}

// EncodedLevels returns [Tree.Levels] of an encoded tree, at no cost; 0 if data is none.
func EncodedLevels(data string) int {
	body, ok := strings.CutPrefix(data, format)
	if !ok || len(body) < 2 {
		return 0
	}
	return int(body[0])<<8 | int(body[1])
}

var errMismatch = errors.New("the plan is damaged, or for another topology")

// Decode undoes [Tree.Encode].
func Decode(topology fabric.Topology, data string) (*Tree, error) {
	t, err := arrange(topology)
	if err != nil {
		return nil, err
	}
	if !strings.HasPrefix(data, format) {
		return nil, errors.New("the plan is missing, or in a format that this release does not know")
	}
	if EncodedLevels(data) != len(t.levels) {
		return nil, errMismatch
	}
	b := []byte(data[len(format)+2:])
	for _, s := range t.Switches {
		if len(b) < 4+2*len(s.Ports) {
			return nil, errMismatch
		}
		s.Root, s.Pod, s.Position, b = int(binary.BigEndian.Uint16(b)), b[2], b[3], b[4:]
		for _, p := range s.Ports {
			if p.Number, p.Spanning, b = b[0], b[1] != 0, b[2:]; p.Number == 0 || s.numbered[p.Number] != nil {
				return nil, errMismatch
			}
			s.numbered[p.Number] = p
		}
	}
	if len(b) > 0 || !t.sound() {
		return nil, errMismatch
	}
	return t, nil
}

// sound reports whether the roots and the edges, and only they, have numbers of
// their own, and whether the spanning links close no loop.
func (t *Tree) sound() bool {
	roots, edges, parts := map[int]bool{}, map[PMAC]bool{}, newPartition(len(t.Switches))
	for _, s := range t.Switches {
		isRoot, isEdge, own := len(s.up) == 0, s.Level == 0, Place{Edge: s}.PMAC()
		if isRoot != (s.Root != 0) || isRoot && roots[s.Root] || isEdge != (s.Pod != 0) || isEdge != (s.Position != 0) || isEdge && edges[own] {
			return false
		}
		roots[s.Root], edges[own] = true, true
		for _, p := range s.Ports {
			if p.Spanning && (p.Far == nil || !p.Far.Spanning || s.index < p.Far.Switch.index && !parts.join(s, p.Far.Switch)) {
				return false
			}
		}
	}
	return true
}
