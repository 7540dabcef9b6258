package api

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/internal/switchd/registry"
	"weft/repo/internal/manager"
	"weft/repo/internal/state"
)

// fabricManager returns this server's manager, or else a client of the server that
// has the office. If that one is gone, this server takes its place.
func (s *service) fabricManager(ctx context.Context) (*manager.Manager, *client.Client, error) {
	if m := s.office.Manager(s.running); m != nil {
		return m, nil, nil
	}
	for range 3 { // another server may be taking the office too
		current, err := s.Store.Sync(ctx)
		if err != nil {
			return nil, nil, err
		}
		if m := s.office.Manager(s.running); m != nil {
			return m, nil, nil
		}
		if callOf(ctx).caller.Role == pki.RoleServer { // a call is passed on only once
			break
		}
		if holder, err := s.others.Reach(ctx, current.Manager); err != nil {
			return nil, nil, rpc.ReadOnlyError("the fabric manager is out of reach: " + err.Error())
		} else if holder != nil {
			return nil, holder, nil
		}
		if _, err := s.Store.Update(ctx, func(latest *state.State) ([]state.Edit, error) {
			if latest.Manager != current.Manager {
				return nil, nil
			}
			return []state.Edit{state.PutManager(s.Name)}, nil
		}); err != nil {
			return nil, nil, err
		}
	}
	return nil, nil, rpc.ReadOnlyError("the fabric manager has just moved to another server: try again")
}

type switchStream = connect.BidiStream[rpc.AttendRequest, rpc.AttendResponse]

func (s *service) Attend(ctx context.Context, stream *switchStream) error {
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	wg.Go(func() { callOf(ctx).interrupt(ctx) })

	up, down, leave, err := s.connectSwitch(ctx, stream)
	if err != nil {
		return err
	}
	defer leave()
	wg.Go(func() { end(repeat(up)) })
	end(repeat(down))
	switch err := context.Cause(ctx); {
	case errors.Is(err, io.EOF):
		return nil
	case errors.Is(err, manager.ErrDeposed):
		return connect.NewError(connect.CodeUnavailable, err)
	case errors.Is(err, manager.ErrReplaced):
		return connect.NewError(connect.CodeAborted, err)
	default:
		return err
	}
}

func repeat(step func() error) (err error) {
	for err == nil {
		err = step()
	}
	return err
}

// connectSwitch hands a stream's first report to the manager, wherever that is.
// Of the functions that it returns, the first two pass one more message each way.
func (s *service) connectSwitch(ctx context.Context, stream *switchStream) (up, down func() error, leave func(), _ error) {
	caller, name := callOf(ctx).caller, ""
	if caller.Role == pki.RoleSwitch {
		name = caller.Name
	}
	receive := func() (*rpc.AttendRequest, manager.Report, error) {
		req, err := stream.Receive()
		if err != nil {
			return nil, manager.Report{}, err
		}
		name = cmp.Or(name, req.GetView().GetName()) // a server has checked whose stream it passes on
		report, err := readSwitchReport(req, name)
		return req, report, err
	}
	first, report, err := receive()
	if err != nil {
		return nil, nil, nil, err
	}
	m, holder, err := s.fabricManager(ctx)
	if err != nil {
		return nil, nil, nil, err
	}

	var (
		pass func(*rpc.AttendRequest, manager.Report)
		next func() (*rpc.AttendResponse, error)
	)
	if m != nil {
		session := m.Attend(report)
		pass = func(_ *rpc.AttendRequest, r manager.Report) { session.Report(r) }
		next = func() (*rpc.AttendResponse, error) {
			res, err := session.Next(ctx)
			if errors.Is(err, manager.ErrDeleted) {
				err = revokedSwitch(report.View.Name)
			}
			return res, err
		}
		leave = session.Close
	} else {
		onward, err := holder.Switches.Attend(ctx)
		if err != nil {
			return nil, nil, nil, err
		}
		stop := context.AfterFunc(ctx, func() { _ = onward.CloseRequest() })           // or Receive would not notice
		pass = func(req *rpc.AttendRequest, _ manager.Report) { _ = onward.Send(req) } // Receive has the reason
		next = onward.Receive
		leave = func() { stop(); _, _ = onward.CloseRequest(), onward.CloseResponse() }
		pass(first, report)
	}
	up = func() error {
		req, report, err := receive()
		if err == nil {
			pass(req, report)
		}
		return err
	}
	down = func() error {
		res, err := next()
		if err != nil {
			return err
		}
		return stream.Send(res)
	}
	return up, down, leave, nil
}

func readSwitchReport(req *rpc.AttendRequest, name string) (manager.Report, error) {
	view, faults := req.GetView().Model()
	switch {
	case view.Name != name:
		return manager.Report{}, fail(connect.CodePermissionDenied, "switch %q may report only for itself, and not for %.80q", name, view.Name)
	case faults != nil:
		return manager.Report{}, faults
	case len(req.GetVersion()) > maxVersionLen:
		return manager.Report{}, fail(connect.CodeInvalidArgument, "a version has up to %d bytes", maxVersionLen)
	}
	if err := registry.CheckView(view); err != nil {
		return manager.Report{}, connect.NewError(connect.CodeInvalidArgument, err)
	}
	return manager.Report{View: view, Version: model.Neighbour{System: req.GetVersion()}.Clean().System, Obeyed: req.GetObeyed()}, nil
}
