package resolver

import (
	"context"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"weft/internal/model"
	"weft/internal/rpc"
)

const (
	heartbeat = 3 * time.Second
	// A server that says nothing for this long is given up, as frozen or cut off.
	maxSilence = 3 * heartbeat

	firstRetry = 50 * time.Millisecond
	lastRetry  = time.Second

	// A revision that is programmed within ackRest of the last waits, and others may overtake it.
	ackRest = 100 * time.Millisecond
	// After ackBurst acknowledgements the rest grows to busyAckRest, since each costs a server as much as a push.
	ackBurst    = 10
	busyAckRest = time.Second
	// maxNames is how many holds or releases go in one request.
	maxNames = 2000
)

var (
	errSilent = errors.New("the server stopped answering")
	errClosed = errors.New("the server closed the connection")
)

// Run follows the directory, and connects again whenever it must, until ctx ends.
func (r *Resolver) Run(ctx context.Context) {
	var lines sync.WaitGroup
	defer lines.Wait()
	for i := range r.lines {
		lines.Go(func() { r.serve(ctx, i) })
	}
	retry, logged := firstRetry, ""
	for {
		err := r.follow(ctx)
		if ctx.Err() != nil {
			return
		}
		r.publish(func() {
			if r.state.Offline == nil || r.state.ReadOnly {
				r.state.OfflineSince = time.Now()
				retry, logged = firstRetry, ""
			}
			r.state.Offline, r.state.ReadOnly = err, false
		})
		if err.Error() != logged {
			logged = err.Error()
			r.log.Warn("out of touch with the servers; forwarding goes on", "err", err)
		}
		select {
		case <-time.After(retry/2 + rand.N(retry)): // so that hosts don't all return at once
			retry = min(2*retry, lastRetry)
		case <-ctx.Done():
			return
		}
	}
}

type stream interface {
	Send(*rpc.FollowRequest) error
	Receive() (*rpc.FollowResponse, error)
}

// follow runs one stream, and says why it ended.
func (r *Resolver) follow(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(maxSilence, func() { cancel(errSilent) })
	defer silence.Stop()

	group, streamCtx := errgroup.WithContext(ctx)
	s, err := r.client.Directory.Follow(streamCtx)
	if err != nil {
		return r.client.Explain(err)
	}
	group.Go(func() error {
		// Receive notices a cancelled context only once the request has ended.
		defer func() { _ = s.CloseRequest() }()
		return r.send(streamCtx, s)
	})
	v := &vetted{stream: s, ctx: streamCtx, resolver: r, adrift: make(chan struct{}, 1)}
	group.Go(v.seek)
	group.Go(func() error { return r.receive(v, func() { silence.Reset(maxSilence) }) })
	err = group.Wait()
	_ = s.CloseResponse()

	switch {
	case errors.Is(context.Cause(ctx), errSilent):
		return errSilent
	case errors.Is(err, io.EOF):
		return errClosed
	}
	return r.client.Explain(err)
}

// told is what one stream's server has heard.
type told struct {
	begun      bool
	report     model.Host
	interest   []model.NetworkName
	outages    []model.Outage
	programmed int64
	asked      uint64
}

// send tells the server what has changed here, and keeps the stream alive.
func (r *Resolver) send(ctx context.Context, s stream) error {
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	var sent told
	var resting <-chan time.Time
	acks := rate.NewLimiter(rate.Every(busyAckRest), ackBurst)
	for {
		programmed := sent.programmed
		for _, request := range r.requests(&sent, resting == nil) {
			if err := s.Send(request); errors.Is(err, io.EOF) {
				return nil // Receive has the reason
			} else if err != nil {
				return err
			}
		}
		if sent.programmed != programmed && resting == nil {
			resting = time.After(max(ackRest, acks.Reserve().Delay()))
		}
		select {
		case <-r.unsent:
		case <-resting:
			resting = nil
		case <-ticker.C:
			r.tell(func() { r.asked++ })
		case <-ctx.Done():
			return nil
		}
	}
}

