package api

import (
	"context"
	"strings"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
)

// put applies the small configuration that describe returns, so that one object
// is checked and allocated exactly as a file's are.
func (s *service) put(ctx context.Context, describe func(*state.State) (*rpc.Config, error)) (*state.State, error) {
	after, _, err := s.configure(ctx, func(current *state.State) (plan.Plan, error) {
		config, err := describe(current)
		if err != nil {
			return plan.Plan{}, err
		}
		return plan.Make(current, &rpc.ApplyRequest{Config: config})
	})
	return after, err
}

func (s *service) putNetwork(ctx context.Context, name string, describe func(*state.State) (*rpc.Config, error)) (*rpc.Network, error) {
	after, err := s.put(ctx, describe)
	if err != nil {
		return nil, err
	}
	n, err := findNetwork(after, name)
	return rpc.FromNetwork(n), err
}

func (s *service) putPort(ctx context.Context, name string, describe func(*state.State) (*rpc.Port, error)) (*rpc.Port, error) {
	after, err := s.put(ctx, func(current *state.State) (*rpc.Config, error) {
		port, err := describe(current)
		return &rpc.Config{Ports: []*rpc.Port{port}}, err
	})
	if err != nil {
		return nil, err
	}
	p, err := findPort(after, name)
	return rpc.FromPort(p), err
}

// remove deletes the object that find returns.
func (s *service) remove(ctx context.Context, kind state.Kind, find func(*state.State) (string, error)) error {
	_, _, err := s.configure(ctx, func(current *state.State) (plan.Plan, error) {
		name, err := find(current)
		return plan.Plan{Edits: []state.Edit{state.Delete(kind, name)}}, err
	})
	return err
}

func (s *service) CreateTenant(ctx context.Context, req *rpc.CreateTenantRequest) (*rpc.CreateTenantResponse, error) {
	name, err := parseName(req.GetTenant().GetName(), model.ParseTenantName)
	if err != nil {
		return nil, err
	}
	_, err = s.put(ctx, func(current *state.State) (*rpc.Config, error) {
		if current.HasTenant(name) {
			return nil, alreadyExists(state.KindTenant, name)
		}
		return &rpc.Config{Tenants: []*rpc.Tenant{req.GetTenant()}}, nil
	})
	return &rpc.CreateTenantResponse{Tenant: fromTenant(name)}, err
}

func (s *service) DeleteTenant(ctx context.Context, req *rpc.DeleteTenantRequest) (*rpc.DeleteTenantResponse, error) {
	return &rpc.DeleteTenantResponse{}, s.remove(ctx, state.KindTenant, func(current *state.State) (string, error) {
		name, err := findTenant(current, req.GetName())
		if err != nil {
			return "", err
		}
		users := collect(current.Networks(string(name)), func(n model.Network) model.NetworkName { return n.Name })
		return string(name), checkUnused(name, state.KindNetwork, users)
	})
}

func checkUnused[Name, User ~string](name Name, kind state.Kind, users []User) error {
	if len(users) == 0 {
		return nil
	}
	return refuse(connect.CodeFailedPrecondition, name, "cannot be deleted while it has %ss: first delete %s", kind, model.Enumerate(users))
}

func (s *service) CreateNetwork(ctx context.Context, req *rpc.CreateNetworkRequest) (*rpc.CreateNetworkResponse, error) {
	m := req.GetNetwork()
	n, err := s.putNetwork(ctx, m.GetName(), func(current *state.State) (*rpc.Config, error) {
		config := &rpc.Config{Networks: []*rpc.Network{m}}
		// A misspelled name is for the plan to report, with the other faults.
		if name, err := model.ParseNetworkName(m.GetName()); err == nil {
			if _, exists := current.Network(name); exists {
				return nil, alreadyExists(state.KindNetwork, name)
			}
			config.Tenants = []*rpc.Tenant{fromTenant(name.Tenant())}
		}
		return config, nil
	})
	return &rpc.CreateNetworkResponse{Network: n}, err
}

func (s *service) SetNetwork(ctx context.Context, req *rpc.SetNetworkRequest) (*rpc.SetNetworkResponse, error) {
	name := req.GetNetwork().GetName()
	n, err := s.putNetwork(ctx, name, func(current *state.State) (*rpc.Config, error) {
		old, err := findNetwork(current, name)
		if err != nil {
			return nil, err
		}
		m := rpc.FromNetwork(old)
		err = setFields(m, req.GetNetwork(), req.GetFields(), "subnets", "mtu", "source_check", "broadcast_limit", "bridge", "auto_ports")
		return &rpc.Config{Networks: []*rpc.Network{m}}, err
	})
	return &rpc.SetNetworkResponse{Network: n}, err
}

func (s *service) DeleteNetwork(ctx context.Context, req *rpc.DeleteNetworkRequest) (*rpc.DeleteNetworkResponse, error) {
	return &rpc.DeleteNetworkResponse{}, s.remove(ctx, state.KindNetwork, func(current *state.State) (string, error) {
		n, err := findNetwork(current, req.GetName())
		if err != nil {
			return "", err
		}
		users := collect(current.Ports(string(n.Name)), func(p model.Port) model.PortName { return p.Name })
		return string(n.Name), checkUnused(n.Name, state.KindPort, users)
	})
}

func (s *service) CreatePort(ctx context.Context, req *rpc.CreatePortRequest) (*rpc.CreatePortResponse, error) {
	m := req.GetPort()
	port, err := s.putPort(ctx, m.GetName(), func(current *state.State) (*rpc.Port, error) {
		if old, exists := current.Port(model.PortName(strings.ToLower(m.GetName()))); exists {
			return nil, alreadyExists(state.KindPort, old.Name)
		}
		return m, nil
	})
	return &rpc.CreatePortResponse{Port: port}, err
}

func (s *service) SetPort(ctx context.Context, req *rpc.SetPortRequest) (*rpc.SetPortResponse, error) {
	name := req.GetPort().GetName()
	port, err := s.putPort(ctx, name, func(current *state.State) (*rpc.Port, error) {
		old, err := findPort(current, name)
		if err != nil {
			return nil, err
		}
		m := rpc.FromPort(old)
		return m, setFields(m, req.GetPort(), req.GetFields(), "mac", "ips", "source_check")
	})
	return &rpc.SetPortResponse{Port: port}, err
}

func (s *service) DeletePort(ctx context.Context, req *rpc.DeletePortRequest) (*rpc.DeletePortResponse, error) {
	return &rpc.DeletePortResponse{}, s.remove(ctx, state.KindPort, func(current *state.State) (string, error) {
		port, err := findPort(current, req.GetName())
		if err != nil {
			return "", err
		}
		if err := plan.CheckUnbound(port); err != nil {
			return "", refuse(connect.CodeFailedPrecondition, port.Name, "%v", err)
		}
		return string(port.Name), nil
	})
}
