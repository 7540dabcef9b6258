package store

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"

	"weft/repo/internal/state"
)

// An update is one call of [Store.Update].
type update struct {
	ctx    context.Context
	decide func(*state.State) ([]state.Edit, error)
	// deciding is held while decide runs, which must not outlast the call.
	deciding sync.Mutex
	// synced says that memory has every write that was acknowledged before the call.
	synced bool

	answered chan struct{}
	revision int64
	err      error
	panicked string
}

// Update makes, all at once, the edits that decide returns for the latest state.
// Of several edits to a record, the last counts. It returns the revision of the
// write, or of the state if there was nothing to write, once [Store.State] has
// that revision. If ctx ends first, the edits may be made all the same.
//
// decide runs on another goroutine, perhaps several times, and must not keep
// the state. That may hold edits which are to be written with its own, at the
// same revision: none to the configuration, and none to a record that it edits.
// The state's Revision is that of the write before.
func (s *Store) Update(ctx context.Context, decide func(*state.State) ([]state.Edit, error)) (int64, error) {
	if has, _ := s.quorum.get(); !has {
		return 0, ErrNoQuorum
	}
	u := &update{ctx: ctx, decide: decide, answered: make(chan struct{})}
	s.queue.add(u)
	select {
	case <-u.answered:
		if u.panicked != "" {
			panic(u.panicked)
		}
		return u.revision, u.err
	case <-ctx.Done():
		u.deciding.Lock()
		defer u.deciding.Unlock()
		return 0, ctx.Err()
	}
}

// run returns the update's edits, and keeps its refusal. A panic is its caller's, not the server's.
func (u *update) run(s *state.State) (edits []state.Edit) {
	u.deciding.Lock()
	defer u.deciding.Unlock()
	defer func() {
		if p := recover(); p != nil {
			u.panicked = fmt.Sprintf("%v\n%s", p, debug.Stack())
		}
	}()
	if u.err = u.ctx.Err(); u.err == nil {
		edits, u.err = u.decide(s)
	}
	if u.err != nil {
		return nil
	}
	return edits
}

func (u *update) answer(revision int64) {
	u.revision = revision
	close(u.answered)
}

func failAll(updates []*update, err error) {
	for _, u := range updates {
		u.err = err
		u.answer(0)
	}
}

// A queue holds the updates that the writer has yet to see.
type queue struct {
	mu      sync.Mutex
	updates []*update
	filled  chan struct{}
}

func (q *queue) add(u *update) {
	q.mu.Lock()
	q.updates = append(q.updates, u)
	q.mu.Unlock()
	select {
	case q.filled <- struct{}{}:
	default:
	}
}

func (q *queue) take() (updates []*update) {
	q.mu.Lock()
	defer q.mu.Unlock()
	updates, q.updates = q.updates, nil
	return updates
}

// write answers updates, in the order of their coming, until ctx ends.
func (s *Store) write(ctx context.Context) {
	var waiting []*update
	for ctx.Err() == nil {
		if waiting = append(waiting, s.queue.take()...); len(waiting) > 0 {
			waiting = s.round(ctx, waiting)
			continue
		}
		s.leaveLine(ctx)
		select {
		case <-s.queue.filled:
		case <-ctx.Done():
		}
	}
	failAll(append(waiting, s.queue.take()...), ctx.Err())
}

// round tries one write, and returns the updates that still wait.
func (s *Store) round(ctx context.Context, waiting []*update) []*update {
	ctx, done := s.quorum.during(ctx)
	defer done()
	if s.awaitTurn(ctx); ctx.Err() != nil {
		failAll(waiting, cause(ctx))
		return nil
	}
	g, rest := gather(s.State(), append(waiting, s.queue.take()...))
	if len(g.updates) == 0 {
		return rest
	}
	revision, err := s.settle(ctx, g)
	switch {
	case err != nil:
		failAll(g.updates, err)
	case revision == 0:
		rest = slices.Concat(g.updates, rest)
		for _, u := range rest {
			u.synced = true
		}
	default:
		for _, u := range g.updates {
			u.answer(revision)
		}
	}
	return rest
}

// settle returns the revision at which a group's decisions hold. If they were
// made from an old state it returns 0, once memory has the latest.
func (s *Store) settle(ctx context.Context, g *group) (int64, error) {
	if len(g.edits) > 0 {
		return s.commit(ctx, g.base.Revision, g.edits)
	}
	latest, err := s.Sync(ctx)
	if err != nil || latest.Revision != g.base.Revision {
		return 0, err
	}
	return latest.Revision, nil
}
