// Package client connects agents and commands to a cluster's servers, and puts
// what goes wrong into the user's words.
package client

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"slices"
	"time"

	"weft/internal/pki"
	"weft/internal/rpc"
)

const (
	// The dialer picks the server, so the URL names none.
	baseURL = "https://" + pki.ServerName

	dialTimeout = 5 * time.Second
	// How long one server is given before the next is tried beside it.
	dialStagger = 250 * time.Millisecond
	// A connection is pinged after this much silence, and closed after as much again.
	pingAfter = 5 * time.Second
)

// A Client calls a cluster's servers, over HTTP/2 and mutual TLS.
type Client struct {
	Config    rpc.ConfigServiceClient
	Directory rpc.DirectoryServiceClient

	servers []string
	http    *http.Client
}

// New returns a client, which connects when it is first used.
func New(c *pki.Credentials) (*Client, error) {
	if len(c.Servers) == 0 {
		return nil, errors.New("the credentials name no server")
	}
	h := httpClient(c.Servers, c.ClientTLS())
	return &Client{
		Config:    rpc.NewConfigServiceClient(h, baseURL),
		Directory: rpc.NewDirectoryServiceClient(h, baseURL),
		servers:   c.Servers,
		http:      h,
	}, nil
}

// Servers returns the host:port of each server that the client may call.
func (c *Client) Servers() []string { return slices.Clone(c.servers) }

// Close closes the connections that no call is using.
func (c *Client) Close() { c.http.CloseIdleConnections() }

func httpClient(servers []string, config *tls.Config) *http.Client {
	config.NextProtos = []string{"h2"}
	var protocols http.Protocols
	protocols.SetHTTP2(true)
	return &http.Client{Transport: &http.Transport{
		Protocols: &protocols,
		HTTP2:     &http.HTTP2Config{SendPingTimeout: pingAfter, PingTimeout: pingAfter},
		DialTLSContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return dialFirst(ctx, servers, config)
		},
	}}
}

// dialFirst returns a connection to the first server that proves itself.
func dialFirst(ctx context.Context, servers []string, config *tls.Config) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	won := make(chan net.Conn)
	failed := make(chan error, len(servers))
	dial := func(server string) {
		dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: dialTimeout}, Config: config}
		conn, err := dialer.DialContext(ctx, "tcp", server)
		if err != nil {
			failed <- &dialError{server: server, err: err}
			return
		}
		select {
		case won <- conn:
		case <-ctx.Done():
			failed <- errors.Join(ctx.Err(), conn.Close())
		}
	}

	var errs []error
	for next := 0; len(errs) < len(servers); next++ {
		var stagger <-chan time.Time
		if next < len(servers) {
			go dial(servers[next])
			stagger = time.After(dialStagger)
		}
		select {
		case conn := <-won:
			return conn, nil
		case err := <-failed:
			errs = append(errs, err)
		case <-stagger:
		}
	}
	return nil, errors.Join(errs...)
}

// A dialError says why one server could not be used.
type dialError struct {
	server string
	err    error
}

func (e *dialError) Error() string { return e.server + ": " + e.err.Error() }
func (e *dialError) Unwrap() error { return e.err }
