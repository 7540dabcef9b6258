// Package less is the half of LESS (Wang and others) that lives in a switch: it
// learns the switch's addresses, follows frames' labels, and reroutes those whose
// next port is dead. Frames without labels go by Torii. It does no I/O.
package less

import (
	"slices"
	"time"

	"weft/internal/switchd/protocol"
	"weft/internal/switchd/torii"
	"weft/lmac"
)

// MostWays is how many of its addresses under one root a switch reroutes by.
const MostWays = 32

// A Machine implements [protocol.Machine] and [protocol.Forwarder].
type Machine struct {
	assigner   assigner
	unlabelled *torii.Machine

	// addresses is what [Machine.Addresses] returns, unless it is outdated.
	addresses []lmac.Held
	outdated  bool
	revision  int
}

// NewMachine returns that of a blank switch. It drives the one for frames without labels.
func NewMachine(unlabelled *torii.Machine) *Machine {
	return &Machine{assigner: assigner{neighbours: map[uint8]*neighbour{}}, unlabelled: unlabelled}
}

// Resume has the machine go on from an earlier one's addresses, for as long as
// neighbours have not spoken. It comes before the first step.
func (m *Machine) Resume(addresses []lmac.Held) { m.assigner.resume(addresses) }

// Step implements [protocol.Machine].
func (m *Machine) Step(now time.Duration, in protocol.Input) []protocol.Message {
	out, changed := m.assigner.step(now, in)
	if changed {
		m.outdated = true
		m.revision++
	}
	return append(out, m.unlabelled.Step(now, in)...)
}

// Revision grows with each step that may have changed the addresses.
func (m *Machine) Revision() int { return m.revision }

// Addresses returns those that the switch reroutes by: its own, and then the deflected ones.
func (m *Machine) Addresses() []lmac.Held {
	if m.outdated {
		var ways [protocol.MaxRoots + 1]int
		m.addresses, m.outdated = slices.DeleteFunc(m.assigner.held(), func(h lmac.Held) bool {
			ways[h.Address[0]]++
			return ways[h.Address[0]] > MostWays
		}), false
	}
	return m.addresses
}
