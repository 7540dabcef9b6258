package api

import (
	"context"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
)

// partSize is how many ports or changes fill a message of a stream.
const partSize = 1000

func (s *service) Export(ctx context.Context, _ *rpc.ExportRequest) (*rpc.ExportResponse, error) {
	res := &rpc.ExportResponse{}
	return res, s.export(ctx, string(callOf(ctx).tenant), func(part *rpc.ExportStreamResponse) error {
		if res.Config == nil {
			res.Config = part.GetConfig()
		} else {
			res.Config.Ports = append(res.Config.Ports, part.GetConfig().GetPorts()...)
		}
		return nil
	})
}

func (s *service) ExportStream(ctx context.Context, _ *rpc.ExportStreamRequest, stream *connect.ServerStream[rpc.ExportStreamResponse]) error {
	return s.status(ctx, s.export(ctx, string(callOf(ctx).tenant), stream.Send))
}

// export sends a tenant's configuration, or with "" the cluster's. It leaves out
// VNIs, bindings, ports' numbers, automatic ports and the plan, which are no part of one.
func (s *service) export(ctx context.Context, tenant string, send func(*rpc.ExportStreamResponse) error) error {
	current, err := s.read(ctx)
	if err != nil {
		return err
	}
	part := &rpc.Config{
		Tenants:        collect(current.Tenants(tenant), rpc.FromTenant),
		Routers:        collect(current.Routers(tenant), rpc.FromRouter),
		SecurityGroups: collect(current.Groups(tenant), rpc.FromGroup),
	}
	if tenant == "" {
		part.PublicPools, part.Fabric = collect(current.Pools(""), rpc.FromPool), settingsOf(current)
	}
	for n := range current.Networks(tenant) {
		n.VNI = 0
		part.Networks = append(part.Networks, rpc.FromNetwork(n))
	}
	done, total := 0, current.PortCount()
	if tenant != "" {
		total = current.Usage(model.TenantName(tenant))[model.ResourcePorts]
	}
	flush := func() error {
		res := &rpc.ExportStreamResponse{Config: part, Progress: progressOf("exporting", done, total)}
		part = &rpc.Config{}
		return send(res)
	}
	for p := range current.Ports(tenant) {
		if done%partSize == 0 {
			if err := flush(); err != nil {
				return err
			}
		}
		if p.Binding, p.Multicast, p.Numbers = (model.Binding{}), nil, nil; !p.Automatic {
			part.Ports = append(part.Ports, rpc.FromPort(p))
		}
		done++
	}
	return flush()
}

func progressOf(stage string, done, total int) *rpc.Progress {
	return &rpc.Progress{Stage: stage, Done: uint32(done), Total: uint32(total)}
}
