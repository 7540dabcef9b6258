package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/repo/internal/state"
)

const (
	// etcd counts all the remaining keys for each page, so pages must be few.
	pageSize   = 100_000
	retryDelay = 100 * time.Millisecond
)

// An unreadable error is about what the store holds, so trying again is no use.
type unreadable struct{ error }

// Run feeds the state from etcd until ctx ends. It fails only if the store
// comes to hold something that this server cannot read.
func (s *Store) Run(ctx context.Context) error {
	for err := s.watch(ctx); ctx.Err() == nil; {
		if _, ok := errors.AsType[unreadable](err); ok {
			return err
		}
		// The history that the watch needed may have been compacted.
		s.log.Warn("loading the store again", "cause", err)
		select {
		case <-time.After(retryDelay):
		case <-ctx.Done():
		}
		if err = s.load(ctx); err == nil {
			err = s.watch(ctx)
		}
	}
	return nil
}

func (s *Store) load(ctx context.Context) error {
	head, err := s.etcd.Get(ctx, headKey)
	if err != nil {
		return fmt.Errorf("load the store: %w", err)
	}
	revision, err := headRevision(head)
	if err != nil {
		return err
	}
	next := &state.State{Revision: revision, ConfigRevision: revision}
	for from, more := prefix, true; more; {
		page, err := s.etcd.Get(ctx, from, clientv3.WithRange(clientv3.GetPrefixRangeEnd(prefix)),
			clientv3.WithRev(head.Header.Revision), clientv3.WithLimit(pageSize))
		if err != nil {
			return fmt.Errorf("load the store: %w", err)
		}
		for _, kv := range page.Kvs {
			if err := next.Apply(state.Edit{Key: decodeKey(kv.Key), Value: kv.Value}, revision); err != nil {
				return unreadable{err}
			}
			from = string(kv.Key) + "\x00"
		}
		more = page.More
	}
	s.loadedAt = head.Header.Revision
	s.publish(next, nil)
	return nil
}

// watch publishes each write since the last load, until something goes wrong.
func (s *Store) watch(ctx context.Context) error {
	// Without WithRequireLeader, a member that is cut off would just fall silent.
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	next, changed := s.State().Clone(), []state.Key{}
	for res := range s.etcd.Watch(ctx, prefix, clientv3.WithPrefix(), clientv3.WithRev(s.loadedAt+1)) {
		if err := res.Err(); err != nil {
			return err
		}
		for _, event := range res.Events {
			kv := event.Kv
			if string(kv.Key) == headKey {
				if err := checkFormat(kv.Value); err != nil {
					return err
				}
				next.Revision = kv.ModRevision
				s.publish(next, changed)
				next, changed = next.Clone(), []state.Key{}
				continue
			}
			edit := state.Edit{Key: decodeKey(kv.Key), Value: kv.Value, Delete: event.Type == clientv3.EventTypeDelete}
			if err := next.Apply(edit, kv.ModRevision); err != nil {
				return unreadable{err}
			}
			changed = append(changed, edit.Key)
		}
	}
	return errors.New("the watch ended")
}

func headRevision(head *clientv3.GetResponse) (int64, error) {
	if len(head.Kvs) == 0 {
		return 0, unreadable{fmt.Errorf("the store is damaged: it lacks the key %s", headKey)}
	}
	return head.Kvs[0].ModRevision, checkFormat(head.Kvs[0].Value)
}

func checkFormat(value []byte) error {
	switch format, _ := strconv.Atoi(string(value)); {
	case format > state.Format:
		return unreadable{fmt.Errorf("the store has format %d, newer than this weft reads (%d): upgrade weft", format, state.Format)}
	case format < 1:
		return unreadable{fmt.Errorf("the store is damaged: %.20q is not a format", value)}
	}
	return nil
}
