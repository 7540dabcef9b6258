// Package store keeps a cluster's state in etcd, and a copy of it in memory.
//
// Every write also touches one key, the head, and holds only if the head is
// still at the revision from which the write was decided. So writes are
// serializable, however many servers share the store. The updates that wait on
// one server share a write.
package store

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"strings"
	"sync"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"weft/repo/internal/state"
)

const (
	prefix = "/weft/"
	// The head's value is the format of the records.
	headKey = prefix + "head"
	// The writer's value tells the latest write from all others.
	writerKey = prefix + "writer"
	// Each server that waits for its turn has a key under this.
	linePrefix = prefix + "waiting/"

	// MaxEdits is how many records one write may change.
	MaxEdits = 11_000
)

// Own reports whether a key in etcd is the store's own, and no record.
func Own(key string) bool {
	return key == headKey || key == writerKey || strings.HasPrefix(key, linePrefix)
}

// An Observer is told of each new state, with the records that changed, before
// anyone else can see it. With nil for those, anything may have changed. It
// must not block.
type Observer func(s *state.State, changed []state.Key)

// A Store reads from memory and writes to etcd.
type Store struct {
	etcd    *clientv3.Client
	observe Observer
	log     *slog.Logger
	id      string // of this run of this server
	writes  uint64 // how many it has sent
	offset  int64  // from etcd's revisions to the state's: see [state.Restore]
	quorum  quorum
	queue   queue

	mu       sync.Mutex
	copy     replica
	advanced chan struct{} // closed when copy is replaced
}

// A replica is what this server has seen of etcd.
type replica struct {
	state *state.State
	// seen is etcd's own revision. In an etcd that others use too, the head's
	// may be compacted already.
	seen int64
	// loaded is the head's revision at the last load. No later write went unseen.
	loaded int64
	// mark is the writer's value in this server's latest write, and marked that write's revision.
	mark   string
	marked int64
	line   line
}

// Open loads the state, which is empty in a new store. Without a quorum, it is
// what etcd's member has. [Store.Run] keeps it current.
func Open(ctx context.Context, etcd *clientv3.Client, observe Observer, log *slog.Logger) (*Store, error) {
	s := &Store{etcd: etcd, observe: observe, log: log, id: rand.Text(), advanced: make(chan struct{})}
	s.queue.filled = make(chan struct{}, 1)
	var local []clientv3.OpOption
	if !s.checkQuorum(ctx) {
		local = append(local, clientv3.WithSerializable())
	}
	if err := s.create(ctx, local...); err != nil {
		return nil, err
	}
	if err := s.readOffset(ctx, local...); err != nil {
		return nil, err
	}
	if err := s.load(ctx, local...); err != nil {
		return nil, err
	}
	return s, nil
}

// Run feeds the state from etcd, and writes updates, until ctx ends. It fails
// only if the store comes to hold something that this server cannot read.
func (s *Store) Run(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return s.follow(ctx) })
	g.Go(func() error { s.write(ctx); return nil })
	g.Go(func() error { s.watchQuorum(ctx); return nil })
	return g.Wait()
}

// State returns what this server has in memory: at least its own writes.
func (s *Store) State() *state.State { return s.replica().state }

// Watch is [Store.State], with a channel that is closed when there may be a newer one.
func (s *Store) Watch() (_ *state.State, advanced <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.copy.state, s.advanced
}

// Sync returns a state with every write that any server has acknowledged.
func (s *Store) Sync(ctx context.Context) (*state.State, error) {
	ctx, done := s.quorum.during(ctx)
	defer done()
	var head *clientv3.GetResponse
	if err := insist(ctx, func(ctx context.Context) (err error) {
		head, err = s.etcd.Get(ctx, headKey)
		return err
	}); err != nil {
		return nil, fmt.Errorf("read the store: %w", err)
	}
	revision, err := s.headRevision(head)
	if err != nil {
		return nil, err
	}
	r, err := s.await(ctx, revision)
	return r.state, err
}

func (s *Store) replica() replica {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.copy
}

func (s *Store) await(ctx context.Context, revision int64) (replica, error) {
	return s.until(ctx, func(r replica) bool { return r.state.Revision >= revision })
}

func (s *Store) until(ctx context.Context, holds func(replica) bool) (replica, error) {
	for {
		s.mu.Lock()
		r, advanced := s.copy, s.advanced
		s.mu.Unlock()
		if holds(r) {
			return r, nil
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return replica{}, cause(ctx)
		}
	}
}

func (s *Store) publish(r replica) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.copy = r
	close(s.advanced)
	s.advanced = make(chan struct{})
}

func encodeKey(k state.Key) string { return prefix + string(k.Kind) + "/" + k.Name }

func decodeKey(key string) state.Key {
	kind, name, _ := strings.Cut(key[len(prefix):], "/")
	return state.Key{Kind: state.Kind(kind), Name: name}
}
