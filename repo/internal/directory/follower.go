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

// MaxInterest is how many networks a host may name.
const MaxInterest = 4096

// A Follower is one host's view. The directory's lock guards it.
type Follower struct {
	dir       *Directory
	host      model.HostName
	key       pki.Fingerprint
	dismissed func(Dismissal)
	wake      chan struct{}
	progress  chan struct{} // closed and replaced when the host owes less

	partial  bool // the host can look ports up
	interest set[model.NetworkName]
	homes    map[model.NetworkName]int // counts the ports that are bound to it
	held     map[model.NetworkName]set[model.PortName]
	holds    int
	digests  map[string]uint64 // of what it came with
	scope                      // as last sent

	// What is yet to be sent, and the first revision of it.
	snapshot   bool
	stale      set[state.Key]
	staleSince int64
	sync       uint64
	syncDue    bool

	programmed  int64
	unconfirmed []span

	outages *rpc.Outages // nil for none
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

// markOwn marks a port that a write has left on the host, or with -1 found there.
func (f *Follower) markOwn(name model.PortName, n int, revision int64) {
	if f.mark(state.Key{Kind: state.KindPort, Name: string(name)}, revision); f.snapshot {
		return
	}
	network := name.Network()
	count := f.homes[network] + n
	if f.homes[network] = count; count == 0 {
		delete(f.homes, network)
	}
	if count == 0 || count == n {
		f.mark(state.Key{Kind: kindWanted, Name: string(network)}, revision)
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

// AllowPartial lets large networks come in part. It must precede the first Next.
func (f *Follower) AllowPartial() {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	f.partial = true
}

// Want replaces the networks that the host follows even without a port in them.
func (f *Follower) Want(networks []model.NetworkName) {
	var interest set[model.NetworkName]
	for _, name := range networks {
		interest.add(name)
	}
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	for _, names := range []set[model.NetworkName]{f.interest, interest} {
		for name := range names {
			if f.interest[name] != interest[name] {
				f.mark(state.Key{Kind: kindWanted, Name: string(name)}, f.dir.state.Revision)
			}
		}
	}
	f.interest = interest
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
	f.rest(ctx)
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

func (f *Follower) take() (c *change, ok bool) {
	d := f.dir
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.followers[f.host] != f || !f.dirty() && !f.syncDue {
		return nil, false
	}
	c = &change{state: d.state, host: f.host, sync: f.sync, snapshot: f.snapshot, stale: f.stale}
	if f.dirty() {
		f.rescope(c)
		c.resumable = f.resumable(c.whole)
		f.expect(span{f.staleSince, d.state.Revision})
	}
	f.snapshot, f.stale, f.syncDue, f.digests = false, nil, false, nil
	return c, true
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
	f.unsubscribe()
	for _, held := range f.held {
		for name := range held {
			f.release(name)
		}
	}
	delete(f.dir.followers, f.host)
	f.progressed()
}
