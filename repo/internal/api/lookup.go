package api

import (
	"context"
	"errors"
	"io"
	"sync"

	"connectrpc.com/connect"

	"weft/internal/rpc"
	"weft/repo/internal/directory"
)

// Lookup reads this server's memory, so it needs no quorum.
func (s *service) Lookup(ctx context.Context, stream *connect.BidiStream[rpc.LookupRequest, rpc.LookupResponse]) error {
	c := callOf(ctx)
	var wg sync.WaitGroup
	defer wg.Wait()
	running, end := context.WithCancel(ctx)
	defer end()
	wg.Go(func() { c.interrupt(running) })
	for {
		err := s.lookup(c, stream)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			if ctx.Err() != nil {
				err = ctx.Err()
			}
			return s.status(ctx, err)
		}
	}
}

func (s *service) lookup(c call, stream *connect.BidiStream[rpc.LookupRequest, rpc.LookupResponse]) error {
	req, err := stream.Receive()
	if err != nil {
		return err
	}
	current := s.Store.State()
	if _, err := member(current, c.caller); err != nil {
		return err
	}
	res, err := directory.Lookup(current, req)
	if err != nil {
		return connect.NewError(connect.CodeInvalidArgument, err)
	}
	return stream.Send(res)
}
