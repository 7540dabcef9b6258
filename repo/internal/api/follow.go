package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/directory"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
)

const (
	maxVersionLen = 128
	// farewell is how long a stream that ends is given to say why.
	farewell = time.Second
)

// A session is one host's Follow stream.
type session struct {
	*service
	call
	footing
	stream *connect.BidiStream[rpc.FollowRequest, rpc.FollowResponse]
	view   *directory.Follower
}

func (s *service) Follow(ctx context.Context, stream *connect.BidiStream[rpc.FollowRequest, rpc.FollowResponse]) error {
	f := &session{service: s, call: callOf(ctx), stream: stream}
	err := f.run(ctx)
	if errors.Is(err, io.EOF) {
		return nil
	}
	return s.status(ctx, err)
}

func (f *session) run(ctx context.Context) error {
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	wg.Go(func() { f.interrupt(ctx) })

	first, err := f.receive(ctx)
	if err != nil {
		return err
	}
	if first.GetReport() == nil {
		return fail(connect.CodeInvalidArgument, "the first request of a stream must carry a report")
	}
	if err := cmp.Or(f.offer(ctx, first.GetReport()), f.checkFloor(first)); err != nil {
		return err
	}
	f.view = f.Directory.Follow(f.host(), f.caller.Key, func(why directory.Dismissal) { end(f.dismissal(why)) })
	defer f.view.Close()
	if err := f.begin(ctx, first); err != nil {
		return err
	}

	f.Log.Info("a host is online", "host", f.host())
	wg.Go(func() { end(f.listen(ctx)) })
	wg.Go(func() { f.warn(ctx) })
	end(f.send(ctx))
	f.Log.Info("a host's stream ended", "host", f.host(), "cause", context.Cause(ctx))
	return context.Cause(ctx)
}

// interrupt ends a stream's Receive and Send when ctx ends, which only deadlines
// do. They fail if the stream has gone anyway.
func (c call) interrupt(ctx context.Context) {
	<-ctx.Done()
	_ = c.deadlines.SetReadDeadline(time.Now().Add(-time.Second))
	_ = c.deadlines.SetWriteDeadline(time.Now().Add(farewell))
}

// begin takes in the requests that the first snapshot depends on.
func (f *session) begin(ctx context.Context, req *rpc.FollowRequest) error {
	if req.GetPartial() {
		f.view.AllowPartial()
	}
	f.view.Resume(req.GetDigests())
	for {
		err := f.acknowledge(ctx, req)
		if err != nil || !req.GetMore() {
			return err
		}
		if req, err = f.receive(ctx); err != nil {
			return err
		}
	}
}

func (f *session) dismissal(why directory.Dismissal) error {
	if why == directory.Revoked {
		return revoked(f.caller)
	}
	return fail(connect.CodeAborted, "host %s has opened another stream: check that only one agent runs with its credentials", f.host())
}

func (f *session) send(ctx context.Context) error {
	for {
		parts, err := f.view.Next(ctx)
		if err != nil {
			return err
		}
		for part := range parts {
			f.sign(part)
			if err := f.stream.Send(part); err != nil {
				return err
			}
		}
	}
}

func (f *session) listen(ctx context.Context) error {
	for {
		req, err := f.receive(ctx)
		if err == nil && req.GetReport() != nil {
			err = f.offer(ctx, req.GetReport())
		}
		if err == nil {
			err = f.acknowledge(ctx, req)
		}
		if err != nil {
			return err
		}
	}
}

func (f *session) receive(ctx context.Context) (*rpc.FollowRequest, error) {
	if err := f.deadlines.SetReadDeadline(time.Now().Add(silence)); err != nil {
		return nil, err
	}
	req, err := f.stream.Receive()
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, fail(connect.CodeDeadlineExceeded, "host %s sent nothing for %s", f.host(), silence)
	}
	return req, err
}

