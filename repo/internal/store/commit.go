package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/repo/internal/state"
)

// By default etcd takes 128 operations, which it counts along each path through
// nested transactions. Three levels of fanOut hold more than MaxEdits.
const fanOut = 40

// ErrUncertain comes with the error of a write that was sent, but not answered.
var ErrUncertain = errors.New("the change may or may not have been stored")

// ErrFull is the error of a write while the store is at its quota.
var ErrFull = rpctypes.ErrNoSpace

// create gives a new store its head.
func (s *Store) create(ctx context.Context, options ...clientv3.OpOption) error {
	head, err := s.etcd.Get(ctx, headKey, options...)
	if err == nil && len(head.Kvs) == 0 {
		_, err = s.etcd.Txn(ctx).If(headAt(0)).Then(putHead()).Commit()
	}
	if err != nil {
		return fmt.Errorf("open the store: %w", err)
	}
	return nil
}

// commit writes the edits if the head is at base, and returns their revision, or
// else 0. Either way it returns once memory has the write that moved the head.
func (s *Store) commit(ctx context.Context, base int64, edits []state.Edit) (int64, error) {
	s.writes++
	mark := s.id + "/" + strconv.FormatUint(s.writes, 10)
	// The head comes last, so a watch knows by it that a write is whole.
	ops := append(nest(operations(edits)), s.passTurn(), clientv3.OpPut(writerKey, mark), putHead())
	var res *clientv3.TxnResponse
	sent := 0
	err := insist(ctx, func(ctx context.Context) (err error) { // the head lets only one copy through
		sent++
		res, err = s.etcd.Txn(ctx).If(headAt(base-s.offset)).Then(ops...).Else(clientv3.OpGet(headKey), s.joinLine()).Commit()
		return err
	})
	switch {
	case errors.Is(err, rpctypes.ErrRequestTooLarge):
		return 0, fmt.Errorf("write to the store: %w: raise etcd's --max-request-bytes", err)
	case err != nil && (sent == 0 || sent == 1 && final(err)):
		return 0, fmt.Errorf("write to the store: %w", err)
	case err != nil:
		return 0, uncertain(err)
	}

	// With its new ticket in memory too, this server can leave the line again.
	latest := res.Header.Revision + s.offset
	if !res.Succeeded && !res.Responses[1].GetResponseTxn().GetSucceeded() {
		if latest, err = s.headRevision((*clientv3.GetResponse)(res.Responses[0].GetResponseRange())); err != nil {
			return 0, err
		}
	}
	if latest < base {
		return 0, fmt.Errorf("etcd has gone back from revision %d to %d: restart this server", base, latest)
	}
	switch r, err := s.until(ctx, func(r replica) bool { return r.seen+s.offset >= latest }); {
	case err != nil:
		return 0, uncertain(err)
	case res.Succeeded:
		return latest, nil
	case r.mark == mark: // an earlier copy won
		return r.marked, nil
	case sent > 1 && r.loaded > base:
		return 0, uncertain(errors.New("etcd's answer was lost, and its history is compacted"))
	}
	return 0, nil
}

func uncertain(err error) error { return fmt.Errorf("%w: %w", ErrUncertain, err) }

func headAt(revision int64) clientv3.Cmp {
	return clientv3.Compare(clientv3.ModRevision(headKey), "=", revision)
}

func putHead() clientv3.Op { return clientv3.OpPut(headKey, strconv.Itoa(state.Format)) }

func operations(edits []state.Edit) []clientv3.Op {
	ops := make([]clientv3.Op, len(edits))
	for i, e := range edits {
		if e.Delete {
			ops[i] = clientv3.OpDelete(encodeKey(e.Key))
		} else {
			ops[i] = clientv3.OpPut(encodeKey(e.Key), string(e.Value))
		}
	}
	return ops
}

// nest returns at most fanOut operations that do the same.
func nest(ops []clientv3.Op) []clientv3.Op {
	for len(ops) > fanOut {
		var outer []clientv3.Op
		for inner := range slices.Chunk(ops, fanOut) {
			outer = append(outer, clientv3.OpTxn(nil, inner, nil))
		}
		ops = outer
	}
	return ops
}
