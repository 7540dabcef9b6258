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

// Collect deletes the automatic ports that have run nowhere for ttl, until ctx
// ends. Each server may run it, since a write checks them again.
func Collect(ctx context.Context, db *store.Store, ttl time.Duration, log *slog.Logger) {
	for {
		// A round waits with a quorum, for the claims that hosts made while there was none.
		has, changed := db.Quorum()
		select {
		case <-time.After(min(max(ttl/4, time.Second), time.Hour)):
		case <-changed:
			continue
		case <-ctx.Done():
			return
		}
		before := time.Now().Add(-ttl)
		candidates := abandoned(db.State(), before) // which takes too long for a write's turn
		if !has || candidates == nil {
			continue
		}
		var gone []model.PortName
		_, err := db.Update(ctx, func(current *state.State) (edits []state.Edit, _ error) {
			edits, gone = collectAbandoned(current, candidates, before)
			return edits, nil
		})
		if err != nil && ctx.Err() == nil {
			log.Warn("could not delete abandoned ports", "err", err)
		} else if err == nil && gone != nil {
			log.Info("deleted automatic ports whose guests are long gone", "ports", gone)
		}
	}
}

func isAbandoned(port model.Port, before time.Time) bool {
	return port.Automatic && !port.Binding.Bound() && port.Binding.IdleSince < before.Unix()
}

// abandoned returns as many as one write can delete.
func abandoned(current *state.State, before time.Time) (names []model.PortName) {
	for port := range current.Ports("") {
		if !isAbandoned(port, before) {
			continue
		}
		if names = append(names, port.Name); len(names) == batchSize {
			break
		}
	}
	return names
}

// collectAbandoned deletes those of the candidates that are still abandoned.
func collectAbandoned(current *state.State, candidates []model.PortName, before time.Time) (edits []state.Edit, names []model.PortName) {
	numbers := numbering.Releasing(current)
	for _, name := range candidates {
		if port, _ := current.Port(name); isAbandoned(port, before) {
			edits = append(edits, state.Delete(state.KindPort, name), state.Delete(state.KindBinding, name))
			numbers.Release(name)
			names = append(names, name)
		}
	}
	return append(edits, numbers.Edits()...), names
}
