package peer

import (
	"context"
	"errors"
	"fmt"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
)

// maxTraceBytes holds the steps of a broadcast.
const maxTraceBytes = 1 << 20

// Trace has a host go on with a trace. That may take as long as a lookup does.
func (p *Peers) Trace(ctx context.Context, host model.HostName, req *rpc.TraceRequest) (*rpc.TraceResponse, error) {
	client := rpc.NewPeerServiceClient(p.http, "https://"+string(host), connect.WithReadMaxBytes(maxTraceBytes))
	res, err := client.ContinueTrace(ctx, &rpc.ContinueTraceRequest{Trace: req})
	switch call, ok := errors.AsType[*connect.Error](err); {
	case !ok:
		return res.GetTrace(), err
	case call.Code() == connect.CodeFailedPrecondition:
		return nil, errors.New(call.Message())
	case call.Code() == connect.CodeUnimplemented:
		return nil, fmt.Errorf("the agent of %s is too old to go on with the trace: upgrade it", host)
	default:
		return nil, fmt.Errorf("the agent of %s can't go on with the trace: see that it runs, and that TCP port %d is open (%w)", host, p.port, call.Unwrap())
	}
}

func (s service) ContinueTrace(ctx context.Context, req *rpc.ContinueTraceRequest) (*rpc.ContinueTraceResponse, error) {
	res, err := s.agent.Trace(ctx, req.GetTrace())
	if err != nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, errors.New(err.Error()))
	}
	return &rpc.ContinueTraceResponse{Trace: res}, nil
}
