package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/internal/pause"
	"weft/repo/internal/state"
)

// An unreadable error is about what the store holds, so trying again is no use.
type unreadable struct{ error }

// follow keeps the replica current.
func (s *Store) follow(ctx context.Context) error {
	for logged := ""; ; {
		err := s.watch(ctx)
		if errors.Is(err, rpctypes.ErrCompacted) {
			s.log.Warn("loading the store again", "cause", err)
			if err = s.load(ctx); err == nil {
				continue
			}
		}
		if _, ok := errors.AsType[unreadable](err); ok {
			return err
		}
		if !pause.For(ctx, retryDelay) {
			return nil
		}
		if err.Error() != logged {
			logged = err.Error()
			s.log.Warn("watching the store again", "cause", err)
		}
	}
}

// watch publishes each write that the replica lacks, until something goes wrong.
func (s *Store) watch(ctx context.Context) error {
	// Without WithRequireLeader, a member that is cut off would just fall silent.
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	r := s.replica()
	next, changed := r.state.Clone(), []state.Key{}
	for res := range s.etcd.Watch(ctx, prefix, clientv3.WithPrefix(), clientv3.WithRev(r.seen+1)) {
		if err := res.Err(); err != nil {
			return err
		}
		for _, event := range res.Events {
			kv, key, deleted := event.Kv, string(event.Kv.Key), event.Type == clientv3.EventTypeDelete
			switch {
			case key == headKey:
				if err := checkFormat(kv.Value); err != nil {
					return err
				}
				next.Revision, r.seen, r.state = kv.ModRevision+s.offset, kv.ModRevision, next
				s.observe(next, changed)
				s.publish(r)
				next, changed = next.Clone(), []state.Key{}
			case Own(key):
				s.note(&r, kv, deleted)
			default:
				edit := state.Edit{Key: decodeKey(key), Value: kv.Value, Delete: deleted}
				if err := next.Apply(edit, kv.ModRevision+s.offset); err != nil {
					return unreadable{err}
				}
				changed = append(changed, edit.Key)
			}
		}
		// The line also changes between writes.
		if n := len(res.Events); n > 0 && len(changed) == 0 && res.Events[n-1].Kv.ModRevision > r.seen {
			r.seen = res.Events[n-1].Kv.ModRevision
			s.publish(r)
		}
	}
	return errors.New("the watch ended")
}

// note takes one of the store's own keys into a replica.
func (s *Store) note(r *replica, kv *mvccpb.KeyValue, deleted bool) {
	switch key := string(kv.Key); {
	case key == writerKey && strings.HasPrefix(string(kv.Value), s.id):
		r.mark, r.marked = string(kv.Value), kv.ModRevision+s.offset
	case !strings.HasPrefix(key, linePrefix):
	case deleted:
		r.line = r.line.without(key)
	default:
		r.line = r.line.with(ticket{key, kv.ModRevision})
	}
}

func (s *Store) headRevision(head *clientv3.GetResponse) (int64, error) {
	if len(head.Kvs) == 0 {
		return 0, unreadable{fmt.Errorf("the store is damaged: it lacks the key %s", headKey)}
	}
	return head.Kvs[0].ModRevision + s.offset, checkFormat(head.Kvs[0].Value)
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
