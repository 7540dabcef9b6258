package store

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"weft/internal/pause"
)

const (
	probeEvery = 500 * time.Millisecond
	// electionTime is enough for etcd's members to miss a leader and choose another.
	electionTime = 3 * time.Second
	retryDelay   = 100 * time.Millisecond
	// A request that went to a leader as it died is never answered. So one is sent
	// again after firstResend, and then after twice as long each time, up to lastResend.
	firstResend = time.Second
	lastResend  = 32 * time.Second
)

// ErrNoQuorum is why a store can be read only from memory.
var ErrNoQuorum = errors.New("the store has no quorum, so this server is read-only: start or reconnect more than half of etcd's members")

// A quorum says whether etcd can take writes, as far as this server knows.
type quorum struct {
	mu sync.Mutex
	// period ends when has changes.
	period context.Context
	end    context.CancelFunc
	has    bool
}

func (q *quorum) get() (has bool, period context.Context) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.has, q.period
}

// set reports whether that is news. At first, only the lack of a quorum is.
func (q *quorum) set(has bool) (changed bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	first := q.period == nil
	if !first {
		if has == q.has {
			return false
		}
		q.end()
	}
	q.has = has
	q.period, q.end = context.WithCancel(context.Background())
	return !first || !has
}

// during returns a context that also ends while there is no quorum.
func (q *quorum) during(ctx context.Context) (_ context.Context, done func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	has, period := q.get()
	if !has {
		cancel(ErrNoQuorum)
	}
	stop := context.AfterFunc(period, func() { cancel(ErrNoQuorum) })
	return ctx, func() { stop(); cancel(nil) }
}

// cause is ctx.Err, but for a lost quorum.
func cause(ctx context.Context) error {
	if err := context.Cause(ctx); errors.Is(err, ErrNoQuorum) {
		return err
	}
	return ctx.Err()
}

// Quorum reports whether the store takes writes. The channel is closed when that changes.
func (s *Store) Quorum() (has bool, changed <-chan struct{}) {
	has, period := s.quorum.get()
	return has, period.Done()
}

func (s *Store) watchQuorum(ctx context.Context) {
	for pause.For(ctx, probeEvery) {
		s.checkQuorum(ctx)
	}
}

func (s *Store) checkQuorum(ctx context.Context) bool {
	probe, cancel := context.WithTimeout(ctx, electionTime)
	defer cancel()
	err := insist(probe, func(ctx context.Context) error {
		_, err := s.etcd.Get(ctx, headKey)
		return err
	})
	// An etcd that has a leader is only slow, and one that refuses will tell callers why.
	has := err == nil || final(err) || ctx.Err() != nil || s.hasLeader(ctx)
	switch changed := s.quorum.set(has); {
	case changed && has:
		s.log.Info("the store has a quorum again")
	case changed:
		s.log.Warn("the store has no quorum; this server is read-only", "cause", err)
	}
	return has
}

func (s *Store) hasLeader(ctx context.Context) bool {
	endpoints := s.etcd.Endpoints()
	if len(endpoints) == 0 {
		endpoints = []string{""} // the member in this process
	}
	ctx, cancel := context.WithTimeout(ctx, firstResend)
	defer cancel()
	led := make([]bool, len(endpoints))
	var wg sync.WaitGroup
	for i, endpoint := range endpoints {
		wg.Go(func() {
			res, err := s.etcd.Status(ctx, endpoint)
			led[i] = err == nil && res.Leader != 0
		})
	}
	wg.Wait()
	return slices.Contains(led, true)
}

// insist sends a request until etcd answers it, which it may so carry out more than once.
func insist(ctx context.Context, send func(context.Context) error) error {
	giveUp := time.Now().Add(lastResend)
	for patience := firstResend; ctx.Err() == nil; pause.For(ctx, retryDelay) {
		try, cancel := context.WithTimeout(ctx, patience)
		err := send(try)
		if try.Err() != nil {
			patience *= 2
		}
		cancel()
		if err == nil || final(err) || time.Now().After(giveUp) {
			return err
		}
	}
	return cause(ctx)
}

// final reports whether etcd would give the same error again.
func final(err error) bool {
	code := status.Code(err)
	if own, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = own.Code()
	}
	switch code {
	case codes.Unavailable, codes.DeadlineExceeded, codes.Canceled, codes.Unknown:
		return false
	}
	return !errors.Is(err, rpctypes.ErrTooManyRequests)
}