// acknowledge takes in all of a request but its report.
func (f *session) acknowledge(ctx context.Context, req *rpc.FollowRequest) error {
	f.view.Release(req.GetReleases())
	for _, hold := range req.GetHolds() {
		if err := f.view.Hold(hold.GetPorts(), hold.GetRevision()); err != nil {
			return connect.NewError(connect.CodeResourceExhausted, err)
		}
	}
	f.view.Programmed(req.GetProgrammed())
	if outages := req.GetOutages(); outages != nil {
		f.view.ReportOutages(outages.Model())
	}
	if interest := req.GetInterest(); interest != nil {
		if n := len(interest.GetNetworks()); n > directory.MaxInterest {
			return fail(connect.CodeResourceExhausted, "host %s asks for %d networks, but may follow at most %d", f.host(), n, directory.MaxInterest)
		}
		f.view.Want(collect(slices.Values(interest.GetNetworks()), func(name string) model.NetworkName { return model.NetworkName(name) }))
	}
	if req.GetSync() == 0 {
		return nil
	}
	if err := f.catchUp(ctx); err != nil {
		return err
	}
	f.view.Sync(req.GetSync())
	return nil
}

// report stores what a host says of itself. What it does not know just now
// keeps its value, so that the other hosts keep their paths, and go on guarding it.
func (f *session) report(ctx context.Context, m *rpc.HostReport) error {
	r, err := readReport(f.host(), m)
	if err != nil {
		return err
	}
	_, err = f.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		old, err := member(current, f.caller)
		if err != nil {
			return nil, err
		}
		host := old
		host.Address, host.MTU, host.Version = cmp.Or(r.Address, old.Address), cmp.Or(r.MTU, old.MTU), r.Version
		host.Second, host.Guarded = r.Second, cmp.Or(r.Guarded, old.Guarded)
		for i, heard := range r.Neighbours[:len(host.Addresses())] {
			host.Neighbours[i] = cmp.Or(heard, old.Neighbours[i])
		}
		clear(host.Neighbours[len(host.Addresses()):])
		if host == old {
			return nil, nil
		}
		if prefix := plan.Inbound(current.Fabric); slices.ContainsFunc(host.Addresses(), prefix.Contains) {
			return nil, fail(connect.CodeFailedPrecondition, "this host's address is in the fabric's prefix %s: give its uplink another", prefix)
		}
		edits := []state.Edit{state.PutHost(host)}
		for other := range current.Hosts("") {
			if other.Name == host.Name {
				continue
			}
			if displaced := displace(other, host); displaced != other {
				edits = append(edits, state.PutHost(displaced))
			}
			for _, address := range host.Addresses() {
				if slices.Contains(other.Addresses(), address) {
					return nil, fail(connect.CodeFailedPrecondition, "address %s belongs to host %s: give this host's uplink another, or run 'weft host delete %[2]s'", address, other.Name)
				}
			}
		}
		return edits, nil
	})
	return err
}

// displace takes from a host the switch ports at which another now is. Two at one place would share their location addresses.
func displace(h, by model.Host) model.Host {
	for i, n := range h.Neighbours {
		if n.Port != "" && slices.Contains(by.Neighbours[:], n) {
			h.Neighbours[i] = model.Neighbour{}
		}
	}
	return h
}

func readReport(name model.HostName, m *rpc.HostReport) (model.Host, error) {
	h, faults := (&rpc.Host{
		Name: string(name), Address: m.GetAddress(), SecondAddress: m.GetSecondAddress(), Mtu: m.GetMtu(),
		Version: m.GetVersion(), Neighbours: m.GetNeighbours(), Guarded: m.GetGuarded(),
	}).Model()
	if n := len(m.GetGuarded()); n > model.MaxGuarded {
		faults.Add(string(name), "guarded", fmt.Errorf("%d prefixes are too many: join them into %d", n, model.MaxGuarded))
	}
	for _, a := range h.Addresses() {
		if !a.Is4() || a.IsUnspecified() || a.IsMulticast() {
			faults.Add(string(name), "address", fmt.Errorf("%s cannot end a tunnel: give the uplink a unicast IPv4 address", a))
		}
	}
	if v := h.Version; len(v) > maxVersionLen || strings.ContainsFunc(v, func(r rune) bool { return !strconv.IsPrint(r) }) {
		faults.Add(string(name), "version", fmt.Errorf("%.40q is not printable text of at most %d bytes", v, maxVersionLen))
	}
	return h, faults.Err()
}
