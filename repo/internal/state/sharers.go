package state

import (
	"iter"
	"strings"

	"weft/internal/model"
)

// Sharers yields the ports that have an address among their allowed ones.
func (s *State) Sharers(claim Claim) iter.Seq[model.PortName] {
	return func(yield func(model.PortName) bool) {
		s.claims.shares.Ascend(claim, func(key Claim, name model.PortName) bool {
			return strings.HasPrefix(string(key), string(claim)) && yield(name)
		})
	}
}
