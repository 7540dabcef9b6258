// Package directory tells each host what has changed in its view of the
// cluster, and knows how far each has got. It does no I/O.
//
// A write only marks names as stale for the hosts that follow them. What to send
// is read from the latest state when a host is ready for it, so changes coalesce
// and a slow host holds nobody up.
package directory

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/repo/internal/state"
)

// A Directory knows the hosts that follow this server.
type Directory struct {
	// WholeNetworkPorts is the size up to which a host gets all of a network's
	// ports. It may be changed before the directory is used.
	WholeNetworkPorts int
	minBudget         int

	mu        sync.Mutex
	state     *state.State // only Observe writes it
	census    censuses
	history   history
	digests   map[model.NetworkName]*digest // of some that have not changed since
	busyUntil time.Time
	followers map[model.HostName]*Follower
	audiences [inPart + 1]audience[model.NetworkName] // by extent
	tenants   audience[model.TenantName]
	holders   map[model.PortName][]*Follower
	confirmed map[model.HostName]int64 // outlasts the host's follower
}

// These kinds are of no record. They name a network.
const (
	// kindBridged stands for it as all hosts see it, for its bridge's sake.
	kindBridged state.Kind = "bridged"
	// kindWanted says that a host may have come to want it, or ceased to.
	kindWanted state.Kind = "wanted"
	// kindCensus says that its size or its summary has changed.
	kindCensus state.Kind = "census"
)

type set[T comparable] map[T]bool

func (s *set[T]) add(item T) {
	if *s == nil {
		*s = set[T]{}
	}
	(*s)[item] = true
}

// An audience has the followers of each thing.
type audience[Name comparable] map[Name]set[*Follower]

func (a audience[Name]) add(name Name, f *Follower) {
	if a[name] == nil {
		a[name] = set[*Follower]{}
	}
	a[name][f] = true
}

func (a audience[Name]) remove(name Name, f *Follower) {
	if delete(a[name], f); len(a[name]) == 0 {
		delete(a, name)
	}
}

func (a audience[Name]) mark(name Name, key state.Key, revision int64) {
	for f := range a[name] {
		f.mark(key, revision)
	}
}

// New returns a directory of an empty cluster.
func New() *Directory {
	return &Directory{
		WholeNetworkPorts: model.DefaultWholeNetworkPorts,
		minBudget:         budgetNetworks * model.DefaultWholeNetworkPorts,

		state:     &state.State{},
		census:    censuses{},
		history:   historyAfter(0),
		digests:   map[model.NetworkName]*digest{},
		followers: map[model.HostName]*Follower{},
		audiences: [...]audience[model.NetworkName]{absent: {}, whole: {}, inPart: {}},
		tenants:   audience[model.TenantName]{},
		holders:   map[model.PortName][]*Follower{},
		confirmed: map[model.HostName]int64{},
	}
}

// budgetNetworks is how many of the largest whole networks a host has room for.
const budgetNetworks = 8

// budget is how many ports a host's whole networks may have in all.
func (d *Directory) budget() int { return max(d.minBudget, budgetNetworks*d.WholeNetworkPorts) }

// Observe takes a new state, and the records in which it differs from the last.
// With nil for those, every host gets a snapshot. Calls must not overlap.
func (d *Directory) Observe(s *state.State, changed []state.Key) {
	if changed == nil {
		d.reload(s)
		return
	}
	old := d.state
	shifts, first := shiftsBetween(old, s, changed), old.Revision+1
	d.mu.Lock()
	defer d.mu.Unlock()
	d.state = s
	d.noteLoad(changed)
	for name, shift := range shifts {
		d.markPort(name, shift, first)
	}
	for _, key := range changed {
		if key.Kind == state.KindHost {
			d.checkHost(model.HostName(key.Name))
		}
		switch key.Kind {
		case state.KindHost, state.KindFabric, state.KindPool:
			for _, f := range d.followers {
				f.mark(key, first)
			}
		case state.KindTenant:
			d.tenants.mark(model.TenantName(key.Name), key, first)
		case state.KindGroup:
			d.tenants.mark(model.GroupName(key.Name).Tenant(), key, first)
		case state.KindRouter:
			was, _ := old.Router(model.RouterName(key.Name))
			is, _ := s.Router(model.RouterName(key.Name))
			for _, n := range slices.Concat(was.Networks, is.Networks) {
				d.markFollowers(n, key, first)
				d.markFollowers(n, state.Key{Kind: kindWanted, Name: string(n)}, first)
			}
		case state.KindNetwork:
			d.markNetwork(model.NetworkName(key.Name), old, first)
		}
	}
}

