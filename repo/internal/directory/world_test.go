package directory

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
	"weft/resolver"
)

// A world joins a real resolver to a directory, on synctest's clock. Each of
// the four directions has a delay of its own, the directory may be behind the
// store, and lookups go to another server, which may be ahead of it or behind.
type world struct {
	rpc.UnimplementedDirectoryServiceHandler
	dir     *Directory
	running sync.WaitGroup
	delays  [4]atomic.Int64

	mu       sync.Mutex
	writes   []write
	observed int // how many of them the directory has
	lag      int // how many of them the server for lookups lacks
	hangUp   func()
}

type write struct {
	state   *state.State
	changed []state.Key
}

func (w *world) latest() *state.State {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.writes[len(w.writes)-1].state
}

func (w *world) write(edits ...state.Edit) {
	next, changed := w.latest().Clone(), []state.Key{}
	revision := next.Revision + 1
	for _, e := range edits {
		if err := next.Apply(e, revision); err != nil {
			panic(err)
		}
		changed = append(changed, e.Key)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.writes = append(w.writes, write{next, changed})
}

// observe leaves the directory at most so many writes behind.
func (w *world) observe(behind int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ; w.observed < len(w.writes)-behind; w.observed++ {
		w.dir.Observe(w.writes[w.observed].state, w.writes[w.observed].changed)
	}
}

func (w *world) wait(direction int) { time.Sleep(time.Duration(w.delays[direction].Load())) }

func (w *world) Follow(ctx context.Context, stream *connect.BidiStream[rpc.FollowRequest, rpc.FollowResponse]) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	w.mu.Lock()
	w.hangUp = cancel
	w.mu.Unlock()
	f := w.dir.Follow("me", pki.Fingerprint{}, func(Dismissal) { cancel() })
	defer f.Close()
	begun := make(chan struct{})
	begin := sync.OnceFunc(func() { close(begun) })
	w.running.Go(func() {
		defer begin()
		defer cancel()
		for req, err := stream.Receive(); err == nil; req, err = stream.Receive() {
			if w.acknowledge(f, req); !req.GetMore() {
				begin()
			}
		}
	})
	for <-begun; ; {
		parts, err := f.Next(ctx)
		if err != nil {
			return err
		}
		for part := range parts {
			w.wait(1)
			if err := stream.Send(part); err != nil {
				return err
			}
		}
	}
}

func (w *world) acknowledge(f *Follower, req *rpc.FollowRequest) {
	w.wait(0)
	if req.GetPartial() {
		f.AllowPartial()
	}
	f.Release(req.GetReleases())
	for _, hold := range req.GetHolds() {
		if err := f.Hold(hold.GetPorts(), hold.GetRevision()); err != nil {
			panic(err)
		}
	}
	if req.GetInterest() != nil {
		var names []model.NetworkName
		for _, name := range req.GetInterest().GetNetworks() {
			names = append(names, model.NetworkName(name))
		}
		f.Want(names)
	}
	if req.GetSync() != 0 {
		w.observe(0)
		f.Sync(req.GetSync())
	}
}

func (w *world) Lookup(_ context.Context, stream *connect.BidiStream[rpc.LookupRequest, rpc.LookupResponse]) error {
	for {
		req, err := stream.Receive()
		if err != nil {
			return err
		}
		w.wait(2)
		w.mu.Lock()
		s := w.writes[max(0, len(w.writes)-1-w.lag)].state
		w.mu.Unlock()
		res, err := Lookup(s, req)
		if w.wait(3); err == nil {
			err = stream.Send(res)
		}
		if err != nil {
			return err
		}
	}
}

// Do serves a call through pipes.
func (w *world) Do(req *http.Request) (*http.Response, error) {
	_, handler := rpc.NewDirectoryServiceHandler(w, connect.WithCompression("gzip", nil, nil))
	body, pipe := io.Pipe()
	req.ProtoMajor = 2
	context.AfterFunc(req.Context(), func() { _, _ = body.CloseWithError(context.Canceled), req.Body.Close() })
	w.running.Go(func() {
		handler.ServeHTTP(pipeWriter{pipe, http.Header{}}, req)
		_, _ = pipe.Close(), req.Body.Close()
	})
	return &http.Response{StatusCode: http.StatusOK, ProtoMajor: 2, Header: http.Header{"Content-Type": req.Header["Content-Type"]}, Body: body}, nil
}

type pipeWriter struct {
	io.Writer
	header http.Header
}

func (p pipeWriter) Header() http.Header { return p.header }
func (pipeWriter) WriteHeader(int)       {}
func (pipeWriter) Flush()                {}

func (w *world) resolver(cache string) *resolver.Resolver {
	return resolver.New(&client.Client{Directory: rpc.NewDirectoryServiceClient(w, "https://"+pki.ServerName)}, cache, slog.New(slog.DiscardHandler))
}
