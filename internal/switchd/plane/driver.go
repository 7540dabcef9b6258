package plane

import (
	"github.com/cilium/ebpf"

	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// A Driver is a mode's machine, together with the eBPF that forwards by what it has learned.
type Driver interface {
	protocol.Machine
	// Object has a program named forward, and its tables; see bpf/plane.h.
	Object() (*ebpf.CollectionSpec, error)
	Addressing() Addressing
	// Settled reports whether the machine has learned enough to replace what
	// the daemon's predecessor left in the kernel.
	Settled() bool
	// Write brings the tables up to date. It follows every step, so it must
	// cost nothing while nothing changes.
	Write(*Tables) error
}

// An Heir is a driver that reads what its predecessor left in the tables, before its first step.
type Heir interface {
	Inherit(*Tables) error
}

// Addressing tells an edge what its mode's frames look like.
type Addressing struct {
	// Range holds the location addresses. Only its first byte counts.
	Range lmac.Range
	// Prefix is the first byte of the hosts' own addresses; 0 until there is one.
	Prefix byte
	// Labelled is the EtherType of untagged frames that go by their labels, and not by their MACs.
	Labelled uint16
}
