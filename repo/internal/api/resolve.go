package api

import (
	"context"
	"strings"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

const maxResolved = 64

// Resolve makes one look-up in each of the tenant's networks. Guests cause these
// calls, so it reads this server's memory, and never asks etcd.
func (s *service) Resolve(_ context.Context, req *rpc.ResolveRequest) (*rpc.ResolveResponse, error) {
	current := s.Store.State()
	from, err := findNetwork(current, req.GetNetwork())
	if err != nil {
		return nil, err
	}
	nameIn, err := candidates(current, req)
	if err != nil {
		return nil, err
	}
	res := &rpc.ResolveResponse{}
	for n := range current.Networks(string(from.Name.Tenant())) {
		if port, ok := current.Port(nameIn(n.Name)); ok && port.Name.Network() == n.Name {
			if res.Ports = append(res.Ports, rpc.FromPort(model.Port{Name: port.Name, IPs: port.IPs})); len(res.Ports) == maxResolved {
				break
			}
		}
	}
	return res, nil
}

// candidates returns what names the port, if there is one, that a request may mean in a network.
func candidates(current *state.State, req *rpc.ResolveRequest) (func(model.NetworkName) model.PortName, error) {
	switch key := req.GetKey().(type) {
	case *rpc.ResolveRequest_Port:
		name := strings.ToLower(key.Port)
		return func(n model.NetworkName) model.PortName {
			if strings.Contains(name, "/") {
				return model.PortName(name)
			}
			return model.PortName(string(n) + "/" + name)
		}, nil
	case *rpc.ResolveRequest_Address:
		a, err := model.ParseAddr(key.Address)
		if err != nil {
			return nil, refuse(connect.CodeInvalidArgument, "", "%v", err)
		}
		claims := current.Claims()
		return func(n model.NetworkName) model.PortName {
			owner, _ := claims.Owner(state.IPClaim(n, a))
			return owner
		}, nil
	}
	return nil, refuse(connect.CodeInvalidArgument, "", "nothing to resolve: give a port or an address")
}
