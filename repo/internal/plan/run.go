package plan

import (
	"errors"
	"slices"

	"weft/internal/rpc"
	"weft/repo/internal/state"
)

var (
	// ErrStale says that another write has changed what the rest of a plan rests on.
	ErrStale = errors.New("the plan is stale")
	// ErrReserved says that a plan needs an address which a run under way is about to give out.
	ErrReserved = errors.New("an address is reserved")
)

// A Run carries a plan out a batch at a time, while others write too. A large
// plan takes long to make, and would never get through a busy cluster if any
// other write spoiled it. So each batch is compared with only what it rests on,
// and is given other addresses and VNIs if those that were drawn have been taken.
type Run struct {
	plan Plan
	size int
	// The batch is plan.Edits[start:end].
	start, end int
	// before and after the batch: the state, if nobody else had written.
	before, after *state.State
	// alone is the revision up to which nobody else has written configuration.
	alone      int64
	interfered bool
	// claims has the addresses as the plan will leave them.
	claims  *state.Claims
	redrawn bool
}

// Start takes over a plan that was made for base, to write at most size edits at a time.
func Start(base *state.State, p Plan, size int) *Run {
	r := &Run{plan: p, size: size, after: base, alone: base.Revision}
	if p.planner != nil {
		r.claims, p.planner.claims = p.planner.claims, &state.Claims{}
		p.planner.progress = progress{}
	}
	r.Wrote(base.Revision)
	return r
}

// Claims returns who will have which address. It may be shared, but not changed.
func (r *Run) Claims() *state.Claims { return r.claims }

// Written returns the edits that have been made.
func (r *Run) Written() []state.Edit { return r.plan.Edits[:r.start] }

// Done reports whether those are all.
func (r *Run) Done() bool { return r.start == len(r.plan.Edits) }

// Changes returns what the written edits have changed.
func (r *Run) Changes() []*rpc.Change {
	changes := r.plan.Changes
	if r.redrawn {
		changes = r.plan.planner.changes()
	}
	if r.Done() {
		return changes
	}
	written := map[state.Key]bool{}
	for _, e := range r.Written() {
		written[e.Key] = true
	}
	return slices.DeleteFunc(slices.Clone(changes), func(c *rpc.Change) bool {
		return !written[state.Key{Kind: state.Kind(c.GetKind()), Name: c.GetName()}]
	})
}

// Batch returns the edits to make next, in a write that follows current. It
// keeps clear of the addresses that another run has reserved, which may be nil.
func (r *Run) Batch(current *state.State, reserved *state.Claims) ([]state.Edit, error) {
	batch := r.plan.Edits[r.start:r.end]
	if r.plan.Disruptive && batch[len(batch)-1].Kind == state.KindFabric {
		for range current.Bound() {
			return nil, ErrStale
		}
	}
	if r.interfered = r.interfered || current.ConfigRevision > r.alone; !r.interfered && reserved == nil {
		return batch, nil
	}
	c := &comparison{was: r.before, now: current, will: r.after}
	if r.start == 0 && !c.sameNamed(r.plan.planner, r.size) || !c.allows(batch) || !r.renumber(current) {
		return nil, ErrStale
	}
	return batch, r.readdress(current, reserved)
}

// Wrote notes that the batch was written at a revision, and cuts the next.
func (r *Run) Wrote(revision int64) {
	r.alone, r.start = revision, r.end
	r.before, r.after = r.after, r.after.Clone()
	for bytes := 0; r.end < len(r.plan.Edits) && r.end-r.start < r.size; r.end++ {
		e := r.plan.Edits[r.end]
		if bytes += len(e.Name) + len(e.Value); bytes > MaxWriteBytes && r.end > r.start {
			break
		}
		r.foresee(e)
	}
}

func (r *Run) foresee(e state.Edit) {
	if err := r.after.Apply(e, r.before.Revision+1); err != nil {
		panic(err) // the server itself has just encoded it
	}
}

// replace changes the i-th edit, of this batch or a later one.
func (r *Run) replace(i int, e state.Edit) {
	if r.plan.Edits[i] = e; i < r.end {
		r.foresee(e)
	}
}
