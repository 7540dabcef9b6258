package api

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
)

// A kind is what the methods on single objects need to know of them.
type kind[Object any, M object] struct {
	state.Kind
	find func(*state.State, string) (Object, error)
	show func(*state.State, Object) M
}

var (
	tenantKind  = kind[model.Tenant, *rpc.Tenant]{state.KindTenant, findTenant, showTenant}
	networkKind = kind[model.Network, *rpc.Network]{state.KindNetwork, findNetwork, showNetwork}
	portKind    = kind[model.Port, *rpc.Port]{state.KindPort, findPort, showPort}
	routerKind  = kind[model.Router, *rpc.Router]{state.KindRouter, findRouter, showRouter}
	groupKind   = kind[model.SecurityGroup, *rpc.SecurityGroup]{state.KindGroup, findGroup, showGroup}
	poolKind    = kind[model.PublicPool, *rpc.PublicPool]{state.KindPool, findPool, showPool}
)

// put applies the small configuration that describe returns, so that one object
// is checked and allocated exactly as a file's are, and returns that object.
// Unless version is 0, the object must have it.
func (k kind[Object, M]) put(ctx context.Context, s *service, name string, version int64, describe func(*state.State) (*rpc.Config, error)) (m M, _ error) {
	after, _, err := s.carryOut(ctx, job{conditions: unchanged(k.Kind, name, version), decide: func(current *state.State) (plan.Plan, error) {
		config, err := describe(current)
		if err != nil {
			return plan.Plan{}, err
		}
		req, err := confine(ctx, current, &rpc.ApplyRequest{Config: config})
		if err != nil {
			return plan.Plan{}, err
		}
		return plan.Make(current, req)
	}})
	if err != nil {
		return m, err
	}
	object, err := k.find(after, name)
	return k.show(after, object), err
}

// remove deletes the object that a request names, unless check objects.
func (k kind[Object, M]) remove(ctx context.Context, s *service, req object, check func(*state.State, Object) error) error {
	name := strings.ToLower(req.GetName())
	_, _, err := s.carryOut(ctx, job{conditions: unchanged(k.Kind, name, req.GetVersion()), decide: func(current *state.State) (plan.Plan, error) {
		object, err := k.find(current, req.GetName())
		if err == nil {
			err = check(current, object)
		}
		return plan.Plan{Edits: []state.Edit{state.Delete(k.Kind, name)}}, err
	}})
	return err
}

// checkUnused refuses to delete an object for a reason, if that names any users.
func checkUnused[Name, User ~string](name Name, reason string, users []User) error {
	if len(users) == 0 {
		return nil
	}
	return refuse(connect.CodeFailedPrecondition, name, "cannot be deleted while %s %s", reason, model.Enumerate(users))
}

// checkNew refuses a name that is taken. A misspelled one is for the plan to report, with the other faults.
func checkNew[Name ~string, Object any](kind state.Kind, text string, get func(Name) (Object, bool)) error {
	name := Name(strings.ToLower(text))
	if _, exists := get(name); exists {
		return alreadyExists(kind, name)
	}
	return nil
}

// missingTenant returns the tenant in a path, if that has yet to be made.
func missingTenant(current *state.State, path string) []*rpc.Tenant {
	owner, _, _ := strings.Cut(path, "/")
	if name, err := model.ParseTenantName(owner); err == nil && !current.HasTenant(name) {
		return []*rpc.Tenant{{Name: string(name)}}
	}
	return nil
}

func (s *service) CreateTenant(ctx context.Context, req *rpc.CreateTenantRequest) (*rpc.CreateTenantResponse, error) {
	m := req.GetTenant()
	t, err := tenantKind.put(ctx, s, m.GetName(), 0, func(current *state.State) (*rpc.Config, error) {
		return &rpc.Config{Tenants: []*rpc.Tenant{m}}, checkNew(state.KindTenant, m.GetName(), current.Tenant)
	})
	return &rpc.CreateTenantResponse{Tenant: t}, err
}

func (s *service) SetTenant(ctx context.Context, req *rpc.SetTenantRequest) (*rpc.SetTenantResponse, error) {
	name := req.GetTenant().GetName()
	t, err := tenantKind.put(ctx, s, name, req.GetTenant().GetVersion(), func(current *state.State) (*rpc.Config, error) {
		old, err := findTenant(current, name)
		if err != nil {
			return nil, err
		}
		m := rpc.FromTenant(old)
		err = setFields(m, req.GetTenant(), req.GetFields(), "dscp",
			"quota", "quota.ports", "quota.networks", "quota.routers", "quota.security_groups", "quota.rules", "quota.public_ips")
		if m.GetQuota() == nil && old.Quota != (model.Quota{}) {
			m.Quota = &rpc.Amounts{} // an absent one would stay
		}
		return &rpc.Config{Tenants: []*rpc.Tenant{m}}, err
	})
	return &rpc.SetTenantResponse{Tenant: t}, err
}

