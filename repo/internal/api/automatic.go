package api

import (
	"context"
	"log/slog"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/numbering"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

func (s *service) EnsurePort(ctx context.Context, req *rpc.EnsurePortRequest) (*rpc.EnsurePortResponse, error) {
	mac, err := model.ParsePortMAC(req.GetMac())
	if err != nil {
		return nil, refuse(connect.CodeInvalidArgument, "", "%v", err)
	}
	var name model.PortName
	after, changes, err := s.configure(ctx, func(current *state.State) (plan.Plan, error) {
		n, err := findNetwork(current, req.GetNetwork())
		if err != nil {
			return plan.Plan{}, err
		}
		var exists bool
		if name, exists = current.Claims().Owner(state.MACClaim(n.Name, mac)); exists {
			return plan.Plan{}, nil
		}
		if n.Bridge == "" || n.DeclaredOnly {
			return plan.Plan{}, refuse(connect.CodeFailedPrecondition, "", "%v", n.ErrUndeclared(mac))
		}
		name = plan.AutomaticName(current, n.Name, mac, req.GetGuest())
		p, err := plan.Automatic(current, name, mac)
		p.Edits = append(p.Edits, state.PutBinding(name, idle(model.Binding{})))
		return p, err
	})
	if err != nil {
		return nil, err
	}
	if len(changes) > 0 {
		s.Log.Info("made an automatic port", "port", name, "mac", mac, "host", callOf(ctx).host())
	}
	port, err := findPort(after, string(name))
	return &rpc.EnsurePortResponse{Port: rpc.FromPort(port)}, err
}

// Collect deletes the automatic ports that have run nowhere for ttl, until ctx ends.
func Collect(ctx context.Context, db *store.Store, ttl time.Duration, log *slog.Logger) {
	// The first round waits too, for the claims that hosts made while the server was away.
	ticker := time.NewTicker(min(max(ttl/4, time.Second), time.Hour))
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		var gone []model.PortName
		_, err := db.Update(ctx, func(current *state.State) (edits []state.Edit, _ error) {
			edits, gone = collectAbandoned(current, time.Now().Add(-ttl))
			return edits, nil
		})
		if err != nil && ctx.Err() == nil {
			log.Warn("could not delete abandoned ports", "err", err)
		} else if err == nil && gone != nil {
			log.Info("deleted automatic ports whose guests are long gone", "ports", gone)
		}
	}
}

// collectAbandoned deletes as many as one write can.
func collectAbandoned(current *state.State, before time.Time) (edits []state.Edit, names []model.PortName) {
	numbers := numbering.Releasing(current)
	for port := range current.Ports("") {
		if b := port.Binding; port.Automatic && !b.Bound() && b.IdleSince < before.Unix() {
			edits = append(edits, state.Delete(state.KindPort, port.Name), state.Delete(state.KindBinding, port.Name))
			numbers.Release(port.Name)
			if names = append(names, port.Name); len(names) == batchSize {
				break
			}
		}
	}
	return append(edits, numbers.Edits()...), names
}
