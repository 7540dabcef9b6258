package nla

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"weft/internal/client"
	"weft/internal/enrol"
	"weft/internal/libvirt"
	"weft/internal/metrics"
	"weft/internal/model"
	"weft/internal/version"
	"weft/internal/watchdog"
	"weft/nla/internal/datapath"
	"weft/nla/internal/lldp"
	"weft/nla/internal/outside"
	"weft/nla/internal/peer"
	"weft/nla/internal/roster"
	"weft/nla/internal/slowpath"
	"weft/nla/internal/underlay"
	"weft/resolver"
)

const (
	// inspectEvery bounds how long damage that the kernel doesn't announce lasts.
	inspectEvery = 5 * time.Second
	// holdLimit is how long a frame waits for the directory, and how long after
	// losing the servers frames still wait at all.
	holdLimit = 3 * time.Second
	// memory is how long a host follows a port after its guest has left.
	memory = 7 * 24 * time.Hour
)

// An agent keeps the datapath equal to what follows from its inputs.
type agent struct {
	name        model.HostName
	uplinkNames []string
	libvirt     libvirt.StatusDir
	dataDir     string
	log         *slog.Logger
	stop        context.CancelFunc

	client   *client.Client
	keeper   *enrol.Keeper
	resolver *resolver.Resolver
	underlay []*underlay.Monitor // one for each uplink
	lldp     *lldp.Listener
	pilot    *pilot
	slowPath *slowpath.SlowPath
	outside  *outside.Outside

	peers   *peer.Peers
	metrics *metrics.Endpoint
	// surveying is held while the paths are probed for weft doctor.
	surveying chan struct{}

	// roster is replaced under mu, but a migration can't wait for that to read it.
	roster   atomic.Pointer[roster.Roster]
	ledger   ledger
	joins    joinLog
	trees    treeLog
	callers  callerLog
	dropFeed dropFeed
	// segments is replaced under mu too. segmentsChanged has a value afterwards.
	segments        atomic.Pointer[segments]
	segmentsChanged chan struct{}
	surroundings    atomic.Pointer[surroundings]

	// pulse is received from for as long as the agent reconciles.
	pulse chan struct{}
	// rounds counts the times that it has begun to.
	rounds atomic.Uint64

	mu       sync.Mutex
	datapath *datapath.Datapath
	saved    *roster.Roster
	unsaved  error // why roster is not saved
	deaf     error // why other hosts can't call this one
	bridges  survey
	atlas    atlas
	applied  inputs
	failure  error // why applied is not wholly in the kernel
	journal  journal
	meters   meters
}

