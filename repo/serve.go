// Package repo is weft's server: the repository of the configuration, the
// directory that hosts follow, and the API to both.
//
// A request goes from internal/api to internal/plan, which decides its edits,
// and on to internal/store, which writes them to etcd. They come back through a
// watch into internal/state, and internal/directory tells the hosts.
package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/watchdog"
	"weft/repo/internal/api"
	"weft/repo/internal/directory"
	"weft/repo/internal/store"
)

// shutdownGrace is how long clients get to read their last response.
const shutdownGrace = 2 * time.Second

// Config says how to run a server.
type Config struct {
	// DataDir holds the store and the cluster's CA. It is made if it is missing.
	DataDir string
	// Listen is the API's IP:PORT, of which either may be left out. The default
	// is port 7460 of every address.
	Listen string
	// Advertise lists the addresses or DNS names, with or without a port, at
	// which hosts reach the server. The default is what it listens on.
	Advertise []string
	// PeerListen is the store's IP:PORT for other servers. The default is the
	// API's address, and the port after it.
	PeerListen string
	// AutoPortTTL is how long an automatic port outlasts its guest; 30 days by default.
	AutoPortTTL time.Duration
	// Log may be nil, for no log.
	Log *slog.Logger
}

// Serve runs a server until ctx ends, and then returns nil. In an empty data
// directory it starts a new cluster. Once it is serving, it writes an
// administrator's credentials to admin.yaml there, and under systemd reports
// that it is ready.
func Serve(ctx context.Context, c Config) error {
	c.Log = cmp.Or(c.Log, slog.New(slog.DiscardHandler))
	err := serve(ctx, c)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

func serve(ctx context.Context, c Config) error {
	dir, err := openDataDir(c.DataDir)
	if err != nil {
		return err
	}
	defer dir.close()
	listener, addrs, err := listen(c)
	if err != nil {
		return err
	}
	defer listener.Close()

	ca, err := dir.authority()
	if err != nil {
		return err
	}
	identity, err := ca.Issue(pki.RoleServer, pki.ServerName, addrs.advertised)
	if err != nil {
		return err
	}
	etcd, err := dir.startEtcd(ctx, identity, addrs, c.Log)
	if err != nil {
		return err
	}
	defer etcd.Close()
	followers := directory.New()
	db, err := store.Open(ctx, etcd.Client, followers.Observe, c.Log)
	if err != nil {
		return fmt.Errorf("%s: %w", c.DataDir, err)
	}

	g, ctx := errgroup.WithContext(ctx)
	server := api.NewServer(ctx, api.Backend{Store: db, Directory: followers, CA: ca, Servers: addrs.advertised, Log: c.Log})
	server.TLSConfig = identity.ServerTLS()
	g.Go(func() error { return db.Run(ctx) })
	g.Go(func() error {
		api.Collect(ctx, db, cmp.Or(c.AutoPortTTL, model.DefaultAutoPortTTL), c.Log)
		return nil
	})
	g.Go(func() error { return serveAPI(ctx, server, listener) })
	g.Go(func() error {
		if err := dir.writeAdmin(ca, addrs.local); err != nil {
			return err
		}
		c.Log.Info("serving", "listen", listener.Addr(), "advertise", addrs.advertised, "credentials", dir.path(adminFile))
		g.Go(func() error {
			watchdog.Run(ctx, c.Log, func(ctx context.Context) error {
				_, err := db.Sync(ctx) // through etcd, its watch and the directory
				return err
			})
			return nil
		})
		select {
		case <-etcd.Stopped():
			return errors.New("the store has stopped: see the log above")
		case <-ctx.Done():
			return nil
		}
	})
	return g.Wait()
}

func serveAPI(ctx context.Context, server *http.Server, listener net.Listener) error {
	defer server.Close()
	failed := make(chan error, 1)
	go func() { failed <- server.ServeTLS(listener, "", "") }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	_ = server.Shutdown(grace) // Close cuts off whoever is left
	return nil
}
