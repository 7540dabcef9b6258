// Package switchd is the daemon behind 'weft switch'. It has all of a switch's
// I/O: it feeds the pure machines of the packages below it, and carries what
// they decide to the wire, the kernel and the server.
package switchd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"sync"

	"weft/internal/bpf"
	"weft/internal/dirlock"
	"weft/internal/metrics"
	"weft/internal/switchd/ldp"
	"weft/internal/switchd/plane"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/remote"
	"weft/internal/version"
	"weft/internal/watchdog"
)

// A Config has the settings of a switch.
type Config struct {
	Name string // by default the box's host name
	// Ports has patterns for the names of devices. With none, the switch takes every spare NIC.
	Ports   []string
	DataDir string
	PinDir  string
	// Join is a token, which is needed only the first time.
	Join    string
	Replace bool
	// MetricsListen is the IP:PORT at which to serve Prometheus metrics, if anywhere.
	MetricsListen string
	Logger        *slog.Logger
}

// Run runs a switch until ctx ends, and leaves the kernel forwarding.
func Run(ctx context.Context, cfg Config) error {
	if err := cmp.Or(checkPatterns(cfg.Ports), bpf.CheckPrivileges()); err != nil {
		return err
	}
	lock, err := dirlock.Lock(cfg.DataDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	endpoint, err := metrics.Listen(cfg.MetricsListen)
	if err != nil {
		return err
	}
	defer endpoint.Close()
	file := newStateFile(filepath.Join(cfg.DataDir, stateName), cfg.Logger)
	saved, err := file.load()
	if err != nil {
		return err
	}

	d := newDaemon(cfg.Logger, file)
	if d.plane, err = plane.Open(cfg.PinDir); err != nil {
		return err
	}
	defer d.plane.Close()
	if d.wire, err = openWire(); err != nil {
		return err
	}
	defer d.wire.close()
	d.server, err = remote.Open(ctx, remote.Config{Dir: cfg.DataDir, Name: cfg.Name, Token: cfg.Join, Replace: cfg.Replace, Log: cfg.Logger})
	if err != nil {
		return err
	}
	d.watcher = newWatcher(cfg.Ports, saved.Addressed, d.plane.Devices(), cfg.Logger)
	if err := d.start(saved); err != nil {
		return err
	}
	defer d.closePorts()
	d.log.Info("switch is running", "name", d.server.Name(), "version", version.Version, "ports", len(d.ports))

	var tasks sync.WaitGroup
	defer tasks.Wait()
	// They outlast the loop, whose last act is to save.
	looping, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	tasks.Go(func() { d.wire.listen(looping) })
	tasks.Go(func() { d.watcher.run(looping) })
	tasks.Go(func() { file.run(looping) })
	tasks.Go(func() { d.server.Run(looping, func(o protocol.Orders) { replace(d.orders, o) }) })
	tasks.Go(func() { watchdog.Run(looping, d.log, d.check) })
	tasks.Go(func() { d.serveMetrics(looping, endpoint) })
	return d.loop(ctx)
}

// start takes the first step, in which a restarted switch is just what it was.
func (d *daemon) start(saved state) error {
	found, err := d.watcher.scan()
	if err != nil {
		return err
	}
	if len(found.devices) == 0 {
		d.log.Warn("no device is fit to be a port; waiting for one", "hint", "name them with --ports; a port has no IP address, and is in no bridge or bond")
	}
	d.inheriting = d.plane.Forwarding()
	cfg := ldp.Config{Name: d.server.Name(), Seed: rand.Uint64(), Snapshot: saved.Discovery, Machine: d.newMachine}
	for _, dev := range found.devices {
		cfg.Ports = append(cfg.Ports, dev.name)
	}
	if d.ldp, err = ldp.New(cfg); err != nil && cfg.Snapshot != nil {
		d.log.Warn("starting blank, since the saved place is of no use", "file", d.file.path, "err", err)
		cfg.Snapshot = nil
		d.ldp, err = ldp.New(cfg)
	}
	if err != nil {
		return err
	}
	d.adopt(found)
	return d.step()
}

// Reset removes all that a switch which is not running has put into the kernel. It keeps its files.
func Reset(pinDir string) error {
	if err := bpf.CheckPrivileges(); err != nil {
		return err
	}
	devices, err := plane.Remove(pinDir)
	if errors.Is(err, dirlock.ErrBusy) {
		return fmt.Errorf("%w: stop the switch first", err)
	}
	for _, ifindex := range devices {
		err = errors.Join(err, release(ifindex))
	}
	return err
}

// replace leaves the latest value in a channel that has room for one, and one sender.
func replace[T any](c chan T, value T) {
	select {
	case <-c:
	default:
	}
	c <- value
}