// inputs are immutable, so equal pointers mean that there is nothing to do.
type inputs struct {
	view         *model.View
	uplinks      uplinks
	heard        lldp.Neighbours
	roster       *roster.Roster
	offline      bool
	joins        *joins
	trees        *trees
	callers      *callers
	segments     *segments
	surroundings *surroundings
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
	links, rested := a.underlay[0].LinksChanged(), (<-chan time.Time)(nil)
	for {
		_, news := a.resolver.State()
		a.reconcile()
		select {
		case <-news:
		case <-a.underlay[0].Changed():
		case <-a.underlay[len(a.underlay)-1].Changed():
		case <-a.lldp.Changed():
		case <-a.callers.changed:
		case <-links:
			began := time.Now()
			a.inspect(true)
			links, rested = nil, time.After(4*time.Since(began))
		case <-rested:
			links = a.underlay[0].LinksChanged()
		case <-ticker.C:
			a.inspect(false)
			a.tend()
			a.pilot.sweep()
			a.callers.forget()
			a.peers.Tidy()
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

// reconcile returns when the kernel follows the inputs as they were at the call. Calls that overlap share the work.
func (a *agent) reconcile() {
	before := a.rounds.Load()
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.rounds.Load() == before {
		a.reconcileLocked()
	}
}

func (a *agent) reconcileLocked() {
	a.rounds.Add(1)
	if errors.Is(a.failure, errReset) {
		return
	}
	known, _ := a.resolver.State()
	if known.View != nil && a.atlas.fabric == nil {
		a.prime(known)
	}
	a.surveyBridges(known.View)
	if known.View != a.applied.view && known.View != nil {
		a.surveySegments(known.View)
	}
	now := inputs{
		view: known.View, offline: known.Offline != nil, uplinks: a.uplinks(), heard: a.lldp.Neighbours(), roster: a.roster.Load(),
		joins: a.joins.current.Load(), trees: a.trees.granted.Load(), callers: a.callers.current.Load(), segments: a.segments.Load(), surroundings: a.surroundings.Load(),
	}
	if now != a.applied {
		for i := range a.underlay {
			a.lldp.SetUplink(i, now.uplinks[i].Uplink.Ifindex)
			a.lldp.Announce(i, a.station(now, i))
		}
		a.resolver.Report(reportOf(model.Host{Version: version.Version, Neighbours: now.heard, Guarded: now.surroundings.reported}, now.uplinks))
		a.applied, a.failure = now, a.program(now, known.Revision)
		if now.roster != a.saved {
			if a.unsaved = now.roster.Save(filepath.Join(a.dataDir, rosterFile)); a.unsaved == nil {
				a.saved = now.roster
			}
		}
		a.journal.noteWarnings(a.log, a.warnings(known))
	}
	if a.failure == nil && known.Revision != 0 {
		a.failure = a.datapath.Reached(known.Revision)
	}
	if a.failure == nil {
		a.resolver.Programmed(known.Revision)
	}
}

// station returns what the host says on an uplink. Only switches that discover the fabric need to hear it.
func (a *agent) station(in inputs, uplink int) lldp.Station {
	u := in.uplinks[uplink]
	if in.view == nil || !in.view.Fabric.Discover || u.Trouble != nil {
		return lldp.Station{}
	}
	return lldp.Station{MAC: u.Uplink.MAC, Host: string(a.name), Device: a.uplinkNames[uplink]}
}

// program leaves the kernel alone while it doesn't know better than what is there.
func (a *agent) program(in inputs, revision int64) error {
	if in.view == nil {
		return errNoView
	}
	self, ok := in.view.Hosts[a.name]
	if !ok {
		return fmt.Errorf("the directory has no host %s", a.name)
	}
	defer prometheus.NewTimer(a.meters.programming).ObserveDuration()
	a.atlas.update(in.view, revision, reportOf(self, in.uplinks), in.uplinks, *in.callers)
	for i, monitor := range a.underlay {
		monitor.SetPeers(a.atlas.firstHops(i))
	}
	state := wantedState(in, self.ID, &a.atlas)
	state.Ceded, a.bridges.ceded = a.bridges.ceded, nil
	a.pilot.release(a.atlas.ways)
	defer a.pilot.adopt(a.atlas.ways)
	err := a.datapath.Sync(state)
	a.trees.wish(a.datapath.Audiences())
	a.slowPath.Show(sceneOf(state))
	if exits := a.datapath.Exits(); exits != nil {
		a.openOutside(*exits)
	}
	return err
}

// openOutside waits for the host's stack, so that a port is whole when it is
// acknowledged. What fails there is tried again, and is a warning meanwhile.
func (a *agent) openOutside(exits outside.State) {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	a.outside.Want(exits)
	_ = a.outside.Wait(ctx)
}

func (a *agent) uplinks() (u uplinks) {
	for i, monitor := range a.underlay {
		u[i] = monitor.State()
	}
	return u
}

// prime finds the next hops that the kernel knows already, so that a new agent
// takes over the paths as they are, with its first view.
func (a *agent) prime(known resolver.State) {
	a.atlas.update(known.View, known.Revision, reportOf(known.View.Hosts[a.name], a.uplinks()), a.uplinks(), nil)
	for i, monitor := range a.underlay {
		monitor.Prime(a.atlas.firstHops(i))
	}
}

// inspect notices guests that have gone and what others have undone, and tries
// again what has failed.
func (a *agent) inspect(linksChanged bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if errors.Is(a.failure, errReset) {
		return
	}
	a.bridges.stale = a.bridges.stale || linksChanged || len(a.bridges.troubles) > 0
	a.dropAbsent()
	a.surveySegments(a.view())
	a.reconcileLocked()
	if !a.datapath.Intact() || a.failure != nil || a.unsaved != nil {
		a.applied = inputs{}
		a.reconcileLocked()
	}
}

// dropAbsent takes the guests whose devices are gone off the roster. The caller holds mu.
func (a *agent) dropAbsent() {
	guests := a.roster.Load()
	present := guests.Present()
	if present == guests {
		return
	}
	for _, g := range guests.Guests {
		if _, ok := present.ByDevice(g.Ifindex); !ok && g.Port != "" {
			a.log.Info("a guest's device is gone", "port", g.Port, "device", g.Device)
		}
	}
	a.setRoster(present)
}

// tend does what follows the clock.
func (a *agent) tend() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.applied.view == nil {
		return
	}
	if known, _ := a.resolver.State(); known.Offline == nil {
		a.setRoster(a.roster.Load().Forgetting(time.Now().Add(-memory)))
	}
	if err := a.resolver.SaveNews(); err != nil {
		a.log.Warn("saving the news of moves", "err", err)
	}
	a.bridges.guard()
	a.journal.noteWarnings(a.log, a.currentWarnings())
	drops, err := a.datapath.Drops()
	if err = errors.Join(err, a.datapath.Age()); err != nil {
		a.log.Warn("reading the datapath's tables", "err", err)
		return
	}
	a.journal.noteViolations(a.log, drops, a.roster.Load())
}

// setRoster replaces the roster. The caller holds mu, and reconciles, which saves it.
func (a *agent) setRoster(next *roster.Roster) {
	if a.roster.Swap(next) != next {
		a.edit(func(*ledger) {})
	}
}

// CatchUp implements [slowpath.Agent].
func (a *agent) CatchUp(ctx context.Context) {
	_ = a.sync(ctx) // the tables are then as good as they get
	a.reconcile()
}

// sync brings the view up to date, unless that takes too long.
func (a *agent) sync(ctx context.Context) error {
	from := time.Now()
	if known, _ := a.resolver.State(); known.Offline != nil && !known.ReadOnly {
		from = known.OfflineSince
	}
	ctx, cancel := context.WithDeadline(ctx, from.Add(holdLimit))
	defer cancel()
	return a.resolver.Sync(ctx)
}

// Resolve implements [slowpath.Agent].
func (a *agent) Resolve(ctx context.Context, from model.NetworkName, name model.PortName, addr netip.Addr) ([]model.Port, error) {
	if known, _ := a.resolver.State(); known.Offline != nil && !known.ReadOnly {
		return nil, known.Offline
	}
	if name == "" {
		return a.resolver.ResolveAddr(ctx, from, addr)
	}
	return a.resolver.ResolveName(ctx, from, string(name))
}
