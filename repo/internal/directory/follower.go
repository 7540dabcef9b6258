package directory

import (
	"context"
	"iter"
	"slices"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// These bound what a host that has stopped costs.
const (
	// With more stale names, it gets a snapshot instead.
	maxStale = 1 << 14
	// With more changes unconfirmed, the latest count as one.
	maxUnconfirmed = 64
)

// A Follower is one host's view. The directory's lock guards it.
type Follower struct {
	dir       *Directory
	host      model.HostName
	key       pki.Fingerprint
	dismissed func(Dismissal)
	wake      chan struct{}
	progress  chan struct{} // closed and replaced when the host owes less

	interest   []model.NetworkName
	subscribed set[model.NetworkName] // those whose changes it is told of, which need not exist
	sent       scope

	// What is yet to be sent, and the first revision of it.
	snapshot   bool
	stale      set[state.Key]
	staleSince int64
	sync       uint64
	syncDue    bool

	programmed  int64
	unconfirmed []span
}

// A span is the revisions that one change to a view covers.
type span struct{ first, last int64 }

func (f *Follower) dirty() bool { return f.snapshot || len(f.stale) > 0 }

func (f *Follower) mark(key state.Key, revision int64) {
	switch {
	case f.snapshot:
	case len(f.stale) >= maxStale:
		f.markAll(f.staleSince)
	case len(f.stale) > 0:
		f.stale[key] = true
	default:
		f.stale, f.staleSince = set[state.Key]{key: true}, revision
		f.signal()
	}
}

func (f *Follower) markAll(since int64) {
	f.snapshot, f.stale, f.staleSince = true, nil, since
	f.signal()
}

func (f *Follower) signal() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// Want replaces the networks that the host follows even without a port in them.
func (f *Follower) Want(networks []model.NetworkName) {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	f.interest = networks
	f.mark(state.Key{}, f.dir.state.Revision) // no record, but the view may differ
}

// Sync asks for a response that carries n, and all that the directory has observed.
func (f *Follower) Sync(n uint64) {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	f.sync, f.syncDue = max(f.sync, n), true
	f.signal()
}

// Next waits until there is something to send, and returns the parts of that change.
func (f *Follower) Next(ctx context.Context) (iter.Seq[*rpc.FollowResponse], error) {
	for ctx.Err() == nil {
		if c, ok := f.take(); ok {
			return c.responses, nil
		}
		select {
		case <-f.wake:
		case <-ctx.Done():
		}
	}
	return nil, context.Cause(ctx)
}

func (f *Follower) take() (c change, ok bool) {
	d := f.dir
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.followers[f.host] != f || !f.dirty() && !f.syncDue {
		return change{}, false
	}
	c = change{state: d.state, sync: f.sync, snapshot: f.snapshot, stale: f.stale, before: f.sent, after: f.sent}
	if f.dirty() {
		f.subscribe(f.wanted())
		f.sent = scopeOf(d.state, f.subscribed)
		c.after = f.sent
		f.expect(span{f.staleSince, d.state.Revision})
	}
	f.snapshot, f.stale, f.syncDue = false, nil, false
	return c, true
}

func (f *Follower) wanted() set[model.NetworkName] {
	networks := set[model.NetworkName]{}
	add := func(name model.NetworkName) {
		if networks[name] {
			return
		}
		networks[name] = true
		r, _ := f.dir.state.RouterOf(name)
		for _, routed := range r.Networks {
			networks[routed] = true
		}
	}
	for port := range f.dir.state.BoundTo(f.host) {
		add(port.Network())
	}
	for n := range f.dir.state.JoinedAt(f.host) {
		add(n.Name)
	}
	for _, name := range f.interest {
		add(name)
	}
	return networks
}

func (f *Follower) subscribe(networks set[model.NetworkName]) {
	f.dir.audience.move(f, f.subscribed, networks)
	f.dir.tenants.move(f, tenantsOf(f.subscribed), tenantsOf(networks))
	f.subscribed = networks
}

func (f *Follower) expect(s span) {
	switch n := len(f.unconfirmed); {
	case s.last <= f.programmed: // it has come back with this very revision
		f.progressed()
	case n == maxUnconfirmed:
		f.unconfirmed[n-1].last = s.last
	default:
		f.unconfirmed = append(f.unconfirmed, s)
	}
}

// Programmed records the revision that the host's datapath holds.
func (f *Follower) Programmed(revision int64) {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	if revision <= f.programmed || revision > f.dir.state.Revision {
		return
	}
	f.programmed, f.dir.confirmed[f.host] = revision, revision
	f.unconfirmed = slices.DeleteFunc(f.unconfirmed, func(s span) bool { return s.last <= revision })
	if len(f.unconfirmed) > 0 {
		f.unconfirmed[0].first = max(f.unconfirmed[0].first, revision+1)
	}
	f.progressed()
}

// owes reports whether the host has yet to program a change at or before a revision.
func (f *Follower) owes(revision int64) bool {
	return len(f.unconfirmed) > 0 && f.unconfirmed[0].first <= revision || f.dirty() && f.staleSince <= revision
}

func (f *Follower) progressed() {
	close(f.progress)
	f.progress = make(chan struct{})
}

// Close ends the view, and takes the host offline unless it has a newer one.
func (f *Follower) Close() {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	if f.dir.followers[f.host] == f {
		f.leave()
	}
}

func (f *Follower) revoked() bool {
	host, _ := f.dir.state.Host(f.host)
	return host.Key != f.key
}

func (f *Follower) checkKey() {
	if f.revoked() {
		f.dismiss(Revoked)
	}
}

func (f *Follower) dismiss(why Dismissal) {
	f.leave()
	f.dismissed(why)
}

func (f *Follower) leave() {
	f.subscribe(nil)
	delete(f.dir.followers, f.host)
	f.progressed()
}
