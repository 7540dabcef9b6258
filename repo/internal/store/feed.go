package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/internal/rpc"
)

const maxFeedPage = 100_000

// ErrNotRecords says that a read reaches beyond the state, to keys that a [Mirror] does not get.
var ErrNotRecords = errors.New("a read-only server has only the keys under " + prefix)

func checkRange(key, end []byte) error {
	last := []byte(clientv3.GetPrefixRangeEnd(prefix))
	if !bytes.HasPrefix(key, []byte(prefix)) || len(end) > 0 && (bytes.Compare(end, key) < 0 || bytes.Compare(end, last) > 0) {
		return ErrNotRecords
	}
	return nil
}

// Records answers a [Mirror]'s read.
func (s *Store) Records(ctx context.Context, req *rpc.GetRecordsRequest) (*rpc.GetRecordsResponse, error) {
	if err := checkRange(req.GetKey(), req.GetEnd()); err != nil {
		return nil, err
	}
	limit := req.GetLimit()
	if limit <= 0 || limit > maxFeedPage {
		limit = maxFeedPage
	}
	opts := []clientv3.OpOption{clientv3.WithRev(req.GetRevision()), clientv3.WithLimit(limit)}
	if len(req.GetEnd()) > 0 { // the member in this process takes an empty end for no bound
		opts = append(opts, clientv3.WithRange(string(req.GetEnd())))
	}
	if req.GetLocal() {
		opts = append(opts, clientv3.WithSerializable())
	} else if _, err := s.Sync(ctx); err != nil { // which does not wait long for a lost quorum
		return nil, err
	}
	page, err := s.etcd.Get(ctx, string(req.GetKey()), opts...)
	if err != nil {
		return nil, fmt.Errorf("read the store: %w", err)
	}
	res := &rpc.GetRecordsResponse{More: page.More, Revision: page.Header.Revision}
	for _, kv := range page.Kvs {
		res.Records = append(res.Records, recordOf(kv, false))
	}
	return res, nil
}

func recordOf(kv *mvccpb.KeyValue, deleted bool) *rpc.Record {
	return &rpc.Record{Key: kv.Key, Value: kv.Value, Revision: kv.ModRevision, Deleted: deleted}
}

// Feed sends a [Mirror] each write from one of etcd's revisions on. It fails
// without a quorum, so that the mirror turns to a server that may have one.
func (s *Store) Feed(ctx context.Context, from int64, send func(*rpc.WatchRecordsResponse) error) error {
	ctx, done := s.quorum.during(clientv3.WithRequireLeader(ctx))
	defer done()
	head, err := s.etcd.Get(ctx, headKey)
	if err == nil {
		err = send(&rpc.WatchRecordsResponse{ClusterId: head.Header.ClusterId})
	}
	if err != nil {
		return err
	}
	for w := range s.etcd.Watch(ctx, prefix, clientv3.WithPrefix(), clientv3.WithRev(from)) {
		res := &rpc.WatchRecordsResponse{Compacted: w.CompactRevision != 0}
		for _, event := range w.Events {
			res.Records = append(res.Records, recordOf(event.Kv, event.Type == clientv3.EventTypeDelete))
		}
		if err := errors.Join(send(res), w.Err()); err != nil {
			return err
		}
	}
	return cause(ctx)
}
