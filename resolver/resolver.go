// Package resolver is the agents' client of the directory. It keeps a host's
// view of the cluster current, and on disk for when no server answers.
//
// Of a large network the view has only some ports. Lookups fetch them over
// lines to two servers, and the stream then holds them, to hear of their changes.
package resolver

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"weft/internal/client"
	"weft/internal/model"
)

// A Resolver follows the directory for one host.
type Resolver struct {
	// These may be set before Run.

	// AskPeers asks other hosts when no server answers a lookup. Calls may overlap.
	// What it returns holds until a server speaks, and a newer binding beyond that.
	AskPeers func(context.Context, []model.Query) []model.Port
	// Pushed is told of each change from the stream, with its ports. It must be quick.
	Pushed func(revision int64, ports []model.Port)
	// Capacity is how many ports that were looked up stay in the view; 8,192 by default, and at most.
	Capacity int

	client *client.Client
	cache  string
	log    *slog.Logger
	// unsent wakes the stream's sender.
	unsent chan struct{}
	lines  [2]line
	dial   func(ctx context.Context, line int) (lookupStream, error)

	saving sync.Mutex // taken before writing
	saved  News

	writing sync.Mutex // taken before mu
	journal journal

	mu        sync.Mutex
	table     *table
	negatives negatives
	state     State         // without what the table has
	changed   chan struct{} // nil, or closed when state or answered changes

	report          model.Host
	interest        []model.NetworkName
	outages         []model.Outage
	programmed      int64
	savedLeftovers  int    // how many
	asked, answered uint64 // numbers of sync requests
}

// State is what a resolver knows at one moment.
type State struct {
	// View is nil until a server or the cache has given one. It stays the
	// same pointer until it changes.
	View *model.View
	// News are the bindings in View that the directory lacks.
	News News
	// Leftovers are in View too, as far as they fit.
	Leftovers Leftovers
	// Revision is that of the directory when it last spoke, also to an earlier agent; 0 before.
	Revision int64
	// Offline says why there is no server to write to, and OfflineSince from when. It is nil while there is one.
	Offline      error
	OfflineSince time.Time
	// ReadOnly says that, although Offline, a server answers with what it knew when it lost the quorum.
	ReadOnly bool
	// Unsaved says why the view is not in the cache.
	Unsaved error
}

// New returns a resolver that starts with the view in the cache file. With an empty path, nothing is saved.
func New(c *client.Client, cache string, log *slog.Logger) *Resolver {
	r := &Resolver{
		Capacity: maxCapacity,
		client:   c,
		cache:    cache,
		log:      log,
		unsent:   make(chan struct{}, 1),
		journal:  journal{path: cache},
		table:    newTable(),
		state:    State{Offline: errors.New("no server has answered yet"), OfflineSince: time.Now()},
	}
	r.dial = r.dialLookups
	for i := range r.lines {
		r.lines[i].wake = make(chan struct{}, 1)
	}
	if cache != "" {
		r.load()
	}
	return r
}

func (r *Resolver) load() {
	t, err := loadCache(r.cache)
	if err == nil {
		r.table = t
	} else if !errors.Is(err, fs.ErrNotExist) {
		r.log.Warn("ignoring the cached directory; forwarding stays as it is until a server answers", "err", err)
	}
	if r.saved, err = loadNews(r.cache + newsSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		r.log.Warn("ignoring the saved news of moves", "err", err)
	}
	r.table.news, r.table.unsaved = r.saved, map[model.PortName]bool{}
	r.table.sift()
	r.loadLeftovers()
}

// State returns what the resolver knows, and a channel that is closed when that
// may have changed. The first call after a change makes the view.
func (r *Resolver) State() (State, <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	state := r.state
	state.View, state.News, state.Revision = r.table.show(), r.table.news, r.table.revision
	state.Leftovers = r.table.leftovers
	return state, r.watch()
}

// Report tells the servers what the host knows of itself. Call it before Run.
// Guarded prefixes beyond the limit are joined into wider ones.
func (r *Resolver) Report(self model.Host) {
	self.Guarded = self.Guarded.AtMost(model.MaxGuarded)
	r.tell(func() { r.report = self })
}

// Want lists, in order, the networks to follow even without a port bound in
// them. After a Sync, the view has those that exist.
func (r *Resolver) Want(networks []model.NetworkName) { r.tell(func() { r.interest = networks }) }

// ReportOutages tells the servers which of the host's paths have failed.
func (r *Resolver) ReportOutages(outages []model.Outage) { r.tell(func() { r.outages = outages }) }

// Programmed tells the servers which revision the host's datapath holds.
func (r *Resolver) Programmed(revision int64) { r.tell(func() { r.programmed = revision }) }

// Sync returns when the view includes every change that was acknowledged before
// the call. What it lacks then of a whole network, or of the ports to keep,
// does not exist. Calls that overlap share requests.
func (r *Resolver) Sync(ctx context.Context) error {
	adoptions := func() uint64 {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.table.adoptions
	}
	before := adoptions()
	if err := r.roundTrip(ctx); err != nil || adoptions() == before {
		return err
	}
	// The server may have answered before it knew that this host holds some port.
	return r.roundTrip(ctx)
}

func (r *Resolver) roundTrip(ctx context.Context) error {
	var request uint64
	r.tell(func() {
		r.asked++
		request = r.asked
	})
	for {
		r.mu.Lock()
		done, offline, changed := r.answered >= request, r.state.Offline, r.watch()
		r.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return errors.Join(offline, ctx.Err())
		}
	}
}

// tell changes what the stream's sender reads.
func (r *Resolver) tell(change func()) {
	r.mu.Lock()
	change()
	r.mu.Unlock()
	r.wakeSender()
}

func (r *Resolver) wakeSender() {
	select {
	case r.unsent <- struct{}{}:
	default:
	}
}

// publish changes what callers read.
func (r *Resolver) publish(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	r.announce()
}

func (r *Resolver) watch() <-chan struct{} {
	if r.changed == nil {
		r.changed = make(chan struct{})
	}
	return r.changed
}

func (r *Resolver) announce() {
	if r.changed != nil {
		close(r.changed)
		r.changed = nil
	}
}
