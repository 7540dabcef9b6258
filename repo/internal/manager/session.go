package manager

import (
	"context"
	"errors"
	"slices"
	"time"

	"weft/internal/rpc"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/registry"
)

// Why a session ends, besides [ErrDeposed].
var (
	ErrDeleted  = errors.New("the switch was deleted")
	ErrReplaced = errors.New("the switch has opened another stream: check that only one daemon runs with its credentials")
)

// A Report is one message of a switch. Its view has passed [registry.CheckView].
type Report struct {
	View    protocol.View
	Version string
	Obeyed  uint64
}

// An attendee is a switch that has reported. Its last report outlasts its stream,
// since its kernel goes on forwarding, and its neighbours tell if it doesn't.
type attendee struct {
	Report
	session *Session // nil while it is offline
}

func (a *attendee) dismiss(why error) {
	if a.session != nil {
		a.session.end(why)
	}
}

// A Session is one stream of a switch.
type Session struct {
	manager *Manager
	name    string
	ctx     context.Context
	end     context.CancelCauseFunc
	due     signal

	// The manager's lock guards this.
	latest *briefing
}

// Attend begins a session with a switch's first report. The caller must close it.
func (m *Manager) Attend(first Report) *Session {
	s := &Session{manager: m, name: first.View.Name, due: newSignal()}
	s.ctx, s.end = context.WithCancelCause(m.term)
	m.mu.Lock()
	defer m.mu.Unlock()
	if old := m.switches[s.name]; old != nil {
		old.dismiss(ErrReplaced)
	}
	if m.firstReport.IsZero() {
		m.firstReport = time.Now()
	}
	m.switches[s.name] = &attendee{Report: first, session: s}
	delete(m.awaited, s.name)
	m.trees.Confirm(s.name, first.Obeyed)
	m.dispatchDue.raise()
	m.recordDue.raise()
	return s
}

// Report takes in a further report, which must have the first one's name.
func (s *Session) Report(r Report) {
	m := s.manager
	m.mu.Lock()
	defer m.mu.Unlock()
	a := m.switches[s.name]
	if a == nil || a.session != s {
		return
	}
	if a.View.Place != r.View.Place || !slices.Equal(a.View.Ports, r.View.Ports) {
		m.dispatchDue.raise()
		m.recordDue.raise()
	}
	a.Report = r
	m.trees.Confirm(s.name, r.Obeyed)
}

// Next waits until the switch's orders have changed. A slow switch gets only the latest.
func (s *Session) Next(ctx context.Context) (*rpc.AttendResponse, error) {
	select {
	case <-s.due:
	case <-s.ctx.Done():
		return nil, context.Cause(s.ctx)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	s.manager.mu.Lock()
	latest := s.latest
	s.manager.mu.Unlock()
	return latest.message(), nil
}

// Close marks the switch as offline, unless it has another session by now.
func (s *Session) Close() {
	s.end(nil)
	s.manager.mu.Lock()
	defer s.manager.mu.Unlock()
	if a := s.manager.switches[s.name]; a != nil && a.session == s {
		a.session = nil
	}
}

// views returns the last report of each switch, or only of those that are online.
func (m *Manager) views(online bool) registry.Views {
	m.mu.Lock()
	defer m.mu.Unlock()
	views := make(registry.Views, len(m.switches))
	for name, a := range m.switches {
		if a.session != nil || !online {
			views[name] = a.View
		}
	}
	return views
}

// List returns the status of each switch that has joined, and why the reports make no tree, if they don't.
func (m *Manager) List() (switches []*rpc.SwitchStatus, misfit error) {
	current := m.store.State()
	recorded := recordOf(current).Views()
	m.mu.Lock()
	defer m.mu.Unlock()
	for r := range current.Switches() {
		status := &rpc.SwitchStatus{Name: r.GetName()}
		view, known := recorded[r.GetName()]
		if status.Recorded = known; !known {
			view = protocol.View{Name: r.GetName(), Place: protocol.Place{Level: protocol.Unplaced}}
		}
		if a := m.switches[r.GetName()]; a != nil {
			view, status.Online, status.Version = a.View, a.session != nil, a.Version
		}
		status.View = rpc.FromSwitchView(view)
		switches = append(switches, status)
	}
	return switches, m.misfit
}
