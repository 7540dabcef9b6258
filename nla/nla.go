// Package nla is weft's agent, named after NetLord's. It runs on each host, and
// turns what the directory and the hypervisor say into kernel state. It
// forwards nothing itself, so guests keep talking while it is away.
package nla

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"

	"golang.org/x/sync/errgroup"

	"weft/internal/bpf"
	"weft/internal/client"
	"weft/internal/dirlock"
	"weft/internal/enrol"
	"weft/internal/libvirt"
	"weft/internal/metrics"
	"weft/internal/model"
	"weft/internal/paths"
	"weft/nla/internal/datapath"
	"weft/nla/internal/lldp"
	"weft/nla/internal/outside"
	"weft/nla/internal/peer"
	"weft/nla/internal/roster"
	"weft/nla/internal/slowpath"
	"weft/nla/internal/underlay"
	"weft/resolver"
)

// The files in the data directory.
const (
	rosterFile = "guests.json"
	cacheFile  = "directory.cache"
)

// gcPercent trades time for room: an agent's memory is taken from every host's guests.
const gcPercent = 40

// Config says how an agent runs. Only Uplink is required.
type Config struct {
	// Uplink names the device that has the host's underlay address, or two
	// such devices with a comma between them.
	Uplink string
	// Name is the host's name in the cluster; by default, its host name.
	Name string
	// Join is a join token. It and Name matter only until the host has joined,
	// and the token again if the host's certificate has expired.
	Join string
	// Replace has the host join in place of an offline one with the same name.
	Replace bool
	// DataDir holds the host's credentials and state; by default, /var/lib/weft/agent.
	DataDir string
	// Socket is where host commands reach the agent; by default, /run/weft/agent.sock.
	Socket string
	// PinDir, on a BPF file system, keeps the datapath alive; by default, /sys/fs/bpf/weft.
	PinDir string
	// LibvirtDir has libvirt's status files; by default, /run/libvirt/qemu.
	LibvirtDir string
	// ResolvConf names the resolver for guests' outside names; by default, /etc/resolv.conf.
	ResolvConf string
	// CachedPorts is how many ports of large networks the host holds, beside its own; at most 8,192.
	CachedPorts int
	// KernelReceive leaves received TCP to the kernel's VXLAN device, even
	// where eBPF could strip its header.
	KernelReceive bool
	// NoFailover leaves dead paths to the switches: flows leave one only when a switch reroutes it.
	NoFailover bool
	// MetricsListen is the IP:PORT at which to serve Prometheus metrics, if anywhere.
	MetricsListen string
	// Logger is [slog.Default] if nil.
	Logger *slog.Logger
}