// requests returns what the server has yet to hear, and counts it as sent.
// Unless ack is set, a programmed revision only goes along with something else.
func (r *Resolver) requests(sent *told, ack bool) []*rpc.FollowRequest {
	r.mu.Lock()
	var digests map[string]uint64
	if !sent.begun {
		r.table.holdAll()
		digests = r.table.digests()
	}
	now, untold := told{true, r.report, r.interest, r.outages, r.programmed, r.asked}, r.table.untold
	r.table.untold = nil
	revision := r.table.revision
	r.mu.Unlock()

	newReport, newInterest := now.report != sent.report, !slices.Equal(now.interest, sent.interest)
	newOutages := !slices.Equal(now.outages, sent.outages)
	if sent.begun && len(untold) == 0 && !newReport && !newInterest && !newOutages && now.asked == sent.asked && (!ack || now.programmed == sent.programmed) {
		return nil
	}
	requests := holdRequests(untold)
	first, last := requests[0], requests[len(requests)-1]
	if !sent.begun {
		first.Partial, first.AtLeast, first.Digests = true, revision, digests
	}
	if newReport {
		m := rpc.FromHost(now.report)
		first.Report = &rpc.HostReport{
			Address: now.report.Address.String(), SecondAddress: m.GetSecondAddress(), Mtu: m.GetMtu(),
			Version: m.GetVersion(), Neighbours: m.GetNeighbours(), Guarded: m.GetGuarded(),
		}
	}
	if newInterest {
		last.Interest = &rpc.Interest{Networks: model.Texts(now.interest)}
	}
	if newOutages {
		last.Outages = rpc.FromOutages(now.outages)
	}
	if now.programmed != sent.programmed {
		last.Programmed = now.programmed
	}
	if now.asked != sent.asked {
		last.Sync = now.asked
	}
	*sent = now
	return requests
}

// holdRequests returns at least one request. The releases come first, so that the server never holds too many.
func holdRequests(untold map[model.PortName]int64) []*rpc.FollowRequest {
	byRevision := map[int64][]string{}
	for name, revision := range untold {
		byRevision[revision] = append(byRevision[revision], string(name))
	}
	last, size := &rpc.FollowRequest{}, 0
	requests := []*rpc.FollowRequest{last}
	for _, revision := range slices.Sorted(maps.Keys(byRevision)) {
		for names := range slices.Chunk(byRevision[revision], maxNames) {
			if size += len(names); size > maxNames {
				last.More = true
				last, size = &rpc.FollowRequest{}, len(names)
				requests = append(requests, last)
			}
			if revision == released {
				last.Releases = append(last.Releases, names...)
			} else {
				last.Holds = append(last.Holds, &rpc.Hold{Ports: names, Revision: revision})
			}
		}
	}
	return requests
}

// receive publishes each complete change.
func (r *Resolver) receive(s stream, alive func()) error {
	var synced uint64
	for u := (&update{}); ; {
		part, err := s.Receive()
		if err != nil {
			return err
		}
		alive()
		more := part.GetMore()
		if err := u.add(part); err != nil {
			return err
		}
		if more {
			continue
		}
		if err := r.take(u); err != nil {
			return err
		}
		if r.Pushed != nil {
			r.Pushed(u.GetRevision(), u.ports)
		}
		if u.GetSnapshot() || u.GetSync() != synced { // so at each heartbeat, and after a guest has got its port
			synced = u.GetSync()
			r.flush()
		}
		u = &update{}
	}
}

func (r *Resolver) take(u *update) error {
	return r.commit(u, func(*table) error {
		if err := r.carryOver(u); err != nil {
			return err
		}
		r.state, r.answered = r.heard(u.FollowResponse), max(r.answered, u.GetSync())
		return nil
	})
}