func (s *service) DeleteTenant(ctx context.Context, req *rpc.DeleteTenantRequest) (*rpc.DeleteTenantResponse, error) {
	return &rpc.DeleteTenantResponse{}, tenantKind.remove(ctx, s, req, func(current *state.State, t model.Tenant) error {
		name := string(t.Name)
		return cmp.Or(
			checkUnused(name, "it has credentials: first revoke", credentialsOf(current, t.Name)),
			checkUnused(name, "it has routers: first delete", collect(current.Routers(name), func(r model.Router) model.RouterName { return r.Name })),
			checkUnused(name, "it has networks: first delete", collect(current.Networks(name), func(n model.Network) model.NetworkName { return n.Name })),
			checkUnused(name, "it has security groups: first delete", collect(current.Groups(name), func(g model.SecurityGroup) model.GroupName { return g.Name })))
	})
}

func (s *service) CreateNetwork(ctx context.Context, req *rpc.CreateNetworkRequest) (*rpc.CreateNetworkResponse, error) {
	m, res := req.GetNetwork(), &rpc.CreateNetworkResponse{}
	n, err := networkKind.put(ctx, s, m.GetName(), 0, func(current *state.State) (*rpc.Config, error) {
		config := &rpc.Config{Tenants: missingTenant(current, m.GetName()), Networks: []*rpc.Network{m}}
		if name, err := model.ParseNetworkName(m.GetName()); err == nil && (req.GetNat() || req.GetRouter() != "") {
			r, err := routerFor(current, name, req.GetRouter())
			if err != nil {
				return nil, err
			}
			if res.OpenedNetworks = nil; req.GetNat() && !r.NAT {
				r.NAT, res.OpenedNetworks = true, model.Texts(r.Networks)
			}
			r.Networks = append(slices.Clone(r.Networks), name)
			config.Routers = []*rpc.Router{rpc.FromRouter(r)}
		}
		return config, checkNew(state.KindNetwork, m.GetName(), current.Network)
	})
	res.Network = n
	return res, err
}

func (s *service) SetNetwork(ctx context.Context, req *rpc.SetNetworkRequest) (*rpc.SetNetworkResponse, error) {
	name := req.GetNetwork().GetName()
	n, err := networkKind.put(ctx, s, name, req.GetNetwork().GetVersion(), func(current *state.State) (*rpc.Config, error) {
		old, err := findNetwork(current, name)
		if err != nil {
			return nil, err
		}
		m := rpc.FromNetwork(old)
		err = setFields(m, req.GetNetwork(), req.GetFields(), "subnets", "mtu", "source_check", "broadcast_limit", "bridge", "auto_ports",
			"dhcp", "dhcp_relay", "security_groups", "physical", "physical.interface", "physical.hosts")
		return &rpc.Config{Networks: []*rpc.Network{m}}, err
	})
	return &rpc.SetNetworkResponse{Network: n}, err
}

func (s *service) DeleteNetwork(ctx context.Context, req *rpc.DeleteNetworkRequest) (*rpc.DeleteNetworkResponse, error) {
	return &rpc.DeleteNetworkResponse{}, networkKind.remove(ctx, s, req, func(current *state.State, n model.Network) error {
		users := collect(current.Ports(string(n.Name)), func(p model.Port) model.PortName { return p.Name })
		if r, routed := current.RouterOf(n.Name); routed && len(users) == 0 {
			return refuse(connect.CodeFailedPrecondition, n.Name, "cannot be deleted while it is on router %s: first run 'weft router set %[1]s --remove-network %s'", r.Name, n.Name)
		}
		return checkUnused(n.Name, "it has ports: first delete", users)
	})
}

func (s *service) CreatePort(ctx context.Context, req *rpc.CreatePortRequest) (*rpc.CreatePortResponse, error) {
	m := req.GetPort()
	port, err := portKind.put(ctx, s, m.GetName(), 0, func(current *state.State) (*rpc.Config, error) {
		return &rpc.Config{Ports: []*rpc.Port{m}}, checkNew(state.KindPort, m.GetName(), current.Port)
	})
	return &rpc.CreatePortResponse{Port: port}, err
}

func (s *service) SetPort(ctx context.Context, req *rpc.SetPortRequest) (*rpc.SetPortResponse, error) {
	name := req.GetPort().GetName()
	port, err := portKind.put(ctx, s, name, req.GetPort().GetVersion(), func(current *state.State) (*rpc.Config, error) {
		old, err := findPort(current, name)
		if err != nil {
			return nil, err
		}
		m := rpc.FromPort(old)
		err = setFields(m, req.GetPort(), req.GetFields(), "mac", "ips", "source_check",
			"security_groups", "allowed_addresses", "public_ips", "rate_limit", "rate_limit.in", "rate_limit.out")
		return &rpc.Config{Ports: []*rpc.Port{m}}, err
	})
	return &rpc.SetPortResponse{Port: port}, err
}

func (s *service) DeletePort(ctx context.Context, req *rpc.DeletePortRequest) (*rpc.DeletePortResponse, error) {
	return &rpc.DeletePortResponse{}, portKind.remove(ctx, s, req, func(_ *state.State, port model.Port) error {
		if err := plan.CheckUnbound(port); err != nil {
			return refuse(connect.CodeFailedPrecondition, port.Name, "%v", err)
		}
		return nil
	})
}
