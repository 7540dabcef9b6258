package api

import (
	"context"
	"path"
	"slices"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
)

// Reclaim stores the binding as it was, so that of several hosts the latest wins, whichever calls first.
func (s *service) Reclaim(ctx context.Context, req *rpc.ReclaimRequest) (*rpc.ReclaimResponse, error) {
	had, faults := req.GetPort().Model()
	if faults != nil {
		return nil, faults
	}
	claim, restore := had.Binding, s.Store.State().Restore
	switch caller := callOf(ctx).host(); {
	case claim.Host != caller:
		return nil, refuse(connect.CodePermissionDenied, had.Name, "host %s can reclaim it only for itself", caller)
	case claim.Epoch >= restore.Epoch || !(model.Binding{Epoch: claim.Epoch}).Decided(model.Host{}, restore.Revision).Newer(claim):
		return nil, refuse(connect.CodeFailedPrecondition, had.Name, "its binding is not from before a restore")
	}
	name := had.Name
	if had.Automatic {
		var err error
		if name, err = s.remake(ctx, had); err != nil {
			return nil, err
		}
	}

	var port model.Port
	_, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		host, err := member(current, callOf(ctx).caller)
		if err != nil {
			return nil, err
		}
		next := model.Binding{Host: host.Name, HostID: host.ID, Epoch: claim.Epoch, Generation: claim.Generation} // it may have joined anew
		if port, err = findPort(current, string(name)); err != nil || !next.Newer(port.Binding) {
			return nil, err
		}
		if err := checkRoom(current, host, port); err != nil {
			return nil, err
		}
		numbers := s.numbering(current)
		if port.MAC == had.MAC {
			numbers.Recover(name, had.NumberOn(host.ID))
		}
		port.Binding, port.Numbers = next, numbers.Bind(name, host.ID)
		return append(numbers.Edits(), state.PutBinding(name, next, port.Multicast...)), nil
	})
	return &rpc.ReclaimResponse{Port: rpc.FromPort(port)}, err
}

// remake returns the port that has an automatic port's MAC, and makes it if there is none.
func (s *service) remake(ctx context.Context, had model.Port) (name model.PortName, err error) {
	after, changes, err := s.configure(ctx, func(current *state.State) (plan.Plan, error) {
		n, err := findNetwork(current, string(had.Name.Network()))
		if err != nil {
			return plan.Plan{}, err
		}
		var exists bool
		if name, exists = current.Owner(state.MACClaim(n.Name, had.MAC)); exists {
			return plan.Plan{}, nil
		}
		if n.Bridge == "" || n.DeclaredOnly {
			return plan.Plan{}, refuse(connect.CodeNotFound, "", "%v", n.ErrUndeclared(had.MAC))
		}
		name = plan.AutomaticName(current, n.Name, had.MAC, path.Base(string(had.Name)))
		p, err := plan.Remade(current, name, had)
		p.Edits = append(p.Edits, state.PutBinding(name, idle(model.Binding{})))
		return p, err
	})
	if err != nil || len(changes) == 0 {
		return name, err
	}
	if port, _ := after.Port(name); slices.Equal(port.IPs, had.IPs) {
		s.Log.Info("made an automatic port again", "port", name, "host", had.Binding.Host)
	} else {
		s.Log.Warn("made an automatic port again, with other addresses: have its guest renew them", "port", name, "had", had.IPs, "has", port.IPs)
	}
	return name, nil
}
