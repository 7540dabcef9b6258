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

	"weft/internal/model"
	"weft/internal/pki"
	"weft/repo/internal/state"
)

// A Directory knows the hosts that follow this server.
type Directory struct {
	mu        sync.Mutex
	state     *state.State
	followers map[model.HostName]*Follower
	audience  audience[model.NetworkName]
	tenants   audience[model.TenantName]
	confirmed map[model.HostName]int64 // outlasts the host's follower
}

type set[T comparable] map[T]bool

// An audience has the followers of each thing.
type audience[Name comparable] map[Name]set[*Follower]

// move changes what f follows.
func (a audience[Name]) move(f *Follower, from, to set[Name]) {
	for name := range from {
		if !to[name] {
			if delete(a[name], f); len(a[name]) == 0 {
				delete(a, name)
			}
		}
	}
	for name := range to {
		if a[name] == nil {
			a[name] = set[*Follower]{}
		}
		a[name][f] = true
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
		state:     &state.State{},
		followers: map[model.HostName]*Follower{},
		audience:  audience[model.NetworkName]{},
		tenants:   audience[model.TenantName]{},
		confirmed: map[model.HostName]int64{},
	}
}

// Observe takes a new state, and the records in which it differs from the last.
// With nil for those, every host gets a snapshot.
func (d *Directory) Observe(s *state.State, changed []state.Key) {
	d.mu.Lock()
	defer d.mu.Unlock()
	old := d.state
	d.state = s
	if changed == nil {
		for _, f := range d.followers {
			f.markAll(0)
			f.checkKey()
		}
	}
	for _, key := range changed {
		if key.Kind == state.KindHost {
			d.checkHost(model.HostName(key.Name))
		}
		switch key.Kind {
		case state.KindHost, state.KindFabric, state.KindPool:
			for _, f := range d.followers {
				f.mark(key, s.Revision)
			}
		case state.KindTenant:
			d.tenants.mark(model.TenantName(key.Name), key, s.Revision)
		case state.KindGroup:
			d.tenants.mark(model.GroupName(key.Name).Tenant(), key, s.Revision)
		case state.KindRouter:
			was, _ := old.Router(model.RouterName(key.Name))
			is, _ := s.Router(model.RouterName(key.Name))
			for _, n := range slices.Concat(was.Networks, is.Networks) {
				d.audience.mark(n, key, s.Revision)
			}
		case state.KindNetwork:
			d.markNetwork(model.NetworkName(key.Name), old)
		case state.KindPort, state.KindBinding, state.KindNumbers:
			d.markPort(model.PortName(key.Name))
		}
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

// kindBridged stands for a network as all hosts see it, for its bridge's sake.
const kindBridged state.Kind = "bridged"

func (d *Directory) markNetwork(name model.NetworkName, old *state.State) {
	key := state.Key{Kind: state.KindNetwork, Name: string(name)}
	d.audience.mark(name, key, d.state.Revision)
	was, _ := old.Network(name)
	is, _ := d.state.Network(name)
	for _, host := range is.Physical.Hosts { // these may be new to it
		if f := d.followers[host]; f != nil {
			f.mark(key, d.state.Revision)
		}
	}
	if was.Bridge != "" || is.Bridge != "" {
		for _, f := range d.followers {
			f.mark(state.Key{Kind: kindBridged, Name: string(name)}, d.state.Revision)
		}
	}
}

func (d *Directory) markPort(name model.PortName) {
	key := state.Key{Kind: state.KindPort, Name: string(name)}
	d.audience.mark(name.Network(), key, d.state.Revision)
	// Its host may be new to the network.
	port, _ := d.state.Port(name)
	if f := d.followers[port.Binding.Host]; f != nil {
		f.mark(key, d.state.Revision)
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
	f := &Follower{dir: d, host: host, key: key, dismissed: dismissed, wake: make(chan struct{}, 1), progress: make(chan struct{})}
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
