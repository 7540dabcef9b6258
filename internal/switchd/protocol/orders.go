package protocol

import (
	"iter"
	"math/bits"
	"slices"

	"weft/internal/model"
)

// Orders are all that the server tells one switch. Each replaces the last.
type Orders struct {
	// Mode is empty unless the fabric is to be discovered.
	Mode model.Mode
	// Root and Pod are handed out by the server. Position is the one that it has on
	// record, which an edge that has lost its own records proposes first.
	Root, Pod, Position uint8

	// For PortLand. The switch reports Serial back once the rest is in its kernel.
	Serial uint64
	Avoid  []Avoid
	Groups []Group
}

// Equal compares everything.
func (o Orders) Equal(p Orders) bool {
	return o.Mode == p.Mode && o.Root == p.Root && o.Pod == p.Pod && o.Position == p.Position &&
		o.Serial == p.Serial && slices.Equal(o.Avoid, p.Avoid) && slices.Equal(o.Groups, p.Groups)
}

// Avoid names the ports that are alive, but no longer lead to some edges.
type Avoid struct {
	// Position 0 stands for the whole pod.
	Pod, Position uint8
	Ports         PortSet
}

// A Group is a switch's part of one multicast tree.
type Group struct {
	// ID 0 is the tree of the hosts' broadcasts.
	ID uint32
	// Pod and Position are those of an edge whose frames need a tree of their own, or 0.
	Pod, Position uint8
	// From is the one port above from which frames are taken; 0 for none.
	From uint8
	// Ports get a copy, but never the one that it came by, nor any above if it came from there.
	Ports PortSet
}

// A PortSet has a bit for each port's number.
type PortSet [4]uint64

// PortSetOf returns the set of some ports.
func PortSetOf(ports ...uint8) (s PortSet) {
	for _, p := range ports {
		s.Add(p)
	}
	return s
}

// Add puts a port in.
func (s *PortSet) Add(port uint8) { s[port/64] |= 1 << (port % 64) }

// Has reports whether a port is in the set.
func (s PortSet) Has(port uint8) bool { return s[port/64]&(1<<(port%64)) != 0 }

// With returns the ports of either set.
func (s PortSet) With(t PortSet) PortSet {
	return PortSet{s[0] | t[0], s[1] | t[1], s[2] | t[2], s[3] | t[3]}
}

// Without returns the ports that are not in t.
func (s PortSet) Without(t PortSet) PortSet {
	return PortSet{s[0] &^ t[0], s[1] &^ t[1], s[2] &^ t[2], s[3] &^ t[3]}
}

// All yields the ports in order.
func (s PortSet) All() iter.Seq[uint8] {
	return func(yield func(uint8) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(uint8(64*i + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}
