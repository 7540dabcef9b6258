package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"connectrpc.com/connect"

	"weft/internal/rpc"
	"weft/repo/internal/store"
)

const maxBinds = 64

// BindPorts leaves it to the store to put the bindings in one write.
func (s *service) BindPorts(ctx context.Context, req *rpc.BindPortsRequest) (*rpc.BindPortsResponse, error) {
	binds := req.GetBinds()
	if len(binds) > maxBinds {
		return nil, refuse(connect.CodeInvalidArgument, "", "%d ports are too many for one call: bind at most %d", len(binds), maxBinds)
	}
	results, failures := make([]*rpc.BindResult, len(binds)), make([]error, len(binds))
	var wg sync.WaitGroup
	for i, bind := range binds {
		wg.Go(func() {
			res, err := s.Bind(ctx, bind)
			if refusal, ok := errors.AsType[*connect.Error](err); ok {
				results[i] = &rpc.BindResult{Code: refusal.Code().String(), Message: refusal.Message()}
			} else {
				results[i], failures[i] = &rpc.BindResult{Port: res.GetPort()}, err
			}
		})
	}
	wg.Wait()
	err := cmp.Or(failures...)
	if err != nil && slices.ContainsFunc(failures, func(other error) bool { return other == nil || errors.Is(other, store.ErrUncertain) }) {
		err = fmt.Errorf("%w: %w", store.ErrUncertain, err)
	}
	return &rpc.BindPortsResponse{Results: results}, err
}
