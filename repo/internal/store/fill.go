package store

import (
	"context"
	"errors"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"weft/repo/internal/state"
)

const (
	// filling is the head's value during a fill. No server takes it for a format.
	filling = "unfinished restore"
	// These fit the limits of an etcd as it comes.
	fillEdits, fillBytes = 100, 1 << 20
	fillWriters          = 8
)

// ErrNotEmpty refuses to fill an etcd that holds a cluster.
var ErrNotEmpty = errors.New("it holds a cluster already")

// Fill makes the records that write adds the only ones in an etcd that holds no
// cluster. write is told etcd's revision. Until [Open], Fill may be called again.
func Fill(ctx context.Context, etcd *clientv3.Client, write func(revision int64, add func(...state.Edit) error) error) error {
	head, err := etcd.Get(ctx, headKey)
	if err != nil {
		return err
	}
	var base int64
	for _, kv := range head.Kvs {
		if base = kv.ModRevision; string(kv.Value) != filling {
			return ErrNotEmpty
		}
	}
	begun, err := etcd.Txn(ctx).If(headAt(base)).Then(
		clientv3.OpDelete(prefix, clientv3.WithRange(headKey)),
		clientv3.OpDelete(headKey+"\x00", clientv3.WithRange(clientv3.GetPrefixRangeEnd(prefix))),
		clientv3.OpPut(headKey, filling),
	).Commit()
	if err != nil {
		return err
	} else if !begun.Succeeded {
		return ErrNotEmpty
	}
	commit := func(ctx context.Context, ops ...clientv3.Op) error {
		res, err := etcd.Txn(ctx).If(headAt(begun.Header.Revision)).Then(ops...).Commit()
		if err == nil && !res.Succeeded {
			return errors.New("another server is restoring into it")
		}
		return err
	}

	writers, writing := errgroup.WithContext(ctx)
	writers.SetLimit(fillWriters)
	var ops []clientv3.Op
	var bytes int
	flush := func() {
		batch := ops
		writers.Go(func() error { return commit(writing, batch...) })
		ops, bytes = nil, 0
	}
	err = write(begun.Header.Revision, func(edits ...state.Edit) error {
		for _, e := range edits {
			key := encodeKey(e.Key)
			if len(ops) == fillEdits || bytes+len(key)+len(e.Value) > fillBytes {
				flush()
			}
			if !e.Delete && !Own(key) {
				ops, bytes = append(ops, clientv3.OpPut(key, string(e.Value))), bytes+len(key)+len(e.Value)
			}
		}
		return context.Cause(writing)
	})
	flush()
	if failed := writers.Wait(); failed != nil {
		return failed
	} else if err != nil {
		return err
	}
	return commit(ctx, clientv3.OpDelete(headKey))
}

// readOffset finds what a restore has added to etcd's revisions. It never changes once there is a head.
func (s *Store) readOffset(ctx context.Context, options ...clientv3.OpOption) error {
	res, err := s.etcd.Get(ctx, encodeKey(state.Key{Kind: state.KindRestore}), options...)
	if err != nil {
		return fmt.Errorf("open the store: %w", err)
	}
	var alone state.State
	for _, kv := range res.Kvs {
		err = alone.Apply(state.Edit{Key: decodeKey(string(kv.Key)), Value: kv.Value}, 0)
	}
	s.offset = alone.Restore.Offset
	return err
}
