// Package store keeps a cluster's state in etcd, and a copy of it in memory.
//
// Every write also touches one key, the head, and holds only if the head is
// still at the revision from which the write was decided. So writes are
// serializable, however many servers share the store.
package store

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"

	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/repo/internal/state"
)

const (
	prefix = "/weft/"
	// The head's value is the format of the records.
	headKey = prefix + "head"

	// MaxEdits is how many records one write may change.
	MaxEdits = 11_000
)

// An Observer is told of each new state, with the records that changed, before
// anyone else can see it. With nil for those, anything may have changed. It
// must not block.
type Observer func(s *state.State, changed []state.Key)

// A Store reads from memory and writes to etcd.
type Store struct {
	etcd    *clientv3.Client
	observe Observer
	log     *slog.Logger

	// turn spares this server's writers from defeating each other.
	turn chan struct{}
	// loadedAt is etcd's revision at the last load. In an etcd that others use
	// too, the head's may be compacted already.
	loadedAt int64

	mu       sync.Mutex
	state    *state.State
	advanced chan struct{} // closed when state is replaced
}

// Open loads the state, which is empty in a new store. [Store.Run] keeps it current.
func Open(ctx context.Context, etcd *clientv3.Client, observe Observer, log *slog.Logger) (*Store, error) {
	s := &Store{etcd: etcd, observe: observe, log: log, turn: make(chan struct{}, 1), advanced: make(chan struct{})}
	if _, _, err := s.commit(ctx, 0, nil); err != nil {
		return nil, err
	}
	if err := s.load(ctx); err != nil {
		return nil, err
	}
	return s, nil
}

// State returns what this server has in memory: at least its own writes.
func (s *Store) State() *state.State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

// Sync returns a state with every write that any server has acknowledged.
func (s *Store) Sync(ctx context.Context) (*state.State, error) {
	head, err := s.etcd.Get(ctx, headKey)
	if err != nil {
		return nil, fmt.Errorf("read the store: %w", err)
	}
	revision, err := headRevision(head)
	if err != nil {
		return nil, err
	}
	return s.await(ctx, revision)
}

// Update makes, all at once, the edits that decide returns for the latest state.
// If another server writes first, it calls decide again. Of several edits to a
// record, the last counts. It returns the revision of the write, or of the state
// if there was nothing to write, once [Store.State] has that revision.
func (s *Store) Update(ctx context.Context, decide func(*state.State) ([]state.Edit, error)) (int64, error) {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	for {
		current, err := s.Sync(ctx)
		if err != nil {
			return 0, err
		}
		edits, err := decide(current)
		if err != nil || len(edits) == 0 {
			return current.Revision, err
		}
		revision, won, err := s.commit(ctx, current.Revision, edits)
		if err != nil {
			return 0, err
		}
		if won {
			_, err := s.await(ctx, revision)
			return revision, err
		}
	}
}

// commit writes the edits if the head is at base, which is 0 in a new store.
func (s *Store) commit(ctx context.Context, base int64, edits []state.Edit) (revision int64, won bool, err error) {
	var ops []clientv3.Op
	written := make(map[state.Key]bool, len(edits))
	for _, e := range slices.Backward(edits) {
		switch {
		case written[e.Key]:
		case e.Delete:
			ops = append(ops, clientv3.OpDelete(encodeKey(e.Key)))
		default:
			ops = append(ops, clientv3.OpPut(encodeKey(e.Key), string(e.Value)))
		}
		written[e.Key] = true
	}
	// The head comes last, so a watch knows by it that a write is whole.
	ops = append(ops, clientv3.OpPut(headKey, strconv.Itoa(state.Format)))
	res, err := s.etcd.Txn(ctx).If(clientv3.Compare(clientv3.ModRevision(headKey), "=", base)).Then(ops...).Commit()
	if err != nil {
		return 0, false, fmt.Errorf("write to the store: %w", err)
	}
	return res.Header.Revision, res.Succeeded, nil
}

func (s *Store) await(ctx context.Context, revision int64) (*state.State, error) {
	for {
		s.mu.Lock()
		current, advanced := s.state, s.advanced
		s.mu.Unlock()
		if current.Revision >= revision {
			return current, nil
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (s *Store) publish(next *state.State, changed []state.Key) {
	s.observe(next, changed)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state = next
	close(s.advanced)
	s.advanced = make(chan struct{})
}

func encodeKey(k state.Key) string { return prefix + string(k.Kind) + "/" + k.Name }

func decodeKey(key []byte) state.Key {
	kind, name, _ := strings.Cut(string(key[len(prefix):]), "/")
	return state.Key{Kind: state.Kind(kind), Name: name}
}
