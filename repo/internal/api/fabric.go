package api

import (
	"context"
	"slices"

	"connectrpc.com/connect"

	"weft/internal/rpc"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
)

func (s *service) GetFabric(ctx context.Context, _ *rpc.GetFabricRequest) (*rpc.GetFabricResponse, error) {
	current, err := s.read(ctx)
	if err != nil {
		return nil, err
	}
	m := rpc.FromFabric(current.Fabric)
	m.Version = versionOf(current, state.KindFabric, "")
	return &rpc.GetFabricResponse{Fabric: m}, nil
}

func (s *service) SetFabric(ctx context.Context, req *rpc.SetFabricRequest) (*rpc.SetFabricResponse, error) {
	describe := func(current *state.State) (*rpc.Fabric, error) {
		m := rpc.FromFabric(current.Fabric)
		err := setFields(m, req.GetFabric(), req.GetFields(),
			"vxlan_port", "mode", "discover", "paths", "anycast", "anycast_sources", "vlans", "prefix", "labels", "underlay", "switches", "links")
		if fields := req.GetFields().GetPaths(); err == nil && m.GetDiscover() && (slices.Contains(fields, "switches") || slices.Contains(fields, "links")) {
			err = refuse(connect.CodeInvalidArgument, "", "a discovered fabric takes its topology from its switches: give none, or turn discover off")
		}
		return m, err
	}
	var maker plan.Maker
	current := s.Store.State()
	m, err := describe(current)
	if err != nil {
		return nil, err
	}
	maker.Prepare(ctx, current, m)
	after, _, err := s.carryOut(ctx, job{conditions: unchanged(state.KindFabric, "", req.GetFabric().GetVersion()), decide: func(current *state.State) (plan.Plan, error) {
		m, err := describe(current)
		if err != nil {
			return plan.Plan{}, err
		}
		return maker.Make(ctx, current, &rpc.ApplyRequest{Config: &rpc.Config{Fabric: m}})
	}})
	if err != nil {
		return nil, err
	}
	m = settingsOf(after)
	m.Version = versionOf(after, state.KindFabric, "")
	return &rpc.SetFabricResponse{Fabric: m}, nil
}

// settingsOf returns the fabric without its plan.
func settingsOf(current *state.State) *rpc.Fabric {
	f := current.Fabric
	f.Plan = ""
	return rpc.FromFabric(f)
}
