package nla

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/version"
	"weft/internal/watchdog"
	"weft/nla/internal/datapath"
	"weft/nla/internal/roster"
	"weft/nla/internal/underlay"
	"weft/resolver"
)

const (
	// inspectEvery bounds how long damage that the kernel doesn't announce lasts.
	inspectEvery = 5 * time.Second
	// holdLimit is how long a frame waits for the directory, and how long after
	// losing the servers frames still wait at all.
	holdLimit = 3 * time.Second
)

// An agent keeps the datapath equal to what follows from its three inputs.
type agent struct {
	name    model.HostName
	uplink  string
	dataDir string
	log     *slog.Logger
	stop    context.CancelFunc

	client   *client.Client
	resolver *resolver.Resolver
	underlay *underlay.Monitor

	// binding is held across whatever binds or frees a port, and is taken before mu.
	binding       sync.Mutex
	rosterChanged chan struct{}

	// pulse is received from for as long as the agent reconciles.
	pulse chan struct{}

	mu       sync.Mutex
	datapath *datapath.Datapath
	roster   *roster.Roster
	applied  inputs
	failure  error // why applied is not wholly in the kernel
	journal  journal
}

// inputs are immutable, so equal pointers mean that there is nothing to do.
type inputs struct {
	view   *model.View
	host   *underlay.State
	roster *roster.Roster
}

var (
	errNoView = errors.New("the agent has not heard from a server yet")
	errReset  = errors.New("this host has been reset")
)

// follow reconciles whenever an input changes, until ctx ends.
func (a *agent) follow(ctx context.Context) {
	ticker := time.NewTicker(inspectEvery)
	defer ticker.Stop()
	// Inspecting looks at every guest, so it rests after each run while devices churn.
	links, rested := a.underlay.LinksChanged(), (<-chan time.Time)(nil)
	for {
		_, news := a.resolver.State()
		a.reconcile()
		select {
		case <-news:
		case <-a.underlay.Changed():
		case <-links:
			began := time.Now()
			a.inspect()
			links, rested = nil, time.After(4*time.Since(began))
		case <-rested:
			links = a.underlay.LinksChanged()
		case <-ticker.C:
			a.inspect()
			a.tend()
		case <-a.pulse:
		case <-ctx.Done():
			return
		}
	}
}

// supervise has systemd restart an agent that has stopped reconciling.
func (a *agent) supervise(ctx context.Context) {
	watchdog.Run(ctx, a.log, func(ctx context.Context) error {
		select {
		case a.pulse <- struct{}{}:
			return nil
		case <-ctx.Done():
			return errors.New("the agent is not reconciling")
		}
	})
}

func (a *agent) reconcile() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.reconcileLocked()
}

func (a *agent) reconcileLocked() {
	if errors.Is(a.failure, errReset) {
		return
	}
	known, _ := a.resolver.State()
	if now := (inputs{view: known.View, host: a.underlay.State(), roster: a.roster}); now != a.applied {
		a.resolver.Report(model.Host{Address: now.host.Uplink.Address, MTU: now.host.Uplink.MTU, Version: version.Version})
		a.applied, a.failure = now, a.program(now)
		a.journal.noteWarnings(a.log, a.warnings(known))
	}
	if a.failure == nil {
		a.resolver.Programmed(known.Revision)
	}
}

// program leaves the kernel alone while it doesn't know better than what is there.
func (a *agent) program(in inputs) error {
	if in.view == nil {
		return errNoView
	}
	self, ok := in.view.Hosts[a.name]
	if !ok {
		return fmt.Errorf("the directory has no host %s", a.name)
	}
	a.underlay.SetPeers(peersOf(in.view, a.name))
	return a.datapath.Sync(wantedState(in, self.ID))
}

// inspect notices guests that have gone and what others have undone, and tries
// again what has failed.
func (a *agent) inspect() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if errors.Is(a.failure, errReset) {
		return
	}
	if present := a.roster.Present(); present != a.roster {
		for _, g := range a.roster.Guests {
			if _, ok := present.ByPort(g.Port); !ok {
				a.log.Info("a guest's device is gone; freeing its port", "port", g.Port, "device", g.Device)
			}
		}
		if err := a.setRoster(present); err != nil {
			a.log.Warn("saving the list of guests", "err", err)
			a.roster = present // the next start finds the same
		}
		a.reconcileLocked()
	}
	if !a.datapath.Intact() || a.failure != nil {
		a.applied = inputs{}
	}
	a.reconcileLocked()
}

// tend does the chores that follow the clock.
func (a *agent) tend() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.applied.view == nil {
		return
	}
	drops, err := a.datapath.Drops()
	if err = errors.Join(err, a.datapath.Age()); err != nil {
		a.log.Warn("reading the datapath's tables", "err", err)
		return
	}
	a.journal.noteViolations(a.log, drops, a.roster)
}

// setRoster saves the roster before the kernel follows it. The caller holds mu.
func (a *agent) setRoster(next *roster.Roster) error {
	if err := next.Save(filepath.Join(a.dataDir, rosterFile)); err != nil {
		return err
	}
	a.roster = next
	select {
	case a.rosterChanged <- struct{}{}:
	default:
	}
	return nil
}

// CatchUp implements [slowpath.Agent].
func (a *agent) CatchUp(ctx context.Context) {
	from := time.Now()
	if known, _ := a.resolver.State(); known.Offline != nil {
		from = known.OfflineSince
	}
	ctx, cancel := context.WithDeadline(ctx, from.Add(holdLimit))
	defer cancel()
	_ = a.resolver.Sync(ctx) // the tables are then as good as they get
	a.reconcile()
}

// MTU implements [slowpath.Agent].
func (a *agent) MTU(slot datapath.Slot) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.datapath.MTU(slot)
}
