package api

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// routerFor returns the router of a network's tenant that has a name, or a new one.
func routerFor(current *state.State, network model.NetworkName, text string) (model.Router, error) {
	name, err := parseName(cmp.Or(text, "main"), model.Within[model.RouterName](string(network)))
	r, _ := current.Router(name)
	r.Name = name
	return r, err
}

func (s *service) CreateRouter(ctx context.Context, req *rpc.CreateRouterRequest) (*rpc.CreateRouterResponse, error) {
	m := req.GetRouter()
	r, err := routerKind.put(ctx, s, m.GetName(), 0, func(current *state.State) (*rpc.Config, error) {
		config := &rpc.Config{Tenants: missingTenant(current, m.GetName()), Routers: []*rpc.Router{m}}
		return config, checkNew(state.KindRouter, m.GetName(), current.Router)
	})
	return &rpc.CreateRouterResponse{Router: r}, err
}

func (s *service) SetRouter(ctx context.Context, req *rpc.SetRouterRequest) (*rpc.SetRouterResponse, error) {
	name := req.GetRouter().GetName()
	r, err := routerKind.put(ctx, s, name, req.GetRouter().GetVersion(), func(current *state.State) (*rpc.Config, error) {
		old, err := findRouter(current, name)
		if err != nil {
			return nil, err
		}
		m, amends := rpc.FromRouter(old), req.GetAdd() != nil || req.GetRemove() != nil
		if len(req.GetFields().GetPaths()) > 0 || !amends {
			err = setFields(m, req.GetRouter(), req.GetFields(), "networks", "outside", "nat_limit", "routes")
		}
		if err == nil && amends {
			m, err = amendRouter(m, req.GetRemove(), req.GetAdd())
		}
		return &rpc.Config{Routers: []*rpc.Router{m}}, err
	})
	return &rpc.SetRouterResponse{Router: r}, err
}

func amendRouter(m, remove, add *rpc.Router) (*rpc.Router, error) {
	r, faults := m.Model()
	out, ofOut := (&rpc.Router{Name: m.GetName(), Networks: remove.GetNetworks()}).Model()
	in, ofIn := (&rpc.Router{Name: m.GetName(), Networks: add.GetNetworks(), Routes: add.GetRoutes()}).Model()
	if faults = slices.Concat(faults, ofOut, ofIn); faults != nil {
		return nil, faults
	}
	for _, n := range out.Networks {
		if !drop(&r.Networks, func(own model.NetworkName) bool { return own == n }) {
			faults.Add(m.GetName(), "networks", fmt.Errorf("%s is not among them: 'weft get routers %s' lists them", n, r.Name))
		}
	}
	for _, route := range remove.GetRoutes() {
		to, err := model.ParsePrefix(route.GetTo())
		if err == nil && !drop(&r.Routes, func(own model.StaticRoute) bool { return own.To == to }) {
			err = fmt.Errorf("none leads to %s: 'weft get routers %s' lists them", to, r.Name)
		}
		faults.Add(m.GetName(), "routes", err)
	}
	r.Networks = extend(r.Networks, in.Networks, func(n model.NetworkName) string { return string(n) })
	r.Routes = extend(r.Routes, in.Routes, model.StaticRoute.String)
	return rpc.FromRouter(r), faults.Of(model.KindRouter).Err()
}

// drop deletes the items that match, and reports whether there were any.
func drop[T any](list *[]T, matches func(T) bool) bool {
	before := len(*list)
	*list = slices.DeleteFunc(*list, matches)
	return len(*list) < before
}

// extend appends the items that the list lacks.
func extend[T any](list, items []T, text func(T) string) []T {
	has := map[string]bool{}
	for _, item := range list {
		has[text(item)] = true
	}
	for _, item := range items {
		if !has[text(item)] {
			list, has[text(item)] = append(list, item), true
		}
	}
	return list
}

func (s *service) DeleteRouter(ctx context.Context, req *rpc.DeleteRouterRequest) (*rpc.DeleteRouterResponse, error) {
	return &rpc.DeleteRouterResponse{}, routerKind.remove(ctx, s, req, func(*state.State, model.Router) error { return nil })
}
