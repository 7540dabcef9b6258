package resolver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"weft/internal/model"
	"weft/internal/rpc"
)

const (
	// A stream is replaced after lineAge, so that a server that has joined since gets its share.
	lineAge = time.Minute
	// For lineRest after a failure, questions fail without another try.
	lineRest = 100 * time.Millisecond
)

// A question is one caller's queries. Each line that it is put to gives it one outcome.
type question struct {
	queries  []model.Query
	outcomes chan error
	over     atomic.Bool // the caller has gone
}

// A line leads to one server. It has one request under way at a time, and all
// that is asked meanwhile goes into the next.
type line struct {
	wake chan struct{}

	mu          sync.Mutex
	waiting     []*question
	silentSince time.Time // the first request that is unanswered
}

// put returns for how long the server has been silent.
func (l *line) put(q *question) time.Duration {
	l.mu.Lock()
	if len(l.waiting) == cap(l.waiting) { // behind a frozen server, they would pile up
		l.waiting = slices.DeleteFunc(l.waiting, func(q *question) bool { return q.over.Load() })
	}
	l.waiting = append(l.waiting, q)
	l.mu.Unlock()
	silence := l.silence()
	select {
	case l.wake <- struct{}{}:
	default:
	}
	return silence
}

func (l *line) silence() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.silentSince.IsZero() {
		return 0
	}
	return time.Since(l.silentSince)
}

// take returns as many questions as fit in a request.
func (l *line) take() (batch []*question) {
	l.mu.Lock()
	defer l.mu.Unlock()
	n, size := 0, 0
	for _, q := range l.waiting {
		if !q.over.Load() {
			if size += len(q.queries); size > model.MaxQueries {
				break
			}
			batch = append(batch, q)
		}
		n++
	}
	if l.waiting = slices.Delete(l.waiting, 0, n); batch != nil && l.silentSince.IsZero() {
		l.silentSince = time.Now()
	}
	return batch
}

func (l *line) spoke() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.silentSince = time.Time{}
}

type lookupStream interface {
	Send(*rpc.LookupRequest) error
	Receive() (*rpc.LookupResponse, error)
	CloseRequest() error
	CloseResponse() error
}

// dialLookups opens a stream to the first server for lookups, or to the second.
func (r *Resolver) dialLookups(ctx context.Context, i int) (lookupStream, error) {
	servers := r.client.Lookups()
	if i >= len(servers) {
		return nil, errNobody
	}
	return servers[i].Lookup(ctx)
}

// A wire is a line's present stream, which is opened when it is needed.
type wire struct {
	dial    func(context.Context) (lookupStream, error)
	stream  lookupStream
	opened  time.Time
	ctx     context.Context
	cancel  context.CancelCauseFunc
	silence *time.Timer
}

func (w *wire) close() {
	if w.cancel != nil {
		w.silence.Stop()
		w.cancel(nil)
	}
	if w.stream != nil {
		_ = w.stream.CloseRequest()
		_ = w.stream.CloseResponse()
	}
	w.stream, w.cancel = nil, nil
}

func (w *wire) exchange(ctx context.Context, req *rpc.LookupRequest) (*rpc.LookupResponse, error) {
	if w.stream != nil && time.Since(w.opened) < lineAge {
		res, err := w.roundTrip(req)
		if err == nil || errors.Is(err, errSilent) {
			return res, err
		}
		// The stream may have broken long ago.
	}
	w.close()
	ctx, cancel := context.WithCancelCause(ctx)
	w.ctx, w.cancel, w.opened = ctx, cancel, time.Now()
	w.silence = time.AfterFunc(maxSilence, func() { cancel(errSilent) })
	s, err := w.dial(ctx)
	if err != nil {
		return nil, err
	}
	w.stream = s
	context.AfterFunc(ctx, func() { _ = s.CloseRequest() }) // or Receive would not notice
	return w.roundTrip(req)
}

func (w *wire) roundTrip(req *rpc.LookupRequest) (res *rpc.LookupResponse, err error) {
	w.silence.Reset(maxSilence)
	defer w.silence.Stop()
	if err = w.stream.Send(req); err == nil || errors.Is(err, io.EOF) { // then Receive has the reason
		res, err = w.stream.Receive()
	}
	switch {
	case err != nil && errors.Is(context.Cause(w.ctx), errSilent):
		return nil, errSilent
	case errors.Is(err, io.EOF):
		return nil, errClosed
	}
	return res, err
}

// serve answers the questions that are put to a line, until ctx ends.
func (r *Resolver) serve(ctx context.Context, i int) {
	l, w := &r.lines[i], &wire{dial: func(ctx context.Context) (lookupStream, error) { return r.dial(ctx, i) }}
	defer w.close()
	var err error
	var failedAt time.Time
	for {
		select {
		case <-l.wake:
		case <-ctx.Done():
			return
		}
		for batch := l.take(); batch != nil; batch = l.take() {
			if err == nil || time.Since(failedAt) >= lineRest {
				if err = r.consult(ctx, w, batch); err == nil {
					l.spoke()
				} else {
					w.close()
					err, failedAt = r.client.Explain(err), time.Now()
				}
			}
			for _, q := range batch {
				q.outcomes <- err
			}
		}
	}
}

var errOvertaken = errors.New("the stream has removed a port since")

// consult asks one server, and takes its answer in.
func (r *Resolver) consult(ctx context.Context, w *wire, batch []*question) error {
	for tries := 1; ; tries++ {
		req, since := r.request(batch)
		res, err := w.exchange(ctx, req)
		if err != nil {
			return err
		}
		if lags := res.GetRevision() < since; !lags {
			if err := r.accept(batch, res); !errors.Is(err, errOvertaken) {
				return err
			}
		}
		// A server that is only a moment behind catches up.
		if tries == 3 {
			return fmt.Errorf("the server is at revision %d, behind what this host knows", res.GetRevision())
		}
		time.Sleep(time.Duration(tries) * time.Millisecond)
	}
}

// request also returns the revision below which an answer is out of date.
func (r *Resolver) request(batch []*question) (*rpc.LookupRequest, int64) {
	req, numbers := &rpc.LookupRequest{Queries: make([]*rpc.Query, 0, len(batch[0].queries))}, false
	for _, question := range batch {
		for _, q := range question.queries {
			req.Queries, numbers = append(req.Queries, rpc.FromQuery(q)), numbers || q.Number.Number != 0
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if numbers {
		for name, s := range r.table.shelves {
			if s.partial {
				req.Networks = append(req.Networks, string(name))
			}
		}
	}
	return req, r.table.revision
}

func (r *Resolver) accept(batch []*question, res *rpc.LookupResponse) error {
	var ports []model.Port
	var faults model.Faults
	if readAll(&ports, &faults, res.GetPorts(), readPort); faults != nil {
		return unreadable(faults)
	}
	return r.commit(nil, func(t *table) error {
		if t.graves.since(res.GetRevision(), ports) {
			return errOvertaken
		}
		t.answered(ports, res.GetRevision(), r.capacity())
		if res.GetRevision() < t.revision || r.state.ReadOnly {
			return nil
		}
		for _, question := range batch {
			for i := range question.queries {
				if e, _, _ := t.standing(&question.queries[i]); !t.runs(e) {
					r.negatives.add(&question.queries[i], t.revision)
				}
			}
		}
		return nil
	})
}
