package store

import (
	"cmp"
	"context"
	"io"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3rpc"
	"go.etcd.io/etcd/server/v3/proxy/grpcproxy/adapter"
	"google.golang.org/grpc"
)

// streamingKV gives the client of a member in this process the GetStream that etcd leaves out of it.
func streamingKV(member *etcdserver.EtcdServer, client *clientv3.Client) clientv3.KV {
	server := v3rpc.NewQuotaKVServer(member)
	return clientv3.NewKVFromKVClient(streamer{adapter.KvServerToKvClient(server), server}, client)
}

type streamer struct {
	pb.KVClient
	server pb.KVServer
}

func (s streamer) RangeStream(ctx context.Context, req *pb.RangeRequest, _ ...grpc.CallOption) (pb.KV_RangeStreamClient, error) {
	parts := make(chan *pb.RangeStreamResponse)
	r := &receiver{parts: parts}
	go func() {
		defer close(parts)
		r.err = s.server.RangeStream(req, sender{ctx: ctx, parts: parts})
	}()
	return r, nil
}

// A sender and a receiver have what etcd calls of a stream's two ends.
type sender struct {
	grpc.ServerStream
	ctx   context.Context
	parts chan<- *pb.RangeStreamResponse
}

func (s sender) Context() context.Context { return s.ctx }

func (s sender) Send(part *pb.RangeStreamResponse) error {
	select {
	case s.parts <- part:
		return nil
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
}

type receiver struct {
	grpc.ClientStream
	parts <-chan *pb.RangeStreamResponse
	err   error
}

func (r *receiver) Recv() (*pb.RangeStreamResponse, error) {
	if part, ok := <-r.parts; ok {
		return part, nil
	}
	return nil, cmp.Or(r.err, io.EOF)
}
