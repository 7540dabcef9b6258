package api

import (
	"context"

	"weft/internal/rpc"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
)

func (s *service) GetFabric(ctx context.Context, _ *rpc.GetFabricRequest) (*rpc.GetFabricResponse, error) {
	current, err := s.Store.Sync(ctx)
	if err != nil {
		return nil, err
	}
	return &rpc.GetFabricResponse{Fabric: rpc.FromFabric(current.Fabric)}, nil
}

func (s *service) SetFabric(ctx context.Context, req *rpc.SetFabricRequest) (*rpc.SetFabricResponse, error) {
	describe := func(current *state.State) (*rpc.Fabric, error) {
		m := rpc.FromFabric(current.Fabric)
		return m, setFields(m, req.GetFabric(), req.GetFields(),
			"vxlan_port", "mode", "paths", "anycast", "anycast_sources", "vlans", "prefix", "labels", "underlay", "switches", "links")
	}
	var maker plan.Maker
	current := s.Store.State()
	m, err := describe(current)
	if err != nil {
		return nil, err
	}
	maker.Prepare(ctx, current, m)
	after, _, err := s.configure(ctx, func(current *state.State) (plan.Plan, error) {
		m, err := describe(current)
		if err != nil {
			return plan.Plan{}, err
		}
		return maker.Make(ctx, current, &rpc.ApplyRequest{Config: &rpc.Config{Fabric: m}})
	})
	if err != nil {
		return nil, err
	}
	return &rpc.SetFabricResponse{Fabric: settingsOf(after)}, nil
}

// settingsOf returns the fabric without its plan.
func settingsOf(current *state.State) *rpc.Fabric {
	f := current.Fabric
	f.Plan = ""
	return rpc.FromFabric(f)
}
