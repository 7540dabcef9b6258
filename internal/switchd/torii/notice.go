package torii

import (
	"encoding/binary"
	"fmt"

	"weft/internal/switchd/protocol"
)

// A notice is all that a switch has to tell one neighbour. Each replaces the last.
type notice struct {
	// downward says that it is from a parent.
	downward bool
	// asks says that its sender has heard none, and wants one at once.
	asks bool
	// held has the prefixes that a parent gives its child, and live those of them whose root it can reach.
	held, live prefixSet
	census
}

// A census has the pods, and the positions in one's own pod, that a broadcast is to reach.
// Downward it has what lies below the sender's roots, and upward all that the edges
// below have been told. So a switch knows of those to which it has no link itself.
// Positions count behind dead links too: failures can split a pod, whose parts then hear nothing of each other.
type census struct {
	pods, positions protocol.PortSet
}

func (c census) with(d census) census {
	return census{c.pods.With(d.pods), c.positions.With(d.positions)}
}

// wireNotice is a notice as a message has it, big-endian.
type wireNotice struct {
	Flags           uint8
	Held, Live      prefixSet
	Pods, Positions protocol.PortSet
}

const (
	flagDownward = 1 << iota
	flagAsks
)

func (n notice) encode() []byte {
	w := wireNotice{Held: n.held, Live: n.live, Pods: n.pods, Positions: n.positions}
	if n.downward {
		w.Flags |= flagDownward
	}
	if n.asks {
		w.Flags |= flagAsks
	}
	body, _ := binary.Append(nil, binary.BigEndian, &w) // it has a fixed size
	return body
}

// decode ignores flags and further bytes that a later release may add.
func decode(body []byte) (notice, error) {
	var w wireNotice
	if _, err := binary.Decode(body, binary.BigEndian, &w); err != nil {
		return notice{}, fmt.Errorf("a notice of %d bytes: %w", len(body), err)
	}
	if w.Live&^w.Held != 0 || w.Pods.Has(0) || w.Positions.Has(0) {
		return notice{}, fmt.Errorf("a notice names a root that it does not give, or the number 0: %x", body)
	}
	return notice{w.Flags&flagDownward != 0, w.Flags&flagAsks != 0, w.Held, w.Live, census{w.Pods, w.Positions}}, nil
}
