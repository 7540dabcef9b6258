package client

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"

	"connectrpc.com/connect"
)

// A retrier is the [connect.Interceptor] that hands calls to [route.retry].
type retrier struct{ route *route }

func (r retrier) WrapUnary(next connect.UnaryFunc) connect.UnaryFunc {
	return func(ctx context.Context, req connect.AnyRequest) (res connect.AnyResponse, err error) {
		_, err = r.route.retry(ctx, callOf(req.Spec().Procedure, req.Any()), func(ctx context.Context) (_ http.Header, err error) {
			if res, err = next(ctx, req); err != nil {
				return metaOf(err), err
			}
			return res.Header(), nil
		})
		return res, err
	}
}

func metaOf(err error) http.Header {
	if call, ok := errors.AsType[*connect.Error](err); ok {
		return call.Meta()
	}
	return nil
}

func (retrier) WrapStreamingHandler(next connect.StreamingHandlerFunc) connect.StreamingHandlerFunc {
	return next
}

func (r retrier) WrapStreamingClient(next connect.StreamingClientFunc) connect.StreamingClientFunc {
	return func(ctx context.Context, spec connect.Spec) connect.StreamingClientConn {
		if spec.StreamType != connect.StreamTypeServer {
			return next(ctx, spec)
		}
		return &download{StreamingClientConn: next(ctx, spec), ctx: ctx, route: r.route, open: next}
	}
}

// A download is a call that has one request and a stream of responses. It is
// sent at the first Receive, and can change servers until that returns.
type download struct {
	connect.StreamingClientConn // of the latest try

	ctx     context.Context
	route   *route
	open    connect.StreamingClientFunc
	request any
	begun   bool
	link    *link
}

func (d *download) Send(request any) error {
	d.request = request
	return nil
}

func (*download) CloseRequest() error { return nil }

func (d *download) CloseResponse() error {
	if !d.begun {
		return nil
	}
	return d.StreamingClientConn.CloseResponse()
}

func (d *download) Receive(m any) error {
	c := callOf(d.Spec().Procedure, d.request)
	if !d.begun {
		return d.begin(c, m)
	}
	err := d.StreamingClientConn.Receive(m)
	if d.link != nil && !errors.Is(err, io.EOF) && Unreachable(err) && !c.repeatable {
		return &uncertainError{d.link.address, err}
	}
	return err
}

func (d *download) begin(c call, m any) (err error) {
	var end error
	header := d.RequestHeader().Clone()
	d.link, err = d.route.retry(d.ctx, c, func(ctx context.Context) (http.Header, error) {
		_ = d.CloseResponse() // of the try before, which has had its say
		conn := d.open(ctx, d.Spec())
		d.StreamingClientConn, d.begun = conn, true
		maps.Copy(conn.RequestHeader(), header)
		// If the server has ended the call, Receive has the reason.
		err := conn.Send(d.request)
		if _ = conn.CloseRequest(); err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		if end = conn.Receive(m); end != nil && !errors.Is(end, io.EOF) {
			return metaOf(end), end
		}
		return conn.ResponseHeader(), nil
	})
	if err != nil {
		return err
	}
	return end
}
