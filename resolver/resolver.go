// Package resolver is the agents' client of the directory. It keeps a host's
// view of the cluster current, and on disk for when no server answers.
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
	client *client.Client
	cache  string
	log    *slog.Logger
	// unsent wakes the stream's sender.
	unsent chan struct{}

	saving sync.Mutex // taken before mu
	saved  News

	mu        sync.Mutex
	directory *model.View // without the news
	state     State
	changed   chan struct{} // closed and replaced when state or answered changes

	report          model.Host
	interest        []model.NetworkName
	programmed      int64
	asked, answered uint64 // numbers of sync requests
}

// State is what a resolver knows at one moment.
type State struct {
	// View is nil until a server or the cache has given one. It stays the
	// same pointer until it changes.
	View *model.View
	// News are the bindings in View that the directory lacks.
	News News
	// Revision is that of the directory when it last spoke; 0 before.
	Revision int64
	// Offline says why there is no server, and OfflineSince from when. It is nil while there is one.
	Offline      error
	OfflineSince time.Time
	// Unsaved says why the view is not in the cache.
	Unsaved error
}

// New returns a resolver that starts with the view in the cache file.
func New(c *client.Client, cache string, log *slog.Logger) *Resolver {
	view, err := loadCache(cache)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("ignoring the cached directory; forwarding stays as it is until a server answers", "err", err)
	}
	news, err := loadNews(cache + newsSuffix)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("ignoring the saved news of moves", "err", err)
	}
	r := &Resolver{
		client:  c,
		cache:   cache,
		log:     log,
		unsent:  make(chan struct{}, 1),
		state:   State{Offline: errors.New("no server has answered yet"), OfflineSince: time.Now()},
		changed: make(chan struct{}),
		saved:   news,
	}
	r.merge(view, news)
	return r
}

// State returns what the resolver knows, and a channel that is closed when that may have changed.
func (r *Resolver) State() (State, <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state, r.changed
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

// Programmed tells the servers which revision the host's datapath holds.
func (r *Resolver) Programmed(revision int64) { r.tell(func() { r.programmed = revision }) }

// Sync returns when the view includes every change that was acknowledged before
// the call. A view holds its networks whole, so what it lacks then does not
// exist. Calls that overlap share requests.
func (r *Resolver) Sync(ctx context.Context) error {
	var request uint64
	r.tell(func() {
		r.asked++
		request = r.asked
	})
	for {
		r.mu.Lock()
		done, offline, changed := r.answered >= request, r.state.Offline, r.changed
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

func (r *Resolver) announce() {
	close(r.changed)
	r.changed = make(chan struct{})
}
