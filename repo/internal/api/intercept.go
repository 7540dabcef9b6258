package api

import (
	"context"
	"errors"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"
)

// An interceptor does what the guard cannot, since it takes the messages: it
// holds tenants to their own, gives errors their codes, and feeds the audit log.
type interceptor struct{ *service }

func (i interceptor) WrapUnary(next connect.UnaryFunc) connect.UnaryFunc {
	return func(ctx context.Context, req connect.AnyRequest) (res connect.AnyResponse, err error) {
		c, m := callOf(ctx), req.Any().(proto.Message)
		defer i.Calls.timeSince(time.Now(), c.procedure)
		if err = narrow(c.tenant, m); err == nil && c.byUser() { // its body may have come long after the guard let it in
			err = i.stillAllowed(c)
		}
		if err == nil {
			res, err = next(ctx, req)
		}
		if err == nil && c.byUser() && !c.writes() { // it may have waited long
			err = i.stillAllowed(c)
		}
		return res, i.conclude(ctx, c, m, err)
	}
}

func (i interceptor) WrapStreamingHandler(next connect.StreamingHandlerFunc) connect.StreamingHandlerFunc {
	return func(ctx context.Context, conn connect.StreamingHandlerConn) error {
		stream := &guardedStream{StreamingHandlerConn: conn, service: i.service, ctx: ctx, call: callOf(ctx)}
		err := next(ctx, stream)
		return i.conclude(ctx, stream.call, stream.first, err)
	}
}

func (interceptor) WrapStreamingClient(next connect.StreamingClientFunc) connect.StreamingClientFunc {
	return next
}

func (i interceptor) conclude(ctx context.Context, c call, req proto.Message, err error) error {
	if cut, ok := errors.AsType[*connect.Error](context.Cause(ctx)); ok && err != nil {
		err = cut
	}
	err = i.status(ctx, err)
	i.Calls.count(c.procedure, err)
	if code := connect.CodeOf(err); code == connect.CodePermissionDenied || code == connect.CodeUnauthenticated || c.changes != nil && !c.idle(req, err) {
		i.record(ctx, c, req, err)
	}
	return err
}

// A guardedStream carries no message, either way, once its caller is revoked.
type guardedStream struct {
	connect.StreamingHandlerConn
	service *service
	ctx     context.Context
	call    call
	first   proto.Message // of a user's requests
}

func (g *guardedStream) Receive(m any) error {
	if err := g.StreamingHandlerConn.Receive(m); err != nil {
		return err
	}
	if err := g.call.account.pace(g.ctx); err != nil {
		return err
	}
	if err := g.service.stillAllowed(g.call); err != nil {
		return err
	}
	if g.call.byUser() && g.first == nil {
		g.first = m.(proto.Message)
	}
	return narrow(g.call.tenant, m.(proto.Message))
}

func (g *guardedStream) Send(m any) error {
	if err := g.service.stillAllowed(g.call); err != nil {
		return err
	}
	// Others may be waiting for a write, and an export keeps an old state in memory, so the caller must keep up.
	if (forTenant | forReader).has(g.call.caller.Role) {
		_ = g.call.deadlines.SetWriteDeadline(time.Now().Add(silence)) // these fail if the stream has gone anyway
		defer func() { _ = g.call.deadlines.SetWriteDeadline(time.Now().Add(answerTime)) }()
	}
	return g.StreamingHandlerConn.Send(m)
}
