package api

import (
	"context"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
)

const defaultWait = 30 * time.Second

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
	config := req.GetConfig()
	maker := plan.Maker{Progress: func(done, total int) { report(progressOf("checking", done, total)) }}
	// Other large applies wait for this one, so they must not wait for the fabric's paths too.
	maker.Prepare(ctx, s.Store.State(), config.GetFabric())
	j := job{
		decide: func(current *state.State) (plan.Plan, error) {
			confined, err := confine(ctx, current, req)
			if err != nil {
				return plan.Plan{}, err
			}
			return maker.Make(ctx, current, confined)
		},
		conditions: conditionsOf(config),
		large:      len(config.GetTenants())+len(config.GetNetworks())+len(config.GetPorts())+len(config.GetRouters())+len(config.GetSecurityGroups()) > batchSize,
		report:     report,
	}
	if req.GetDryRun() {
		current, err := s.read(ctx)
		if err != nil {
			return nil, err
		}
		p, err := j.plan(current)
		return &rpc.ApplyResponse{Changes: p.Changes, Revision: current.Revision}, err
	}
	after, changes, err := s.carryOut(ctx, j)
	if err != nil {
		return nil, err
	}
	return &rpc.ApplyResponse{Changes: changes, Revision: after.Revision}, nil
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
