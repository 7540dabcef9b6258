package store

import (
	"context"
	"errors"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"weft/internal/pause"
	"weft/internal/rpc"
)

const mirrorPause = 200 * time.Millisecond

var (
	errMirror = errors.New("a read-only server cannot write to the store")
	errReload = errors.New("the mirror must read the store anew")
)

// Mirror returns as much of an etcd client as a [Store] needs to read, for a
// server that has no access to etcd. [Store.Records] and [Store.Feed] answer it.
func Mirror(upstream rpc.ServerServiceClient) *clientv3.Client {
	c, m := clientv3.NewCtxClient(context.Background()), mirror{upstream}
	c.KV, c.Watcher, c.Maintenance = clientv3.NewKVFromKVClient(m, c), m, leaderless{}
	return c
}

type mirror struct{ upstream rpc.ServerServiceClient }

// leaderless makes a mirror whose reads fail count as having no quorum.
type leaderless struct{ clientv3.Maintenance }

func (leaderless) Status(context.Context, string) (*clientv3.StatusResponse, error) {
	return &clientv3.StatusResponse{}, nil
}

func (m mirror) Range(ctx context.Context, req *pb.RangeRequest, _ ...grpc.CallOption) (*pb.RangeResponse, error) {
	if err := checkRange(req.Key, req.RangeEnd); err != nil {
		return nil, err
	}
	page, err := m.upstream.GetRecords(ctx, &rpc.GetRecordsRequest{Key: req.Key, End: req.RangeEnd, Revision: req.Revision, Limit: req.Limit, Local: req.Serializable})
	if err != nil {
		return nil, status.Error(codes.Unavailable, err.Error()) // as from an etcd that is away
	}
	res := &pb.RangeResponse{Header: &pb.ResponseHeader{Revision: page.GetRevision()}, More: page.GetMore()}
	for _, r := range page.GetRecords() {
		res.Kvs = append(res.Kvs, keyValueOf(r))
	}
	return res, nil
}

func keyValueOf(r *rpc.Record) *mvccpb.KeyValue {
	return &mvccpb.KeyValue{Key: r.GetKey(), Value: r.GetValue(), ModRevision: r.GetRevision()}
}

// Watch is always of all records. It goes on where it was when it changes server.
func (m mirror) Watch(ctx context.Context, key string, opts ...clientv3.OpOption) clientv3.WatchChan {
	out := make(chan clientv3.WatchResponse)
	w := mirrorWatch{next: clientv3.OpGet(key, opts...).Rev(), out: out}
	go func() {
		defer close(out)
		for !errors.Is(w.follow(ctx, m.upstream), errReload) {
			if !pause.For(ctx, mirrorPause) {
				return
			}
		}
		select {
		case out <- clientv3.WatchResponse{CompactRevision: w.next}:
		case <-ctx.Done():
		}
	}()
	return out
}

type mirrorWatch struct {
	next    int64
	cluster uint64
	out     chan<- clientv3.WatchResponse
}

func (w *mirrorWatch) follow(ctx context.Context, server rpc.ServerServiceClient) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := server.WatchRecords(ctx, &rpc.WatchRecordsRequest{Revision: w.next})
	if err != nil {
		return err
	}
	defer func() { cancel(); stream.Close() }()
	for stream.Receive() {
		switch res := stream.Msg(); {
		case res.GetCompacted(), res.GetClusterId() != 0 && w.cluster != 0 && res.GetClusterId() != w.cluster:
			return errReload
		case res.GetClusterId() != 0:
			w.cluster = res.GetClusterId()
		case len(res.GetRecords()) > 0:
			select {
			case w.out <- w.advance(res.GetRecords()):
			case <-ctx.Done():
			}
		}
	}
	return errors.Join(errors.New("the feed ended"), stream.Err())
}

func (w *mirrorWatch) advance(records []*rpc.Record) clientv3.WatchResponse {
	last := records[len(records)-1].GetRevision()
	res := clientv3.WatchResponse{Header: &pb.ResponseHeader{Revision: last}}
	for _, r := range records {
		event := &clientv3.Event{Kv: keyValueOf(r)}
		if r.GetDeleted() {
			event.Type = clientv3.EventTypeDelete
		}
		res.Events = append(res.Events, event)
	}
	w.next = last + 1
	return res
}

func (mirror) RequestProgress(context.Context) error { return errors.ErrUnsupported }

func (mirror) Close() error { return nil }

func (mirror) RangeStream(context.Context, *pb.RangeRequest, ...grpc.CallOption) (grpc.ServerStreamingClient[pb.RangeStreamResponse], error) {
	return nil, status.Error(codes.Unimplemented, "a mirror reads in pages")
}

func (mirror) Put(context.Context, *pb.PutRequest, ...grpc.CallOption) (*pb.PutResponse, error) {
	return nil, errMirror
}

func (mirror) DeleteRange(context.Context, *pb.DeleteRangeRequest, ...grpc.CallOption) (*pb.DeleteRangeResponse, error) {
	return nil, errMirror
}

func (mirror) Txn(context.Context, *pb.TxnRequest, ...grpc.CallOption) (*pb.TxnResponse, error) {
	return nil, errMirror
}

func (mirror) Compact(context.Context, *pb.CompactionRequest, ...grpc.CallOption) (*pb.CompactionResponse, error) {
	return nil, errMirror
}
