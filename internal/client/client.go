// Package client connects agents and commands to a cluster's servers, moves on
// from one that fails, and puts what goes wrong into the user's words.
//
// A call passes retry.go, which decides whether it may be repeated, route.go,
// which picks a server from the list in pool.go, and link.go, which holds the
// connection to it. A stream that goes both ways is not repeated: its caller opens another.
package client

import (
	"errors"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// The route picks the server, so the URL names none.
const baseURL = "https://" + pki.ServerName

// A Client calls a cluster's servers, over HTTP/2 and mutual TLS. It stays with
// one that takes writes until that fails.
type Client struct {
	Config    rpc.ConfigServiceClient
	Directory rpc.DirectoryServiceClient
	Access    rpc.AccessServiceClient
	Presence  rpc.PresenceServiceClient
	Cluster   rpc.ServerServiceClient
	Backup    rpc.BackupServiceClient
	Switches  rpc.SwitchServiceClient

	pool    *pool
	main    *route
	lookups []rpc.DirectoryServiceClient
}

// New returns a client, which connects when it is first used. It saves the
// servers that it learns of to the file that the credentials came from.
func New(c *pki.Credentials) (*Client, error) {
	if len(c.Servers) == 0 {
		return nil, errors.New("the credentials name no server")
	}
	p := newPool(c.Name(), c.Servers, c.ClientTLS)
	p.save = c.SaveServers
	return clientOf(p), nil
}

// At returns a client that calls one server only, at any of its addresses.
func At(c *pki.Credentials, addresses []string) *Client {
	p := newPool(c.Name(), addresses, c.ClientTLS)
	p.fixed = true
	return clientOf(p)
}

func clientOf(p *pool) *Client {
	main, first := &route{pool: p}, &route{pool: p, lookups: true}
	second := &route{pool: p, lookups: true, beside: first}
	return &Client{
		Config:    through(main, rpc.NewConfigServiceClient),
		Directory: through(main, rpc.NewDirectoryServiceClient),
		Access:    through(main, rpc.NewAccessServiceClient),
		Backup:    through(main, rpc.NewBackupServiceClient),
		Cluster:   through(main, rpc.NewServerServiceClient),
		Presence:  through(main, rpc.NewPresenceServiceClient),
		Switches:  through(main, rpc.NewSwitchServiceClient),
		pool:      p,
		main:      main,
		lookups:   []rpc.DirectoryServiceClient{through(first, rpc.NewDirectoryServiceClient), through(second, rpc.NewDirectoryServiceClient)},
	}
}

// through returns a service's client that calls by a route.
func through[Service any](r *route, newClient func(connect.HTTPClient, string, ...connect.ClientOption) Service) Service {
	return newClient(r, baseURL, connect.WithInterceptors(retrier{r}))
}

// Lookups returns the clients to send lookups to, always the same ones: the
// preferred, and if there is a second server, one that calls another than the
// first does. Hosts spread evenly over all servers, read-only ones too.
func (c *Client) Lookups() []rpc.DirectoryServiceClient {
	switch {
	case c.pool == nil:
		return []rpc.DirectoryServiceClient{c.Directory}
	case c.pool.count() < 2:
		return c.lookups[:1:1]
	}
	return c.lookups
}

// Learn takes the cluster's list of servers. It fails only if it cannot save them.
func (c *Client) Learn(servers []model.Server) error { return c.pool.learn(servers) }

// Servers returns each host:port that the client may call.
func (c *Client) Servers() []string {
	if c.pool == nil {
		return nil
	}
	return c.pool.addresses()
}

// Stale says why the latest answer may be out of date: every server that
// answered is read-only. Otherwise it returns "".
func (c *Client) Stale() string {
	c.pool.mu.Lock()
	defer c.pool.mu.Unlock()
	return c.main.stale
}

// Close closes each connection as soon as no call uses it. A later call connects anew.
func (c *Client) Close() { c.pool.close() }
