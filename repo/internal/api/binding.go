package api

import (
	"context"
	"slices"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// rebind gives a port to the host that choose returns, or frees it for the zero
// Host. It writes nothing if that is how things stand.
func (s *service) rebind(ctx context.Context, name string, choose func(*state.State, model.Port) (state.Host, error)) (*rpc.Port, error) {
	var port model.Port
	_, err := s.Store.Update(ctx, func(current *state.State) (_ []state.Edit, err error) {
		if port, err = findPort(current, name); err != nil {
			return nil, err
		}
		host, err := choose(current, port)
		if err != nil || host.ID == port.Binding.HostID {
			return nil, err
		}
		port.Binding.Host, port.Binding.HostID = host.Name, host.ID
		port.Binding.Generation++
		return []state.Edit{state.PutBinding(port.Name, port.Binding)}, nil
	})
	return rpc.FromPort(port), err
}

func (s *service) Bind(ctx context.Context, req *rpc.BindRequest) (*rpc.BindResponse, error) {
	caller := callOf(ctx).host()
	port, err := s.rebind(ctx, req.GetPort(), func(current *state.State, port model.Port) (state.Host, error) {
		host, err := member(current, callOf(ctx).caller)
		switch b := port.Binding; {
		case err != nil:
			return host, err
		case b.HostID == host.ID:
		case b.Bound() && !req.GetMove():
			return host, refuse(connect.CodeFailedPrecondition, port.Name, "is attached on host %s: detach it there, or take it over with --move", b.Host)
		case len(slices.Collect(current.BoundTo(caller))) >= model.MaxHostPorts:
			return host, refuse(connect.CodeResourceExhausted, port.Name, "host %s has %d ports, the most that it can: detach one first", caller, model.MaxHostPorts)
		}
		return host, nil
	})
	return &rpc.BindResponse{Port: port}, err
}

func (s *service) Unbind(ctx context.Context, req *rpc.UnbindRequest) (*rpc.UnbindResponse, error) {
	caller := callOf(ctx).host()
	_, err := s.rebind(ctx, req.GetPort(), func(current *state.State, port model.Port) (state.Host, error) {
		if b := port.Binding; b.Host != caller || b.Generation != req.GetGeneration() {
			holder, _ := current.Host(b.Host)
			return holder, nil
		}
		return state.Host{}, nil
	})
	if connect.CodeOf(err) == connect.CodeNotFound {
		err = nil // the host does not hold it, then
	}
	return &rpc.UnbindResponse{}, err
}

func (s *service) ReleasePort(ctx context.Context, req *rpc.ReleasePortRequest) (*rpc.ReleasePortResponse, error) {
	port, err := s.rebind(ctx, req.GetName(), func(*state.State, model.Port) (state.Host, error) { return state.Host{}, nil })
	return &rpc.ReleasePortResponse{Port: port}, err
}
