package api

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/numbering"
	"weft/repo/internal/state"
)

// rebind gives a port the binding that choose returns, if that is newer than its own.
func (s *service) rebind(ctx context.Context, name string, choose func(*state.State, model.Port) (model.Binding, error)) (*rpc.Port, error) {
	var port model.Port
	_, err := s.Store.Update(ctx, func(current *state.State) (_ []state.Edit, err error) {
		if port, err = findPort(current, name); err != nil {
			return nil, err
		}
		next, err := choose(current, port)
		if err != nil || !next.Newer(port.Binding) {
			return nil, err
		}
		if port.Binding = next; !next.Bound() {
			port.Multicast = nil
		}
		numbers := s.numbering(current)
		port.Numbers = numbers.Bind(port.Name, next.HostID)
		return append(numbers.Edits(), state.PutBinding(port.Name, next, port.Multicast...)), nil
	})
	return rpc.FromPort(port), err
}

func (s *service) numbering(current *state.State) *numbering.Write {
	return numbering.New(current, s.numbers, func(lastUsed int64) bool { return unaware(current, &sighting{service: s}, lastUsed) == nil })
}

func idle(b model.Binding) model.Binding {
	b.IdleSince = time.Now().Unix()
	return b
}

// released returns a port's binding once an operator has freed it.
func released(current *state.State, port model.Port) model.Binding {
	return idle(current.Decided(port.Binding, model.Host{}))
}

func (s *service) Bind(ctx context.Context, req *rpc.BindRequest) (*rpc.BindResponse, error) {
	seen := s.sight(ctx, req.GetUnlessOnline() != "")
	port, err := s.rebind(ctx, req.GetPort(), func(current *state.State, port model.Port) (model.Binding, error) {
		host, err := member(current, callOf(ctx).caller)
		switch b, silent := port.Binding, model.HostName(req.GetUnlessOnline()); {
		case err != nil:
			return b, err
		case b.HostID == host.ID && req.GetReplaces() == 0:
			return b, nil
		case req.GetMove(), !b.Bound():
		case req.GetReplaces() == 0:
			return b, refuse(connect.CodeFailedPrecondition, port.Name, "is attached on host %s: detach it there, or take it over with --move", b.Host)
		case b.Generation > req.GetReplaces():
			return b, refuse(connect.CodeAborted, port.Name, "has just been attached on host %s", b.Host)
		case seen.Online(silent):
			return b, refuse(connect.CodeAborted, port.Name, "is attached on host %s, which is in touch with the server but does not answer host %s: "+
				"check that it lets in TCP port %d", silent, host.Name, model.PeerPort)
		case seen.Doubt() != nil:
			return b, refuse(connect.CodeAborted, port.Name, "is attached on host %s, which may be alive: %v", silent, seen.Doubt())
		}
		return current.Decided(port.Binding, host), checkRoom(current, host, port)
	})
	return &rpc.BindResponse{Port: port}, err
}

func checkRoom(current *state.State, host model.Host, port model.Port) error {
	if port.Binding.HostID == host.ID || current.BoundCount(host.Name) < model.MaxHostPorts {
		return nil
	}
	return refuse(connect.CodeResourceExhausted, port.Name, "host %s has %d ports, the most that it can: detach one first", host.Name, model.MaxHostPorts)
}

func (s *service) Claim(ctx context.Context, req *rpc.ClaimRequest) (*rpc.ClaimResponse, error) {
	claim := req.GetBinding().Model()
	claim.IdleSince = 0
	port, err := s.rebind(ctx, req.GetPort(), func(current *state.State, port model.Port) (model.Binding, error) {
		host, err := member(current, callOf(ctx).caller)
		switch {
		case err != nil:
			return claim, err
		case claim.Host != host.Name || claim.HostID != host.ID:
			return claim, refuse(connect.CodePermissionDenied, port.Name, "host %s can claim it only for itself", host.Name)
		case !claim.Newer(port.Binding):
			return claim, nil
		case !current.Decided(port.Binding, model.Host{}).Newer(claim): // nothing could take it back
			return claim, refuse(connect.CodeInvalidArgument, port.Name, "generation %d follows none that this cluster has made", claim.Generation)
		}
		return claim, checkRoom(current, host, port)
	})
	return &rpc.ClaimResponse{Binding: port.GetBinding()}, err
}

// Unbind adds only one to the generation, so that it loses to the claim of a
// host that the guest has moved to.
func (s *service) Unbind(ctx context.Context, req *rpc.UnbindRequest) (*rpc.UnbindResponse, error) {
	caller := callOf(ctx).host()
	_, err := s.rebind(ctx, req.GetPort(), func(_ *state.State, port model.Port) (model.Binding, error) {
		if b := port.Binding; b.Host == caller && b.Generation == req.GetGeneration() {
			return idle(b.Next(model.Host{})), nil
		}
		return port.Binding, nil
	})
	if connect.CodeOf(err) == connect.CodeNotFound {
		err = nil // the host does not hold it, then
	}
	return &rpc.UnbindResponse{}, err
}

func (s *service) ReleasePort(ctx context.Context, req *rpc.ReleasePortRequest) (*rpc.ReleasePortResponse, error) {
	var version int64
	port, err := s.rebind(ctx, req.GetName(), func(current *state.State, port model.Port) (model.Binding, error) {
		if version = current.PortVersion(port.Name); !port.Binding.Bound() {
			return port.Binding, nil
		}
		return released(current, port), nil
	})
	port.Version = version
	return &rpc.ReleasePortResponse{Port: port}, err
}

func (s *service) Listen(ctx context.Context, req *rpc.ListenRequest) (*rpc.ListenResponse, error) {
	groups, err := readMulticast(req.GetGroups())
	if err != nil {
		return nil, err
	}
	_, err = s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		host, err := member(current, callOf(ctx).caller)
		if err != nil {
			return nil, err
		}
		switch port, err := findPort(current, req.GetPort()); {
		case err != nil:
			return nil, err
		case port.Binding.HostID != host.ID:
			return nil, refuse(connect.CodeFailedPrecondition, port.Name, "is not attached on host %s, which so cannot speak for it", host.Name)
		case slices.Equal(port.Multicast, groups):
			return nil, nil
		default:
			return []state.Edit{state.PutBinding(port.Name, port.Binding, groups...)}, nil
		}
	})
	return &rpc.ListenResponse{}, err
}

// readMulticast returns the groups as [model.Port] has them.
func readMulticast(texts []string) (groups []netip.Addr, _ error) {
	if len(texts) > model.MaxMulticast {
		return nil, refuse(connect.CodeInvalidArgument, "", "%d groups are too many: list at most %d, or %s for all", len(texts), model.MaxMulticast, model.AllMulticast)
	}
	for _, text := range texts {
		a, err := model.ParseMulticast(text)
		if err != nil {
			return nil, refuse(connect.CodeInvalidArgument, "", "%v", err)
		}
		groups = append(groups, a)
	}
	if slices.Contains(groups, model.AllMulticast) {
		return []netip.Addr{model.AllMulticast}, nil
	}
	slices.SortFunc(groups, netip.Addr.Compare)
	return slices.Compact(groups), nil
}
