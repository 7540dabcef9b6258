package api

import (
	"context"
	"iter"
	"strings"

	"weft/internal/model"
	"weft/internal/modes"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// The number of labels in each kind's path.
const (
	tenantDepth = 1 + iota
	networkDepth
	portDepth
)

// scope returns the latest state, and a path of at most that depth which exists in it.
func (s *service) scope(ctx context.Context, path string, depth int) (*state.State, string, error) {
	current, err := s.Store.Sync(ctx)
	if err != nil || path == "" {
		return current, "", err
	}
	switch min(depth, strings.Count(path, "/")+1) {
	case tenantDepth:
		_, err = findTenant(current, path)
	case networkDepth:
		_, err = findNetwork(current, path)
	case portDepth:
		_, err = findPort(current, path)
	}
	return current, strings.ToLower(path), err
}

func collect[Object, T any](objects iter.Seq[Object], convert func(Object) T) (all []T) {
	for o := range objects {
		all = append(all, convert(o))
	}
	return all
}

// listOwned lists a tenant's routers or groups, or all, or the one that find returns.
func listOwned[Object, M any](ctx context.Context, s *service, path string,
	find func(*state.State, string) (Object, error), under func(*state.State, string) iter.Seq[Object], convert func(Object) M,
) ([]M, error) {
	tenant, _, single := strings.Cut(path, "/")
	current, tenant, err := s.scope(ctx, tenant, tenantDepth)
	switch {
	case err != nil:
		return nil, err
	case single:
		object, err := find(current, path)
		return []M{convert(object)}, err
	}
	return collect(under(current, tenant), convert), nil
}

func (s *service) ListTenants(ctx context.Context, req *rpc.ListTenantsRequest) (*rpc.ListTenantsResponse, error) {
	current, path, err := s.scope(ctx, req.GetPath(), tenantDepth)
	if err != nil {
		return nil, err
	}
	return &rpc.ListTenantsResponse{Tenants: collect(current.Tenants(path), rpc.FromTenant)}, nil
}

func (s *service) ListNetworks(ctx context.Context, req *rpc.ListNetworksRequest) (*rpc.ListNetworksResponse, error) {
	current, path, err := s.scope(ctx, req.GetPath(), networkDepth)
	if err != nil {
		return nil, err
	}
	return &rpc.ListNetworksResponse{Networks: collect(current.Networks(path), rpc.FromNetwork)}, nil
}

func (s *service) ListPorts(ctx context.Context, req *rpc.ListPortsRequest) (*rpc.ListPortsResponse, error) {
	current, path, err := s.scope(ctx, req.GetPath(), portDepth)
	if err != nil {
		return nil, err
	}
	return &rpc.ListPortsResponse{Ports: collect(current.Ports(path), rpc.FromPort)}, nil
}

func (s *service) ListRouters(ctx context.Context, req *rpc.ListRoutersRequest) (*rpc.ListRoutersResponse, error) {
	routers, err := listOwned(ctx, s, req.GetPath(), findRouter, (*state.State).Routers, rpc.FromRouter)
	return &rpc.ListRoutersResponse{Routers: routers}, err
}

func (s *service) ListSecurityGroups(ctx context.Context, req *rpc.ListSecurityGroupsRequest) (*rpc.ListSecurityGroupsResponse, error) {
	groups, err := listOwned(ctx, s, req.GetPath(), findGroup, (*state.State).Groups, rpc.FromGroup)
	return &rpc.ListSecurityGroupsResponse{SecurityGroups: groups}, err
}

func (s *service) ListPublicPools(ctx context.Context, req *rpc.ListPublicPoolsRequest) (*rpc.ListPublicPoolsResponse, error) {
	current, err := s.Store.Sync(ctx)
	if err != nil {
		return nil, err
	}
	var pool model.PublicPool
	if req.GetPath() != "" {
		if pool, err = findPool(current, req.GetPath()); err != nil {
			return nil, err
		}
	}
	return &rpc.ListPublicPoolsResponse{PublicPools: collect(current.Pools(string(pool.Name)), rpc.FromPool)}, nil
}

func (s *service) ListHosts(ctx context.Context, req *rpc.ListHostsRequest) (*rpc.ListHostsResponse, error) {
	current, err := s.Store.Sync(ctx)
	if err != nil {
		return nil, err
	}
	var name model.HostName
	if req.GetPath() != "" {
		if name, err = parseName(req.GetPath(), model.ParseHostName); err != nil {
			return nil, err
		}
		if _, ok := current.Host(name); !ok {
			return nil, notFound(state.KindHost, name)
		}
	}
	census := s.census(ctx, 0)
	return &rpc.ListHostsResponse{Hosts: collect(current.Hosts(string(name)), func(h model.Host) *rpc.Host {
		m := rpc.FromHost(h)
		m.Online, m.Key = census.Online(h.Name), nil
		for _, l := range modes.Locate(current.Fabric, h) {
			m.Places = append(m.Places, l.At.String())
		}
		if strings.Join(m.Places, "") == "" {
			m.Places = nil
		}
		return m
	})}, nil
}
