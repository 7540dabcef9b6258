package api

import (
	"context"
	"fmt"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

func (s *service) CreatePublicPool(ctx context.Context, req *rpc.CreatePublicPoolRequest) (*rpc.CreatePublicPoolResponse, error) {
	m := req.GetPublicPool()
	pool, err := poolKind.put(ctx, s, m.GetName(), 0, func(current *state.State) (*rpc.Config, error) {
		return &rpc.Config{PublicPools: []*rpc.PublicPool{m}}, checkNew(state.KindPool, m.GetName(), current.Pool)
	})
	return &rpc.CreatePublicPoolResponse{PublicPool: pool}, err
}

func (s *service) SetPublicPool(ctx context.Context, req *rpc.SetPublicPoolRequest) (*rpc.SetPublicPoolResponse, error) {
	name := req.GetPublicPool().GetName()
	pool, err := poolKind.put(ctx, s, name, req.GetPublicPool().GetVersion(), func(current *state.State) (*rpc.Config, error) {
		old, err := findPool(current, name)
		if err != nil {
			return nil, err
		}
		m := rpc.FromPool(old)
		return &rpc.Config{PublicPools: []*rpc.PublicPool{m}}, setFields(m, req.GetPublicPool(), req.GetFields(), "subnets", "interface")
	})
	return &rpc.SetPublicPoolResponse{PublicPool: pool}, err
}

func (s *service) DeletePublicPool(ctx context.Context, req *rpc.DeletePublicPoolRequest) (*rpc.DeletePublicPoolResponse, error) {
	return &rpc.DeletePublicPoolResponse{}, poolKind.remove(ctx, s, req, func(current *state.State, pool model.PublicPool) error {
		var users []string
		for _, subnet := range pool.Subnets {
			for a, port := range current.Claims().PublicIn(subnet.CIDR) {
				users = append(users, fmt.Sprintf("%s (%s)", port, a))
			}
		}
		return checkUnused(pool.Name, "its addresses are in use: first change the public-ips of port", users)
	})
}
