package store

import (
	"context"
	"errors"
	"fmt"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/internal/pause"
	"weft/repo/internal/state"
)

// A Dump is the store's records at one revision.
type Dump struct {
	Revision int64

	store *Store
}

// Dump takes what one member has, which needs no quorum. That is at least [Store.State].
func (s *Store) Dump(ctx context.Context) (Dump, error) {
	for least := s.State().Revision; ; {
		head, err := s.etcd.Get(ctx, headKey, clientv3.WithSerializable())
		if err != nil {
			return Dump{}, fmt.Errorf("read the store: %w", err)
		}
		// Of an external etcd, a member that lags may have answered.
		if revision := head.Header.Revision + s.offset; revision >= least {
			return Dump{Revision: revision, store: s}, nil
		}
		if !pause.For(ctx, retryDelay) {
			return Dump{}, ctx.Err()
		}
	}
}

// Records calls each for every record. It fails once the revision is compacted, so each must be quick.
func (d Dump) Records(ctx context.Context, each func(state.Edit) error) (failed error) {
	at := []clientv3.OpOption{clientv3.WithRev(d.Revision - d.store.offset), clientv3.WithSerializable()}
	if err := d.store.scan(ctx, at, func(kvs []*mvccpb.KeyValue) {
		for _, kv := range kvs {
			if key := string(kv.Key); !Own(key) && failed == nil {
				failed = each(state.Edit{Key: decodeKey(key), Value: kv.Value})
			}
		}
	}); err != nil {
		return fmt.Errorf("read the store: %w", err)
	}
	return errors.Join(failed, ctx.Err())
}
