package protocol

import "weft/internal/model"

// Orders are all that the server tells one switch. Each replaces the last.
type Orders struct {
	// Mode is empty unless the fabric is to be discovered.
	Mode model.Mode
	// Root and Pod are handed out by the server. Position is the one that it has on
	// record, which an edge that has lost its own records proposes first.
	Root, Pod, Position uint8

	// For PortLand.
	Avoid  []Avoid
	Groups []Group
}

// Avoid names the ports upward that no longer lead to some edges.
type Avoid struct {
	// Position 0 stands for the whole pod.
	Pod, Position uint8
	Ports         []uint8
}

// A Group is a switch's part of one multicast tree.
type Group struct {
	ID uint32
	// Up has the ports toward the tree's cores, and Down those toward its members.
	Up, Down []uint8
}