func (d *Directory) reload(s *state.State) {
	census := censusesOf(s)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.state, d.census, d.history = s, census, historyAfter(s.Revision)
	clear(d.digests)
	for _, f := range d.followers {
		f.markAll(0)
		f.checkKey()
	}
}

func (d *Directory) checkHost(name model.HostName) {
	if f := d.followers[name]; f != nil {
		f.checkKey()
	}
	if _, ok := d.state.Host(name); !ok {
		delete(d.confirmed, name)
	}
}

func (d *Directory) markFollowers(name model.NetworkName, key state.Key, revision int64) {
	for _, a := range d.audiences {
		a.mark(name, key, revision)
	}
}

func (d *Directory) markNetwork(name model.NetworkName, old *state.State, revision int64) {
	key := state.Key{Kind: state.KindNetwork, Name: string(name)}
	d.markFollowers(name, key, revision)
	was, _ := old.Network(name)
	is, _ := d.state.Network(name)
	for _, host := range is.Physical.Hosts { // these may be new to it
		if f := d.followers[host]; f != nil {
			f.mark(key, revision)
		}
	}
	if was.Bridge != "" || is.Bridge != "" {
		for _, f := range d.followers {
			f.mark(state.Key{Kind: kindBridged, Name: string(name)}, revision)
		}
	}
}

func (d *Directory) markPort(name model.PortName, s shift, revision int64) {
	network, key := name.Network(), state.Key{Kind: state.KindPort, Name: string(name)}
	delete(d.digests, network)
	d.history.note(name, d.state.Revision)
	d.audiences[whole].mark(network, key, revision)
	for _, f := range d.holders[name] {
		f.mark(key, revision)
	}
	if f := d.followers[s.is.host]; f != nil {
		f.markOwn(name, 1, revision)
	}
	if f := d.followers[s.was.host]; f != nil {
		f.markOwn(name, -1, revision)
	}
	if s.was == s.is {
		return
	}
	key = state.Key{Kind: kindCensus, Name: string(network)}
	summarized, resized := d.census.shift(network, s), s.was.exists != s.is.exists
	if resized {
		d.audiences[whole].mark(network, key, revision)
	}
	if summarized || resized && !s.is.exists && d.census.ports(network) == lowMark(d.WholeNetworkPorts) {
		d.audiences[inPart].mark(network, key, revision)
	}
}

// A Dismissal is why the directory ends a view.
type Dismissal int

// The dismissals.
const (
	Superseded Dismissal = iota // the host has started another
	Revoked                     // the host is gone, or has another key
)

// Follow starts the view of the host that has this key. If the directory ends
// the view, it calls dismissed, which must not block.
func (d *Directory) Follow(host model.HostName, key pki.Fingerprint, dismissed func(Dismissal)) *Follower {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := &Follower{
		dir: d, host: host, key: key, dismissed: dismissed, wake: make(chan struct{}, 1), progress: make(chan struct{}),
		held: map[model.NetworkName]set[model.PortName]{},
	}
	if f.revoked() {
		dismissed(Revoked)
		return f
	}
	if old := d.followers[host]; old != nil {
		old.dismiss(Superseded)
	}
	f.markAll(0)
	d.followers[host] = f
	return f
}

// Online reports whether a host follows this server.
func (d *Directory) Online(host model.HostName) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.followers[host] != nil
}

// Confirmed returns the latest revision that a host has told this server it has programmed.
func (d *Directory) Confirmed(host model.HostName) int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.confirmed[host]
}

// Wait returns when each online host that concerns the caller has programmed
// all that changed for it up to a revision, which the directory must have
// observed. If ctx ends first, it returns those that have not.
func (d *Directory) Wait(ctx context.Context, revision int64, concerns func(model.HostName) bool) (pending []model.HostName) {
	for _, host := range d.hosts() {
		if concerns(host) && !d.waitFor(ctx, host, revision) {
			pending = append(pending, host)
		}
	}
	slices.Sort(pending)
	return pending
}

func (d *Directory) hosts() []model.HostName {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Keys(d.followers))
}

func (d *Directory) waitFor(ctx context.Context, host model.HostName, revision int64) bool {
	for {
		progress := d.behind(host, revision)
		if progress == nil {
			return true
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return false
		}
	}
}

// behind returns nil unless the host is online and owes the revision, and else
// a channel that is closed when that may have changed.
func (d *Directory) behind(host model.HostName, revision int64) <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f := d.followers[host]; f != nil && f.owes(revision) {
		return f.progress
	}
	return nil
}
