package resolver

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"weft/internal/model"
	"weft/internal/rpc"
)

const (
	heartbeat = 3 * time.Second
	// A server that says nothing for this long is given up, as frozen or cut off.
	maxSilence = 3 * heartbeat

	firstRetry = 50 * time.Millisecond
	lastRetry  = time.Second
)

var errSilent = errors.New("the server stopped answering")

// Run follows the directory, and connects again whenever it must, until ctx ends.
func (r *Resolver) Run(ctx context.Context) {
	retry, logged := firstRetry, ""
	for {
		err := r.follow(ctx)
		if ctx.Err() != nil {
			return
		}
		r.publish(func() {
			if r.state.Offline == nil {
				r.state.OfflineSince = time.Now()
				retry, logged = firstRetry, ""
			}
			r.state.Offline = err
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
	group.Go(func() error { return r.receive(s, func() { silence.Reset(maxSilence) }) })
	err = group.Wait()
	_ = s.CloseResponse()

	switch {
	case errors.Is(context.Cause(ctx), errSilent):
		return errSilent
	case errors.Is(err, io.EOF):
		return errors.New("the server closed the connection")
	}
	return r.client.Explain(err)
}

// send tells the server what has changed here, and keeps the stream alive.
func (r *Resolver) send(ctx context.Context, s stream) error {
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	var sent struct {
		report     model.Host
		interest   []model.NetworkName
		programmed int64
		asked      uint64
	}
	for {
		r.mu.Lock()
		report, interest, programmed, asked := r.report, r.interest, r.programmed, r.asked
		r.mu.Unlock()

		var request rpc.FollowRequest
		if report != sent.report {
			request.Report = &rpc.HostReport{Address: report.Address.String(), Mtu: uint32(report.MTU), Version: report.Version}
			m := rpc.FromHost(report)
			request.Report.SecondAddress, request.Report.Neighbours = m.GetSecondAddress(), m.GetNeighbours()
			request.Report.Guarded = m.GetGuarded()
		}
		if !slices.Equal(interest, sent.interest) {
			request.Interest = &rpc.Interest{}
			for _, name := range interest {
				request.Interest.Networks = append(request.Interest.Networks, string(name))
			}
		}
		if programmed != sent.programmed {
			request.Programmed = programmed
		}
		if asked != sent.asked {
			request.Sync = asked
		}
		if request.Report != nil || request.Interest != nil || request.Programmed != 0 || request.Sync != 0 {
			if err := s.Send(&request); errors.Is(err, io.EOF) {
				return nil // Receive has the reason
			} else if err != nil {
				return err
			}
			sent.report, sent.interest, sent.programmed, sent.asked = report, interest, programmed, asked
		}

		select {
		case <-r.unsent:
		case <-ticker.C:
			r.tell(func() { r.asked++ })
		case <-ctx.Done():
			return nil
		}
	}
}

// receive publishes each complete change, after saving it: an agent that
// starts from the cache must never set the kernel's tables back.
func (r *Resolver) receive(s stream, alive func()) error {
	r.mu.Lock()
	state, last := r.state, r.directory
	r.mu.Unlock()
	next := draft{view: last}
	for {
		change, err := s.Receive()
		if err != nil {
			return err
		}
		alive()
		if err := next.apply(change); err != nil {
			return err
		}
		if change.GetMore() {
			continue
		}

		view := next.finish()
		if view != last || state.Unsaved != nil {
			state.Unsaved = saveCache(r.cache, view)
		}
		if state.Offline != nil {
			r.log.Info("in touch with a server", "revision", change.GetRevision())
		}
		state.Offline, last = nil, view
		r.publish(func() {
			r.merge(view, r.state.News)
			r.state = State{View: r.state.View, News: r.state.News, Revision: change.GetRevision(), Unsaved: state.Unsaved}
			r.answered = max(r.answered, change.GetSync())
		})
	}
}
