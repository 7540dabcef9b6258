package peer

import (
	"context"
	"net/netip"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
)

const (
	// fetchPatience is for a host that reads millions of connections to find one port's.
	fetchPatience      = 10 * time.Second
	maxConnectionBytes = 80
)

// Connections fetches those that a host tracks for a port.
func (p *Peers) Connections(ctx context.Context, host model.HostName, port model.PortName) (all []datapath.Connection, err error) {
	ctx, cancel := context.WithTimeout(ctx, fetchPatience)
	defer cancel()
	client := rpc.NewPeerServiceClient(p.http, "https://"+string(host), connect.WithReadMaxBytes(model.MaxConnections*maxConnectionBytes))
	res, err := client.Connections(ctx, &rpc.ConnectionsRequest{Port: string(port)})
	end := func(ip []byte, port uint32) netip.AddrPort {
		addr, _ := netip.AddrFromSlice(ip)
		return netip.AddrPortFrom(addr, uint16(port))
	}
	for _, m := range res.GetConnections() {
		all = append(all, datapath.Connection{
			Protocol: uint8(m.GetProtocol()), Local: end(m.GetLocal(), m.GetLocalPort()), Remote: end(m.GetRemote(), m.GetRemotePort()),
			State: uint16(m.GetState()), Lifetime: time.Duration(m.GetLifetime()) * time.Second,
		})
	}
	return all, err
}

func (s service) Connections(_ context.Context, req *rpc.ConnectionsRequest) (*rpc.ConnectionsResponse, error) {
	all, err := s.agent.Connections(model.PortName(req.GetPort()))
	if err != nil {
		return nil, err
	}
	var res rpc.ConnectionsResponse
	for _, c := range all[:min(len(all), model.MaxConnections)] {
		res.Connections = append(res.Connections, &rpc.Connection{
			Protocol: uint32(c.Protocol), State: uint32(c.State), Lifetime: uint32(c.Lifetime / time.Second),
			Local: c.Local.Addr().AsSlice(), LocalPort: uint32(c.Local.Port()),
			Remote: c.Remote.Addr().AsSlice(), RemotePort: uint32(c.Remote.Port()),
		})
	}
	return &res, nil
}
