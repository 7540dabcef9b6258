package store

import (
	"errors"
	"fmt"
	"testing"

	"weft/internal/model"
	"weft/repo/internal/state"
)

func TestWhatSharesAWrite(t *testing.T) {
	t.Parallel()
	type edits = []state.Edit
	bind := func(port string) edits {
		return edits{state.PutBinding(model.PortName("a/b/"+port), model.Binding{Host: "h", HostID: 1})}
	}
	tenant := edits{state.PutTenant(model.Tenant{Name: "a"})}
	large := edits{{Key: state.Key{Kind: "later", Name: "large"}, Value: make([]byte, maxGroupBytes)}}
	var many edits
	for i := range MaxEdits {
		many = append(many, state.Delete(state.KindToken, fmt.Sprint(i)))
	}
	for _, tt := range []struct {
		name    string
		updates []edits // nil for a refusal
		shared  int
	}{
		{"different records, and refusals", []edits{nil, bind("p"), nil, bind("q")}, 4},
		{"a record only once", []edits{bind("p"), bind("q"), bind("p"), bind("r")}, 2},
		{"nothing after configuration", []edits{bind("p"), tenant, nil}, 2},
		{"a large write alone", []edits{large, bind("p")}, 1},
		{"a large write not last", []edits{bind("p"), large}, 1},
		{"no more edits than a write holds", []edits{bind("p"), many}, 1},
	} {
		base := &state.State{Revision: 7}
		var waiting []*update
		for _, e := range tt.updates {
			waiting = append(waiting, &update{ctx: t.Context(), decide: func(s *state.State) (edits, error) {
				if s.Revision != 7 {
					t.Errorf("%s: an update was decided at revision %d", tt.name, s.Revision)
				}
				if e == nil {
					return tenant, errors.New("refused")
				}
				return e, nil
			}})
		}
		if g, rest := gather(base, waiting); len(g.updates) != tt.shared || len(rest) != len(waiting)-tt.shared {
			t.Errorf("%s: %d updates share a write and %d wait, want %d of %d to share", tt.name, len(g.updates), len(rest), tt.shared, len(waiting))
		}
		if base.BoundCount("h") != 0 {
			t.Errorf("%s: the base has changed", tt.name)
		}
	}
}
