package store_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/model"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
	"weft/repo/internal/store/storetest"
)

// A world is all that the slow and obvious store holds: it takes one step at a time.
type world struct {
	// cells[0] is configuration, and the others are not.
	cells  [6]int
	writes int
}

func cellPort(cell int) model.PortName { return model.PortName(fmt.Sprint("a/b/p", cell)) }

func worldOf(s *state.State) (w world) {
	w.cells[0] = int(s.LastVNI)
	for cell := 1; cell < len(w.cells); cell++ {
		port, _ := s.Port(cellPort(cell))
		w.cells[cell] = int(port.Binding.Generation)
	}
	for range s.Tokens() {
		w.writes++
	}
	return w
}

// A step reads a cell, by which it refuses, does nothing, or adds to another.
type step struct {
	name            string
	server          int
	reads, adds, by int
	cancelled       bool

	saw          world
	began, ended int64
	revision     int64
	err          error
}

var errRefused = errors.New("refused")

func (p *step) on(w world) (next world, err error) {
	switch (w.cells[p.reads] + p.by) % 5 {
	case 3:
		return w, errRefused
	case 4:
		return w, nil
	}
	w.cells[p.adds] += p.by
	w.writes++
	return w, nil
}

func (p *step) take(ctx context.Context, s *store.Store, clock *atomic.Int64) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p.began = clock.Add(1)
	p.revision, p.err = s.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		if p.cancelled {
			cancel()
		}
		p.saw = worldOf(current)
		next, err := p.on(p.saw)
		if next == p.saw {
			return nil, err
		}
		edit := state.PutBinding(cellPort(p.adds), model.Binding{Generation: uint64(next.cells[p.adds])})
		if p.adds == 0 {
			edit = state.PutLastVNI(current.LastVNI + encap.VNI(p.by))
		}
		return []state.Edit{edit, state.PutToken(p.name, time.Unix(0, 0))}, nil
	})
	p.ended = clock.Add(1)
}

func reset(current *state.State) ([]state.Edit, error) {
	edits := []state.Edit{state.PutLastVNI(0)}
	for cell := range len(world{}.cells) {
		edits = append(edits, state.PutPort(model.Port{Name: cellPort(cell)}), state.Delete(state.KindBinding, cellPort(cell)))
	}
	for hash := range current.Tokens() {
		edits = append(edits, state.Delete(state.KindToken, hash))
	}
	return edits, nil
}

func TestUpdatesAreLinearizable(t *testing.T) {
	t.Parallel()
	ctx, etcd := t.Context(), storetest.Etcd(t)
	servers := []*store.Store{storetest.Open(t, etcd), storetest.Open(t, etcd), storetest.Open(t, lagging(etcd))}
	cell := rapid.IntRange(0, len(world{}.cells)-1)
	rapid.Check(t, func(t *rapid.T) {
		callers := rapid.SliceOfN(rapid.SliceOfN(rapid.Custom(func(t *rapid.T) *step {
			return &step{
				server: rapid.IntRange(0, 2).Draw(t, "server"), reads: cell.Draw(t, "reads"), adds: len(world{}.cells) - 1 - cell.Draw(t, "adds"),
				by: rapid.IntRange(1, 5).Draw(t, "by"), cancelled: rapid.IntRange(0, 9).Draw(t, "cancelled") == 5,
			}
		}), 1, 3), 4, 12).Draw(t, "callers")
		if _, err := servers[0].Update(ctx, reset); err != nil {
			t.Fatal(err)
		}
		var clock atomic.Int64
		var wg sync.WaitGroup
		for i, steps := range callers {
			wg.Go(func() {
				for j, p := range steps {
					p.name = fmt.Sprint(i, ".", j)
					p.take(ctx, servers[p.server], &clock)
				}
			})
		}
		wg.Wait()

		// A server answers in order, so this settles the cancelled steps.
		var final *state.State
		for _, s := range servers {
			if _, err := s.Update(ctx, func(*state.State) ([]state.Edit, error) { return nil, nil }); err != nil {
				t.Fatal(err)
			}
			final = s.State()
		}
		replay(t, slices.Concat(callers...), final)
	})
}

// replay takes the steps one at a time, in the order that what they saw gives them.
func replay(t *rapid.T, steps []*step, final *state.State) {
	wrote := func(p *step) int {
		if _, ok := final.TokenExpiry(p.name); ok {
			return 1
		}
		return 0
	}
	steps = slices.DeleteFunc(steps, func(p *step) bool { return p.cancelled && wrote(p) == 0 })
	place := func(p *step) int { return 2*p.saw.writes + wrote(p) }
	slices.SortFunc(steps, func(a, b *step) int { return cmp.Compare(place(a), place(b)) })
	var w world
	for i, p := range steps {
		if p.saw != w {
			t.Fatalf("step %s saw %v, but the store held %v", p.name, p.saw, w)
		}
		var want error
		if w, want = p.on(w); p.cancelled {
			continue
		} else if !errors.Is(p.err, want) {
			t.Fatalf("step %s got %v, want %v", p.name, p.err, want)
		}
		for _, later := range steps[i+1:] {
			switch both := wrote(p)+wrote(later) == 2; {
			case later.cancelled || place(later) == place(p):
			case later.ended < p.began:
				t.Fatalf("step %s ended before %s began, but comes after it", later.name, p.name)
			case both && (later.revision < p.revision || later.revision == p.revision && (p.adds == 0 || p.adds == later.adds)):
				t.Fatalf("step %s wrote cell %d at revision %d, and then %s cell %d at %d", p.name, p.adds, p.revision, later.name, later.adds, later.revision)
			}
		}
	}
	if got := worldOf(final); got != w {
		t.Fatalf("the store holds %v, want %v", got, w)
	}
}
