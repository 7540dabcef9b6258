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
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"weft/internal/atomicfile"
	"weft/internal/metrics"
	"weft/internal/model"
	"weft/internal/pause"
	"weft/internal/watchdog"
	"weft/repo/internal/api"
	"weft/repo/internal/audit"
	"weft/repo/internal/directory"
	"weft/repo/internal/store"
)

// shutdownGrace is how long clients get to read their last response.
const shutdownGrace = 2 * time.Second

// DefaultStoreQuota holds the largest cluster several times over.
const DefaultStoreQuota = store.DefaultQuota

// DefaultRateLimit is far more than people and hosts need.
const DefaultRateLimit = api.DefaultRateLimit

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
	// Name is what a new server calls itself. The default is the machine's, with a number if that is taken.
	Name string
	// Join is a token with which a new server joins a cluster. One that has joined ignores it.
	Join string
	// ReadOnly has a new server join as one that only answers lookups and reads.
	ReadOnly bool
	// Etcd, if it has URLs, is used in place of the etcd inside.
	Etcd Etcd
	// StoreQuota is how many bytes the etcd inside may take; [DefaultStoreQuota] if it is 0.
	StoreQuota int64
	// AutoPortTTL is how long an automatic port outlasts its guest; 30 days by default.
	AutoPortTTL time.Duration
	// WholeNetworkPorts is the size up to which a host gets all of a network's
	// ports, rather than looking them up; 1,000 by default.
	WholeNetworkPorts int
	// CertLifetime is how long the certificates that it issues last; a year by default.
	CertLifetime time.Duration
	// RateLimit is how many calls a second a tenant may make, and a tenth of what an admin or
	// a host may. 0 stands for [DefaultRateLimit], and a negative one for none.
	RateLimit int
	// MetricsListen is the IP:PORT at which to serve Prometheus metrics, if anywhere.
	MetricsListen string
	// Log may be nil, for no log.
	Log *slog.Logger
}

// Serve runs a server until ctx ends or it is removed from its cluster, and then
// returns nil. In an empty data directory it joins a cluster, or else starts a
// new one. Once it is serving, it writes an administrator's credentials to
// admin.yaml there, unless it is read-only, and under systemd reports that it is ready.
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
	endpoint, err := metrics.Listen(c.MetricsListen)
	if err != nil {
		return err
	}
	defer endpoint.Close()

	if dir.has(removedFile) {
		return dir.removed()
	}
	n := &node{Config: c, dir: dir, addrs: addrs, metrics: endpoint}
	defer n.close()
	if err := n.open(ctx); err != nil {
		return err
	}
	if err = n.run(ctx, listener); !n.wasRemoved(ctx, err) {
		return err
	}
	c.Log.Warn("stopping, because " + dir.removed().Error())
	return atomicfile.Write(dir.path(removedFile), nil)
}

func (n *node) run(ctx context.Context, listener net.Listener) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	g, ctx := errgroup.WithContext(ctx)
	defer func() {
		cancel()
		err = cmp.Or(g.Wait(), err)
	}()
	var care *store.Care
	if n.members != nil {
		g.Go(func() error {
			select {
			case <-n.members.Stopped():
				return errors.New("the store has stopped: see the log above")
			case <-ctx.Done():
				return nil
			}
		})
		care = n.members.Care(n.Log)
	} else if !n.ReadOnly {
		care = store.ExternalCare(n.etcd, n.Log)
	}
	if care != nil {
		g.Go(func() error { care.Run(ctx); return nil })
	}
	if err := n.dir.finishRestore(ctx, n.etcd, n.Log); err != nil {
		return err
	}
	followers := directory.New()
	followers.WholeNetworkPorts = cmp.Or(n.WholeNetworkPorts, followers.WholeNetworkPorts)
	db, err := n.load(ctx, followers.Observe)
	if err != nil {
		return err
	}
	g.Go(func() error { return db.Run(ctx) })
	admin := &adminKeeper{node: n, db: db}
	writable := func() bool {
		quorum, _ := db.Quorum()
		return quorum && !n.ReadOnly
	}
	g.Go(func() error { n.keepCertificate(ctx); return nil })
	backend := api.Backend{
		Store: db, Directory: followers, CA: n.ca, Servers: n.addrs.advertised, Log: n.Log,
		Name: model.ServerName(n.identity.Name()), Identity: n.identity, ReadOnly: n.ReadOnly, Members: n.members, Peers: n.addrs.peers,
		Audit: audit.New(n.etcd, writable, n.Log), RateLimit: n.RateLimit, Revoked: admin.update, Calls: api.NewCalls(),
	}
	g.Go(func() error { n.serveMetrics(ctx, backend, care); return nil })
	registered, err := n.settle(ctx, backend)
	if err != nil {
		return err
	}

	server := api.NewServer(ctx, backend)
	server.TLSConfig = n.identity.ServerTLS()
	g.Go(func() error { return serveAPI(ctx, server, listener) })
	log := n.Log.With("server", backend.Name, "listen", listener.Addr(), "advertise", n.addrs.advertised)
	if n.ReadOnly {
		log.Info("serving, read-only")
	} else {
		g.Go(func() error {
			api.Collect(ctx, db, cmp.Or(n.AutoPortTTL, model.DefaultAutoPortTTL), n.Log)
			return nil
		})
		if err := admin.start(); err != nil {
			return err
		}
		g.Go(func() error { admin.run(ctx); return nil })
		log.Info("serving", "credentials", n.dir.path(adminFile))
	}
	g.Go(func() error {
		watchdog.Run(ctx, n.Log, func(ctx context.Context) error { return working(ctx, db) })
		return nil
	})
	return n.tend(ctx, backend, registered)
}

// load reads the store. A read-only server waits until another lets it.
func (n *node) load(ctx context.Context, observe store.Observer) (*store.Store, error) {
	for {
		db, err := store.Open(ctx, n.etcd, observe, n.Log)
		switch {
		case err == nil:
			return db, nil
		case !n.ReadOnly || status.Code(err) != codes.Unavailable || !pause.For(ctx, tendEvery):
			return nil, fmt.Errorf("%s: %w", n.DataDir, cmp.Or(ctx.Err(), err))
		case n.disowned(ctx):
			return nil, errRemoved
		}
		n.Log.Warn("waiting for a full server", "at", n.others.Servers(), "cause", err)
	}
}

// working checks the way through etcd, its watch and the directory. A restart
// brings no quorum back, and would stop the lookups.
func working(ctx context.Context, db *store.Store) error {
	if _, err := db.Sync(ctx); !errors.Is(err, store.ErrNoQuorum) {
		return err
	}
	return nil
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
