package store

import (
	"context"
	"fmt"
	"runtime"
	"slices"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"weft/repo/internal/state"
)

const (
	// etcd counts all the remaining keys for each page, so pages must be few.
	pageSize = 100_000
	// decodeSize is how many records one goroutine decodes.
	decodeSize = 1000
)

// load replaces the replica. Records are read, decoded and put in their trees all at once.
func (s *Store) load(ctx context.Context, options ...clientv3.OpOption) error {
	head, err := s.etcd.Get(ctx, headKey, options...)
	if err != nil {
		return fmt.Errorf("load the store: %w", err)
	}
	revision, err := s.headRevision(head)
	if err != nil {
		return err
	}
	r := replica{state: &state.State{}, seen: head.Header.Revision, loaded: revision}
	g, ctx := errgroup.WithContext(ctx)
	batches := make(chan chan []state.Record, 2*runtime.GOMAXPROCS(0))
	g.Go(func() error {
		defer close(batches)
		return s.scan(ctx, append(options, clientv3.WithRev(r.seen)), func(kvs []*mvccpb.KeyValue) {
			for _, kv := range kvs {
				s.note(&r, kv, false)
			}
			for part := range slices.Chunk(kvs, decodeSize) {
				batch := make(chan []state.Record, 1)
				select {
				case batches <- batch:
					g.Go(func() error { batch <- s.decode(part); return nil })
				case <-ctx.Done():
				}
			}
		})
	})
	g.Go(func() error {
		for batch := range batches {
			if err := r.state.Add(<-batch...); err != nil {
				return unreadable{err}
			}
		}
		return ctx.Err() // some may have been left out
	})
	if err := g.Wait(); err != nil {
		return fmt.Errorf("load the store: %w", err)
	}
	r.state.Revision, r.state.ConfigRevision = revision, revision
	s.observe(r.state, nil)
	s.publish(r)
	return nil
}

func (s *Store) decode(kvs []*mvccpb.KeyValue) []state.Record {
	records := make([]state.Record, 0, len(kvs))
	for _, kv := range kvs {
		if key := string(kv.Key); !Own(key) {
			records = append(records, state.Decode(state.Edit{Key: decodeKey(key), Value: kv.Value}, kv.ModRevision+s.offset))
		}
	}
	return records
}

// scan gives take all keys in order: as a stream, or before etcd 3.7 in pages.
func (s *Store) scan(ctx context.Context, options []clientv3.OpOption, take func([]*mvccpb.KeyValue)) error {
	options = append(options, clientv3.WithRange(clientv3.GetPrefixRangeEnd(prefix)))
	stream, err := s.etcd.GetStream(ctx, prefix, options...)
	if err == nil {
		for part := range stream {
			if err = part.Err(); err == nil {
				take(part.Kvs)
			}
		}
	}
	if status.Code(err) != codes.Unimplemented {
		return err
	}
	options = append(options, clientv3.WithLimit(pageSize))
	for from := prefix; ; {
		page, err := s.etcd.Get(ctx, from, options...)
		if err != nil {
			return err
		}
		if take(page.Kvs); !page.More {
			return nil
		}
		from = string(page.Kvs[len(page.Kvs)-1].Key) + "\x00"
	}
}
