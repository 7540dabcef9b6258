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
	"weft/repo/internal/state"
)

// A Directory knows the hosts that follow this server.
type Directory struct {
	mu        sync.Mutex
	state     *state.State
	followers map[model.HostName]*Follower
	audience  map[model.NetworkName]set[*Follower]
}

type set[T comparable] map[T]bool

// New returns a directory of an empty cluster.
func New() *Directory {
	return &Directory{
		state:     &state.State{},
		followers: map[model.HostName]*Follower{},
		audience:  map[model.NetworkName]set[*Follower]{},
	}
}

// Observe takes a new state, and the records in which it differs from the last.
// With nil for those, every host gets a snapshot.
func (d *Directory) Observe(s *state.State, changed []state.Key) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.state = s
	if changed == nil {
		for _, f := range d.followers {
			f.markAll(0)
		}
	}
	for _, key := range changed {
		switch key.Kind {
		case state.KindHost, state.KindFabric:
			for _, f := range d.followers {
				f.mark(key, s.Revision)
			}
		case state.KindNetwork:
			for f := range d.audience[model.NetworkName(key.Name)] {
				f.mark(key, s.Revision)
			}
		case state.KindPort, state.KindBinding:
			d.markPort(model.PortName(key.Name))
		}
	}
}

func (d *Directory) markPort(name model.PortName) {
	key := state.Key{Kind: state.KindPort, Name: string(name)}
	for f := range d.audience[name.Network()] {
		f.mark(key, d.state.Revision)
	}
	// Its host may be new to the network.
	port, _ := d.state.Port(name)
	if f := d.followers[port.Binding.Host]; f != nil {
		f.mark(key, d.state.Revision)
	}
}

// Follow starts a host's view, and calls replaced if the host starts another
// before it closes this one.
func (d *Directory) Follow(host model.HostName, replaced func()) *Follower {
	d.mu.Lock()
	defer d.mu.Unlock()
	if old := d.followers[host]; old != nil {
		old.leave()
		old.replaced()
	}
	f := &Follower{dir: d, host: host, replaced: replaced, wake: make(chan struct{}, 1), progress: make(chan struct{})}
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
