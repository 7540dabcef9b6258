package manager

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"weft/fabric"
	"weft/internal/rpc"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/registry"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
)

const (
	// gather lets the reports of one event share a write, and keeps this work out of the way of a repair.
	gather = 40 * time.Millisecond
	// retry is for what no report will announce: that a host is gone, or that the store takes writes again.
	retry = time.Second
)

func recordOf(current *state.State) registry.Record {
	r := registry.Record{Fabric: current.Fabric, Numbers: make(map[string]registry.Numbers, current.SwitchCount())}
	for s := range current.Switches() {
		if n := numbersOf(s); n != (registry.Numbers{}) {
			r.Numbers[s.GetName()] = n
		}
	}
	return r
}

func numbersOf(s *rpc.SwitchRecord) registry.Numbers {
	return registry.Numbers{Root: uint8(s.GetRoot()), Pod: uint8(s.GetPod()), Position: uint8(s.GetPosition())}
}

// sameRecord is quick, since states share the records that have not been written.
func sameRecord(a, b *state.State) bool {
	return a.Fabric.Equal(b.Fabric) && slices.Equal(slices.Collect(a.Switches()), slices.Collect(b.Switches()))
}

// inUse returns the switches that the cluster's hosts have heard.
func inUse(current *state.State) map[string]bool {
	used := map[string]bool{}
	for h := range current.Hosts("") {
		for _, n := range h.Neighbours {
			used[strings.ToLower(n.System)] = true
		}
	}
	return used
}

// editsFor returns the writes that make a record the store's.
func editsFor(current *state.State, next registry.Record) (edits []state.Edit) {
	for s := range current.Switches() {
		if n := next.Numbers[s.GetName()]; n != numbersOf(s) {
			edits = append(edits, state.PutSwitch(&rpc.SwitchRecord{
				Name: s.GetName(), Key: s.GetKey(), Root: uint32(n.Root), Pod: uint32(n.Pod), Position: uint32(n.Position),
			}))
		}
	}
	if !next.Fabric.Equal(current.Fabric) {
		edits = append(edits, state.PutFabric(next.Fabric))
	}
	return edits
}

// storable refuses a new tree that is too large for one write.
func storable(current *state.State, next registry.Record) error {
	if next.Fabric.Equal(current.Fabric) {
		return nil
	}
	if size := proto.Size(rpc.FromFabric(next.Fabric)); size > plan.MaxWriteBytes {
		return fmt.Errorf("the topology takes %d KiB, but the store holds %d: give the switches shorter names", size>>10, plan.MaxWriteBytes>>10)
	}
	return nil
}

// joined leaves out the reports of switches that have just been deleted.
func joined(current *state.State, views registry.Views) registry.Views {
	maps.DeleteFunc(views, func(name string, _ protocol.View) bool { return current.Switch(name) == nil })
	return views
}

// record keeps the store in step with the reports.
func (m *Manager) record() {
	var again <-chan time.Time
	for {
		select {
		case <-m.recordDue:
		case <-again:
		case <-m.term.Done():
			return
		}
		select {
		case <-time.After(gather):
		case <-m.term.Done():
			return
		}
		if again = nil; !m.write() {
			again = time.After(retry)
		}
	}
}

// write reports whether the record now has all that the switches have reported.
func (m *Manager) write() bool {
	base := m.store.State()
	next, misfit := recordOf(base).Next(joined(base, m.views(false)), inUse(base))
	if err := storable(base, next); err != nil {
		next.Fabric, misfit = base.Fabric, err
	}
	var err error
	if edits := editsFor(base, next); edits != nil {
		_, err = m.store.Update(m.term, func(current *state.State) ([]state.Edit, error) {
			if !sameRecord(base, current) || current.Manager != base.Manager {
				return nil, nil // that write brings another round
			}
			return edits, nil
		})
	}
	if err != nil && m.term.Err() == nil {
		m.log.Warn("could not record the switches' reports", "error", err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if misfit != nil && (m.misfit == nil || m.misfit.Error() != misfit.Error()) {
		m.log.Debug("the switches' reports make no tree yet", "cause", misfit)
	}
	m.misfit = misfit
	return err == nil && misfit == nil
}

// A MisfitError refuses a change that would leave no tree on record, or hosts outside it.
type MisfitError struct{ error }

func (e MisfitError) Unwrap() error { return e.error }

func protected(current *state.State, force bool) map[string]bool {
	if force {
		return nil
	}
	return inUse(current)
}

// Accept puts the cabling on record as it is now, and returns the topology before and after.
func (m *Manager) Accept(ctx context.Context, force bool) (before, after fabric.Topology, _ error) {
	_, err := m.store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		next, err := recordOf(current).Accept(joined(current, m.views(true)), protected(current, force))
		if err = cmp.Or(err, storable(current, next)); err != nil {
			return nil, MisfitError{err}
		}
		before, after = current.Fabric.Topology, next.Fabric.Topology
		return editsFor(current, next), nil
	})
	return before, after, err
}

// Retire returns the edits that delete a switch. They need no manager.
func Retire(current *state.State, name string, force bool) ([]state.Edit, error) {
	next, err := recordOf(current).Without(name, protected(current, force))
	if err != nil {
		return nil, MisfitError{err}
	}
	return append(editsFor(current, next), state.Delete(state.KindSwitch, name)), nil
}
