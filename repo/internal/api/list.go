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
	current, err := s.read(ctx)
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

// owned is [service.scope] for a kind that lies beside a tenant's networks.
func (k kind[Object, M]) owned(ctx context.Context, s *service, path string) (*state.State, string, error) {
	tenant, _, single := strings.Cut(path, "/")
	current, _, err := s.scope(ctx, tenant, tenantDepth)
	if err == nil && single {
		_, err = k.find(current, path)
	}
	return current, strings.ToLower(path), err
}

// list returns a page of the objects that from yields for a path and a name.
func (k kind[Object, M]) list(req listing, current *state.State, path string, from func(path, after string) iter.Seq[Object]) ([]M, string, error) {
	return page(req, k.Kind, path, from, func(o Object) M { return k.show(current, o) })
}

func (s *service) ListTenants(ctx context.Context, req *rpc.ListTenantsRequest) (*rpc.ListTenantsResponse, error) {
	current, path, err := s.scope(ctx, req.GetPath(), tenantDepth)
	if err != nil {
		return nil, err
	}
	tenants, next, err := tenantKind.list(req, current, path, current.TenantsFrom)
	return &rpc.ListTenantsResponse{Tenants: tenants, NextPageToken: next}, err
}

func (s *service) ListNetworks(ctx context.Context, req *rpc.ListNetworksRequest) (*rpc.ListNetworksResponse, error) {
	current, path, err := s.scope(ctx, req.GetPath(), networkDepth)
	if err != nil {
		return nil, err
	}
	networks, next, err := networkKind.list(req, current, path, current.NetworksFrom)
	return &rpc.ListNetworksResponse{Networks: networks, NextPageToken: next}, err
}

func (s *service) ListPorts(ctx context.Context, req *rpc.ListPortsRequest) (*rpc.ListPortsResponse, error) {
	current, path, err := s.scope(ctx, req.GetPath(), portDepth)
	if err != nil {
		return nil, err
	}
	ports, next, err := portKind.list(req, current, path, func(path, after string) iter.Seq[model.Port] {
		return current.PortsFrom(path, model.PortName(after))
	})
	return &rpc.ListPortsResponse{Ports: ports, NextPageToken: next}, err
}

func (s *service) ListRouters(ctx context.Context, req *rpc.ListRoutersRequest) (*rpc.ListRoutersResponse, error) {
	current, path, err := routerKind.owned(ctx, s, req.GetPath())
	if err != nil {
		return nil, err
	}
	routers, next, err := routerKind.list(req, current, path, current.RoutersFrom)
	return &rpc.ListRoutersResponse{Routers: routers, NextPageToken: next}, err
}

func (s *service) ListSecurityGroups(ctx context.Context, req *rpc.ListSecurityGroupsRequest) (*rpc.ListSecurityGroupsResponse, error) {
	current, path, err := groupKind.owned(ctx, s, req.GetPath())
	if err != nil {
		return nil, err
	}
	groups, next, err := groupKind.list(req, current, path, current.GroupsFrom)
	return &rpc.ListSecurityGroupsResponse{SecurityGroups: groups, NextPageToken: next}, err
}

func (s *service) ListPublicPools(ctx context.Context, req *rpc.ListPublicPoolsRequest) (*rpc.ListPublicPoolsResponse, error) {
	current, err := s.read(ctx)
	if err != nil {
		return nil, err
	}
	var pool model.PublicPool
	if req.GetPath() != "" {
		if pool, err = findPool(current, req.GetPath()); err != nil {
			return nil, err
		}
	}
	pools, next, err := poolKind.list(req, current, string(pool.Name), current.PoolsFrom)
	return &rpc.ListPublicPoolsResponse{PublicPools: pools, NextPageToken: next}, err
}

func (s *service) ListHosts(ctx context.Context, req *rpc.ListHostsRequest) (*rpc.ListHostsResponse, error) {
	current, err := s.read(ctx)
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
	hosts, next, err := page(req, state.KindHost, string(name), current.HostsFrom, func(h model.Host) *rpc.Host {
		m := rpc.FromHost(h)
		m.Online, m.Outages, m.Key = census.Online(h.Name), census.Outages(h.Name), nil
		for _, l := range modes.Locate(current.Fabric, h) {
			m.Places = append(m.Places, l.At.String())
		}
		if strings.Join(m.Places, "") == "" {
			m.Places = nil
		}
		return m
	})
	return &rpc.ListHostsResponse{Hosts: hosts, NextPageToken: next}, err
}
