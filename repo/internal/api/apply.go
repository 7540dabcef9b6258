package api

import (
	"context"
	"errors"
	"slices"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/numbering"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
)

const (
	// batchSize leaves room for the binding and the numbers that go with each port.
	batchSize   = store.MaxEdits / (1 + numbering.MaxEditsPerPort)
	defaultWait = 30 * time.Second
)

// errStale says that the state has changed in a way that a plan did not foresee.
var errStale = errors.New("the plan is stale")

func (s *service) Apply(ctx context.Context, req *rpc.ApplyRequest) (*rpc.ApplyResponse, error) {
	return s.apply(ctx, req, func(*rpc.Progress) {})
}

func (s *service) ApplyStream(ctx context.Context, req *rpc.ApplyStreamRequest, stream *connect.ServerStream[rpc.ApplyStreamResponse]) error {
	res, err := s.apply(ctx, req.GetRequest(), func(p *rpc.Progress) {
		_ = stream.Send(&rpc.ApplyStreamResponse{Progress: p}) // if the caller has gone, ctx ends too
	})
	if err != nil {
		return s.status(ctx, err)
	}
	for rest := res.GetChanges(); ; {
		n := min(len(rest), partSize)
		err := stream.Send(&rpc.ApplyStreamResponse{Result: &rpc.ApplyResponse{Changes: rest[:n], Revision: res.GetRevision()}})
		if rest = rest[n:]; err != nil || len(rest) == 0 {
			return err
		}
	}
}

func (s *service) apply(ctx context.Context, req *rpc.ApplyRequest, report func(*rpc.Progress)) (*rpc.ApplyResponse, error) {
	// Guests that start wait for configure, so they must not wait for the fabric's paths too.
	maker := plan.Maker{Progress: func(done, total int) { report(progressOf("checking", done, total)) }}
	maker.Prepare(ctx, s.Store.State(), req.GetConfig().GetFabric())
	decide := func(current *state.State) (plan.Plan, error) { return maker.Make(ctx, current, req) }
	if req.GetDryRun() {
		current, err := s.Store.Sync(ctx)
		if err != nil {
			return nil, err
		}
		p, err := decide(current)
		return &rpc.ApplyResponse{Changes: p.Changes, Revision: current.Revision}, err
	}
	after, changes, err := s.configure(ctx, decide)
	if err != nil {
		return nil, err
	}
	return &rpc.ApplyResponse{Changes: changes, Revision: after.Revision}, nil
}

// configure carries out the plan that decide makes, and returns a state that
// holds the result. If another server interferes, it asks for a new plan.
func (s *service) configure(ctx context.Context, decide func(*state.State) (plan.Plan, error)) (*state.State, []*rpc.Change, error) {
	select {
	case s.planning <- struct{}{}:
		defer func() { <-s.planning }()
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
	var changes []*rpc.Change
	for begun := false; ; {
		base, err := s.Store.Sync(ctx)
		if err != nil {
			return nil, nil, err
		}
		p, err := decide(base)
		if err != nil {
			return nil, nil, err
		}
		if !begun { // a later plan has only the rest
			changes = p.Changes
		}
		revision, err := s.write(ctx, base.Revision, p)
		if !errors.Is(err, errStale) {
			return s.Store.State(), changes, err
		}
		begun = begun || revision > base.Revision
	}
}

// write makes the edits that were planned at a revision, a batch at a time, so
// that hosts can bind ports meanwhile. It returns the revision that it reached.
func (s *service) write(ctx context.Context, revision int64, p plan.Plan) (int64, error) {
	for _, batch := range batches(p.Edits) {
		next, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
			if current.ConfigRevision > revision {
				return nil, errStale
			}
			if p.Disruptive && batch[len(batch)-1].Kind == state.KindFabric {
				for range current.Bound() {
					return nil, errStale
				}
			}
			edits, err := withBindings(current, batch)
			if err != nil {
				return nil, err
			}
			numbers := s.numbering(current)
			numbers.Follow(batch)
			return append(edits, numbers.Edits()...), nil
		})
		if err != nil {
			return revision, err
		}
		revision = next
	}
	return revision, nil
}

// batches cuts edits into writes that stay within etcd's limits.
func batches(edits []state.Edit) (all [][]state.Edit) {
	start, bytes := 0, 0
	for i, e := range edits {
		size := len(e.Name) + len(e.Value)
		if i > start && (i-start == batchSize || bytes+size > plan.MaxWriteBytes) {
			all, start, bytes = append(all, edits[start:i]), i, 0
		}
		bytes += size
	}
	if start < len(edits) {
		all = append(all, edits[start:])
	}
	return all
}

// withBindings has the ports that a batch deletes take their bindings along.
func withBindings(current *state.State, batch []state.Edit) ([]state.Edit, error) {
	edits := slices.Clone(batch)
	for _, e := range batch {
		if e.Delete && e.Kind == state.KindPort {
			if port, _ := current.Port(model.PortName(e.Name)); port.Binding.Bound() {
				return nil, errStale
			}
			edits = append(edits, state.Delete(state.KindBinding, e.Name))
		}
	}
	return edits, nil
}

func (s *service) Wait(ctx context.Context, req *rpc.WaitRequest) (*rpc.WaitResponse, error) {
	timeout, err := positive("timeout", req.GetTimeout(), defaultWait)
	if err != nil {
		return nil, err
	}
	tenants := map[model.TenantName]bool{}
	for _, text := range req.GetTenants() {
		name, err := parseName(text, model.ParseTenantName)
		if err != nil {
			return nil, err
		}
		tenants[name] = true
	}
	current, err := s.Store.Sync(ctx)
	if err != nil {
		return nil, err
	}
	if req.GetRevision() > current.Revision {
		return nil, fail(connect.CodeInvalidArgument, "revision %d is yet to come: the latest is %d", req.GetRevision(), current.Revision)
	}

	pending := s.awaitHosts(ctx, timeout, req.GetRevision(), func(host model.HostName) bool {
		return len(tenants) == 0 || serves(current, host, tenants)
	})
	res := &rpc.WaitResponse{}
	for _, host := range pending {
		res.PendingHosts = append(res.PendingHosts, string(host))
	}
	return res, ctx.Err()
}

// serves reports whether a host has a port or a physical segment of one of the tenants.
func serves(current *state.State, host model.HostName, tenants map[model.TenantName]bool) bool {
	for port := range current.BoundTo(host) {
		if tenants[port.Network().Tenant()] {
			return true
		}
	}
	for n := range current.JoinedAt(host) {
		if tenants[n.Name.Tenant()] {
			return true
		}
	}
	return false
}
