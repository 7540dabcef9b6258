package client

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"weft/internal/model"
	"weft/internal/pki"
)

const (
	dialTimeout = 5 * time.Second
	// How long one server is given before the next is tried beside it.
	dialStagger = 250 * time.Millisecond
)

// A connection is pinged after some silence, and closed after some more. Giving
// up early pays only if there is another server to go to.
var (
	patient   = http.HTTP2Config{SendPingTimeout: 5 * time.Second, PingTimeout: 5 * time.Second}
	impatient = http.HTTP2Config{SendPingTimeout: 2 * time.Second, PingTimeout: 3 * time.Second}
)

// A Dialer opens a connection, as [net.Dialer.DialContext] does.
type Dialer func(ctx context.Context, network, address string) (net.Conn, error)

type dialerKey struct{}

// WithDialer returns a context whose calls connect through dial, such as from another network namespace.
func WithDialer(ctx context.Context, dial Dialer) context.Context {
	return context.WithValue(ctx, dialerKey{}, dial)
}

func dialerOf(ctx context.Context) Dialer {
	if dial, ok := ctx.Value(dialerKey{}).(Dialer); ok {
		return dial
	}
	return new(net.Dialer).DialContext
}

// A link is one address of a server, and the connection to it.
type link struct {
	address string
	dialing chan struct{} // a lock, held by the one caller that dials
	conn    atomic.Pointer[http.ClientConn]

	// The pool's lock guards these.
	server   model.ServerName // empty unless the cluster's list has the address
	readOnly bool
	failed   time.Time
}

// sibling reports whether two links are known to lead to one server.
func (l *link) sibling(other *link) bool {
	return l == other || other != nil && l.server != "" && l.server == other.server
}

// open returns the connection, if there is one.
func (l *link) open() *http.ClientConn {
	if conn := l.conn.Load(); conn != nil && conn.Err() == nil {
		return conn
	}
	return nil
}

// retire has a connection take no more calls, and close after its last.
func (l *link) retire(conn *http.ClientConn) {
	if conn == nil || !l.conn.CompareAndSwap(conn, nil) {
		return
	}
	closeIdle := func(conn *http.ClientConn) {
		if conn.InFlight() == 0 {
			conn.Close()
		}
	}
	conn.SetStateHook(closeIdle)
	closeIdle(conn)
}

func (l *link) connect(ctx context.Context, config *tls.Config, pings http.HTTP2Config) (*http.ClientConn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	select {
	case l.dialing <- struct{}{}:
		defer func() { <-l.dialing }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if conn := l.open(); conn != nil {
		return conn, nil
	}
	config.NextProtos = []string{"h2"}
	transport := &http.Transport{
		Protocols: new(http.Protocols),
		HTTP2:     &pings,
		DialTLSContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			raw, err := dialerOf(ctx)(ctx, network, l.address)
			if err != nil {
				return nil, err
			}
			conn := tls.Client(raw, config)
			if err = conn.HandshakeContext(ctx); err == nil {
				err = pki.EndWithCertificate(conn)
			}
			if err != nil {
				raw.Close()
				return nil, err
			}
			return conn, nil
		},
	}
	transport.Protocols.SetHTTP2(true)
	conn, err := transport.NewClientConn(ctx, "https", l.address)
	if err == nil {
		l.conn.Store(conn)
	}
	return conn, err
}

// connectFirst returns the first of the links whose server proves itself.
func (p *pool) connectFirst(ctx context.Context, links []*link) (*link, *http.ClientConn, error) {
	if len(links) == 0 {
		return nil, nil, errors.New("no server is left to try")
	}
	pings := patient
	if p.count() > 1 {
		pings = impatient
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		link *link
		conn *http.ClientConn
		err  error
	}
	outcomes := make(chan outcome, len(links))
	var errs []error
	for next := 0; len(errs) < len(links); next++ {
		var stagger <-chan time.Time
		if next < len(links) {
			go func(l *link) {
				conn, err := l.connect(ctx, p.tls(), pings)
				outcomes <- outcome{l, conn, err}
			}(links[next])
			stagger = time.After(dialStagger)
		}
		select {
		case o := <-outcomes:
			if o.err == nil {
				return o.link, o.conn, nil
			}
			errs = append(errs, &dialError{server: o.link.address, err: o.err})
		case <-stagger:
		}
	}
	return nil, nil, errors.Join(errs...)
}

// A dialError says why one server could not be used.
type dialError struct {
	server string
	err    error
}

func (e *dialError) Error() string { return e.server + ": " + e.err.Error() }
func (e *dialError) Unwrap() error { return e.err }
