package api

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/numbering"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

// batchSize leaves room for the binding and the numbers that go with each port.
const batchSize = store.MaxEdits / (1 + numbering.MaxEditsPerPort)

// A job is a change of configuration.
type job struct {
	decide     func(*state.State) (plan.Plan, error)
	conditions conditions
	// A large job waits for any other large one on this server, which bounds their
	// memory, and the small ones keep clear of the addresses that it is about to write.
	large bool
	// report, if set, is told of each write.
	report func(*rpc.Progress)
}

func (j job) plan(current *state.State) (plan.Plan, error) {
	if err := j.conditions.check(current); err != nil {
		return plan.Plan{}, err
	}
	p, err := j.decide(current)
	if over, ok := errors.AsType[plan.OverQuota](err); ok {
		err = rpc.Refusal(connect.CodeResourceExhausted, over.Faults)
	}
	return p, err
}

// configure is [service.carryOut] for a small job without conditions.
func (s *service) configure(ctx context.Context, decide func(*state.State) (plan.Plan, error)) (*state.State, []*rpc.Change, error) {
	return s.carryOut(ctx, job{decide: decide})
}

// carryOut plans a job and writes it, and returns a state that holds the
// result. If another write gets in its way, it plans the rest anew.
func (s *service) carryOut(ctx context.Context, j job) (*state.State, []*rpc.Change, error) {
	var changes []*rpc.Change
	for alone := false; ; {
		if j.large && !alone {
			select {
			case s.planning <- struct{}{}:
				defer func() { s.reserved.Store(nil); <-s.planning }()
				alone = true
			case <-ctx.Done():
				return nil, nil, ctx.Err()
			}
		}
		base, err := s.Store.Sync(ctx)
		if err != nil {
			return nil, changes, halfway(len(changes), err)
		}
		p, err := j.plan(base)
		if err != nil {
			return nil, changes, halfway(len(changes), err)
		}
		run := plan.Start(base, p, batchSize)
		err = s.write(ctx, j, run, len(p.Edits))
		changes = append(changes, run.Changes()...)
		noteChanges(ctx, changes...)
		switch {
		case errors.Is(err, plan.ErrReserved):
			j.large = true
		case !errors.Is(err, plan.ErrStale):
			return s.Store.State(), changes, halfway(len(changes), err)
		}
		for _, e := range run.Written() {
			delete(j.conditions, e.Key)
		}
	}
}

// halfway keeps an error from saying that nothing was changed, once something was.
func halfway(changes int, err error) error {
	faults, refused := errors.AsType[model.Faults](err)
	if !refused {
		faults = rpc.FaultsOf(err)
	}
	switch {
	case changes > 0 && errors.Is(err, store.ErrNoQuorum):
		return errors.Join(err, store.ErrUncertain)
	case changes == 0 || faults == nil:
		return err
	}
	text := faults[0].Error()
	if len(faults) > 1 {
		text += fmt.Sprintf(" (and %d more faults)", len(faults)-1)
	}
	return fail(connect.CodeAborted, "%d changes are stored, but another write has come in the way of the rest; settle this, and apply again: %s", changes, text)
}

// write makes a run's edits a batch at a time, so that others can write meanwhile.
func (s *service) write(ctx context.Context, j job, run *plan.Run, total int) error {
	if j.large {
		s.reserved.Store(run.Claims())
	}
	for !run.Done() {
		revision, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
			// Later, the run itself notices a change to what it has yet to write.
			if len(run.Written()) == 0 && !j.conditions.hold(current) {
				return nil, plan.ErrStale
			}
			var reserved *state.Claims
			if !j.large {
				reserved = s.reserved.Load()
			}
			batch, err := run.Batch(current, reserved)
			if err != nil {
				return nil, err
			}
			if orphansCredentials(current, batch) {
				return nil, plan.ErrStale
			}
			edits, err := withBindings(current, batch)
			if err != nil {
				return nil, err
			}
			numbers := s.numbering(current)
			numbers.Follow(batch)
			return append(edits, numbers.Edits()...), nil
		})
		if err != nil {
			return err
		}
		if run.Wrote(revision); j.report != nil {
			j.report(progressOf("writing", len(run.Written()), total))
		}
	}
	return nil
}

// orphansCredentials reports whether a batch deletes a tenant that has some.
// They are no configuration, so a run does not notice one that is made meanwhile.
func orphansCredentials(current *state.State, batch []state.Edit) bool {
	return slices.ContainsFunc(batch, func(e state.Edit) bool {
		return e.Delete && e.Kind == state.KindTenant && credentialsOf(current, model.TenantName(e.Name)) != nil
	})
}

// withBindings has the ports that a batch deletes take their bindings along.
func withBindings(current *state.State, batch []state.Edit) ([]state.Edit, error) {
	edits := slices.Clone(batch)
	for _, e := range batch {
		if e.Delete && e.Kind == state.KindPort {
			if port, _ := current.Port(model.PortName(e.Name)); port.Binding.Bound() {
				return nil, plan.ErrStale
			}
			edits = append(edits, state.Delete(state.KindBinding, e.Name))
		}
	}
	return edits, nil
}