// Run runs an agent until ctx ends or the host is reset. It leaves the datapath
// forwarding, for the next agent to take over. Under systemd it reports that it
// is ready once it has programmed what it knows, with a server or without.
func Run(ctx context.Context, cfg Config) (err error) {
	log := cmp.Or(cfg.Logger, slog.Default())
	closeLater := func(c io.Closer) { err = errors.Join(err, c.Close()) }

	// All that can be wrong with this host comes before it joins.
	if cfg.CachedPorts < 0 || cfg.CachedPorts > maxCachedPorts {
		return fmt.Errorf("a host can't cache %d ports: give --cached-ports from 1 to %d", cfg.CachedPorts, maxCachedPorts)
	}
	if err := bpf.CheckPrivileges(); err != nil {
		return err
	}
	a := &agent{log: log, pulse: make(chan struct{}), segmentsChanged: make(chan struct{}, 1), outside: outside.New(log)}
	a.surveying, a.meters = make(chan struct{}, 1), newMeters()
	a.ledger.init()
	a.joins.init()
	a.trees.init()
	a.callers.init()
	if a.uplinkNames, err = model.ParseUplinks(cfg.Uplink); err != nil {
		return err
	}
	a.libvirt = libvirt.StatusDir(cmp.Or(cfg.LibvirtDir, paths.LibvirtStatus))
	if a.dataDir, err = filepath.Abs(cmp.Or(cfg.DataDir, paths.AgentData)); err != nil {
		return err
	}
	// A host that has joined starts with one of two uplinks, and remembers the other's address.
	if err := a.openUplinks(model.Host{}); err != nil {
		if joined, _ := enrol.Load(a.dataDir); joined == nil || cmp.Or(a.underlay...) == nil {
			return err
		}
	}
	lock, err := dirlock.Lock(a.dataDir)
	if err != nil {
		return err
	}
	defer closeLater(lock)
	if a.metrics, err = metrics.Listen(cfg.MetricsListen); err != nil {
		return err
	}
	defer a.metrics.Close()
	guests, err := roster.Load(filepath.Join(a.dataDir, rosterFile))
	if err != nil {
		return err
	}
	a.datapath, err = datapath.Open(datapath.Options{PinDir: cmp.Or(cfg.PinDir, paths.Pins), DataDir: a.dataDir, KernelReceive: cfg.KernelReceive})
	if err != nil {
		return err
	}
	defer closeLater(a.datapath)
	a.pilot, a.slowPath = newPilot(a.datapath.Steering(), cfg.NoFailover), slowpath.New(a.datapath.SlowPath(), a, log)
	a.slowPath.ResolvConf = cmp.Or(cfg.ResolvConf, paths.ResolvConf)

	credentials, err := enrol.Daemon{Dir: a.dataDir, Name: cfg.Name, Token: cfg.Join, Replace: cfg.Replace, Log: log}.Credentials(ctx)
	if err != nil {
		return err
	}
	a.name = model.HostName(credentials.Name())
	if a.client, err = client.New(credentials); err != nil {
		return err
	}
	defer a.client.Close()
	a.keeper = &enrol.Keeper{Client: a.client, Credentials: credentials, Dir: a.dataDir, Token: cfg.Join, Log: log}
	a.resolver = resolver.New(a.client, filepath.Join(a.dataDir, cacheFile), log)
	if err := a.openUplinks(a.view().Hosts[a.name]); err != nil {
		return err
	}
	a.peers = peer.New(credentials, a)
	defer a.peers.Close()
	a.resolver.AskPeers, a.resolver.Capacity = a.peers.Find, cmp.Or(cfg.CachedPorts, DefaultCachedPorts)
	a.setRoster(guests)
	return a.run(ctx, cmp.Or(cfg.Socket, paths.Socket))
}

// openUplinks starts to monitor the uplinks that it has not yet. One may have
// no address, if the host is known to have had one there.
func (a *agent) openUplinks(self model.Host) (errs error) {
	if a.underlay == nil {
		a.underlay = make([]*underlay.Monitor, len(a.uplinkNames))
	}
	for i, name := range a.uplinkNames {
		var last underlay.Uplink
		if i < len(self.Addresses()) {
			last = underlay.Uplink{Address: self.Addresses()[i], MTU: self.MTU}
		}
		if a.underlay[i] == nil {
			var err error
			a.underlay[i], err = underlay.New(name, last)
			errs = errors.Join(errs, err)
		}
	}
	return errs
}

func (a *agent) run(ctx context.Context, socket string) error {
	listener, err := openSocket(ctx, socket)
	if err != nil {
		return fmt.Errorf("listening for host commands: %w", err)
	}
	if a.lldp, err = lldp.Listen(); err != nil {
		a.log.Warn("not listening for LLDP", "err", err)
	}
	ctx, a.stop = context.WithCancel(ctx)
	defer a.stop()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { a.outside.Run(ctx); return nil })

	servers := map[string][]netip.Addr{}
	a.lookUpServers(ctx, servers)
	a.lookAround(servers)
	a.inspect(true)
	if os.Getenv("GOGC") == "" {
		defer debug.SetGCPercent(debug.SetGCPercent(gcPercent))
	}
	debug.FreeOSMemory() // loading the programs took more than the agent will need again
	a.log.Info("agent started", "host", a.name, "uplink", strings.Join(a.uplinkNames, ","), "address", a.uplinks()[0].Uplink.Address)

	for _, monitor := range a.underlay {
		group.Go(func() error { return monitor.Run(ctx) })
	}
	group.Go(func() error { return serve(ctx, listener, a.commandServer()) })
	group.Go(func() error { return a.listen(ctx) })
	for _, task := range []func(context.Context){
		a.resolver.Run, a.follow, a.lldp.Run, a.pilot.run, a.slowPath.Run, a.doChores, a.servePeers, a.supervise,
		a.keeper.Run, a.serveMetrics, a.sweep, a.followJoins, a.leaseTrees, a.join, a.reportOutages, func(ctx context.Context) { a.watchSurroundings(ctx, servers) },
	} {
		group.Go(func() error { task(ctx); return nil })
	}
	return group.Wait()
}
