// Package manager is the fabric manager: the part of a server that switches
// report to, and that gives them their orders. One server has the office at a time.
//
// A report takes two ways. The quick one, in dispatch.go, is all in memory, and
// repairs failures. The slow one, in record.go, writes numbers and links to the
// store. Numbers are handed out only from there, so that two servers which both
// think that they have the office can't give one twice.
package manager

import (
	"context"
	"errors"
	"log/slog"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"weft/internal/model"
	"weft/internal/switchd/portland"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

// ErrDeposed ends a manager whose server has lost the office, or the quorum.
var ErrDeposed = errors.New("the server is no longer the fabric manager")

// An Office gives a server its manager, for as long as the store names that server.
type Office struct {
	Server model.ServerName
	Store  *store.Store
	Log    *slog.Logger

	mu      sync.Mutex
	manager *Manager
	chart   atomic.Pointer[chart]
}

// Manager returns nil unless this server has the office. One that it starts ends with running.
func (o *Office) Manager(running context.Context) *Manager {
	o.mu.Lock()
	defer o.mu.Unlock()
	if quorum, _ := o.Store.Quorum(); !quorum || o.Store.State().Manager != o.Server {
		return nil
	}
	if o.manager == nil || o.manager.term.Err() != nil {
		o.manager = o.start(running)
	}
	return o.manager
}

// A Manager holds the soft state of one term of office.
type Manager struct {
	store *store.Store
	log   *slog.Logger
	term  context.Context
	began time.Time
	// dispatchDue and recordDue wake the two loops.
	dispatchDue, recordDue signal

	mu       sync.Mutex
	seen     *state.State // the last that brought news
	switches map[string]*attendee
	trees    portland.Manager
	// awaited has the switches on record that have yet to report to this manager.
	awaited     map[string]bool
	firstReport time.Time
	misfit      error
}

func (o *Office) start(running context.Context) *Manager {
	term, end := context.WithCancelCause(running)
	m := &Manager{
		store: o.Store, log: o.Log, term: term, began: time.Now(), dispatchDue: newSignal(), recordDue: newSignal(),
		seen: o.Store.State(), switches: map[string]*attendee{}, awaited: map[string]bool{},
	}
	m.trees.Serial = uint64(m.began.UnixNano())
	if f := m.seen.Fabric; f.Discover {
		for _, s := range f.Topology.Switches {
			m.awaited[s.Name] = true
		}
	}
	go m.dispatch()
	go m.record()
	go func() { end(m.watch(o.Server)) }()
	o.Log.Info("this server is the fabric manager")
	return m
}

// watch passes on the writes that concern the switches, until the term is over.
func (m *Manager) watch(self model.ServerName) error {
	for {
		current, advanced := m.store.Watch()
		quorum, changed := m.store.Quorum()
		if !quorum || current.Manager != self {
			m.log.Info("this server is no longer the fabric manager", "quorum", quorum)
			return ErrDeposed
		}
		m.observe(current)
		select {
		case <-advanced:
		case <-changed:
		case <-m.term.Done():
			return nil
		}
	}
}

func (m *Manager) observe(current *state.State) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if sameRecord(m.seen, current) && reflect.DeepEqual(m.seen.Servers(), current.Servers()) {
		return
	}
	m.seen = current
	for name, a := range m.switches {
		if current.Switch(name) == nil && m.store.State().Switch(name) == nil {
			a.dismiss(ErrDeleted)
			delete(m.switches, name)
		}
	}
	m.dispatchDue.raise()
	m.recordDue.raise()
}

// WithTrees lets use work on PortLand's manager. It returns whether that has news for the switches.
func (m *Manager) WithTrees(use func(now time.Duration, trees *portland.Manager) (news bool)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if use(time.Since(m.began), &m.trees) {
		m.dispatchDue.raise()
	}
}

// A signal wakes one goroutine, however often it is raised meanwhile.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
