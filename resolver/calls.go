package resolver

import (
	"context"
	"net/netip"

	"weft/internal/model"
	"weft/internal/rpc"
)

// Listen tells the servers which multicast groups the guest of one of this
// host's ports has joined. More than [model.MaxMulticast] count as all.
func (r *Resolver) Listen(ctx context.Context, port model.PortName, groups []netip.Addr) error {
	if len(groups) > model.MaxMulticast {
		groups = []netip.Addr{model.AllMulticast}
	}
	_, err := r.client.Directory.Listen(ctx, &rpc.ListenRequest{Port: string(port), Groups: model.Texts(groups)})
	return r.client.Explain(err)
}

// ResolveName asks a server for the ports that have a name, in any network of
// the tenant that owns from. The name is a port's path, or its last part. The
// ports have only Name and IPs.
func (r *Resolver) ResolveName(ctx context.Context, from model.NetworkName, name string) ([]model.Port, error) {
	return r.resolve(ctx, &rpc.ResolveRequest{Network: string(from), Key: &rpc.ResolveRequest_Port{Port: name}})
}

// ResolveAddr is [Resolver.ResolveName] for the ports that have an address.
func (r *Resolver) ResolveAddr(ctx context.Context, from model.NetworkName, a netip.Addr) ([]model.Port, error) {
	return r.resolve(ctx, &rpc.ResolveRequest{Network: string(from), Key: &rpc.ResolveRequest_Address{Address: a.String()}})
}

func (r *Resolver) resolve(ctx context.Context, req *rpc.ResolveRequest) (ports []model.Port, _ error) {
	res, err := r.client.Directory.Resolve(ctx, req)
	if err != nil {
		return nil, r.client.Explain(err)
	}
	for _, m := range res.GetPorts() {
		p, faults := m.Model()
		if faults != nil {
			return nil, faults
		}
		ports = append(ports, p)
	}
	return ports, nil
}
