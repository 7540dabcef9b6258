// Package slowpath deals with the frames that the datapath can't settle alone.
// They come from guests, so nothing about them is taken on trust, and each
// guest's are handled apart from the others'.
package slowpath

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/paths"
	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway"
	"weft/nla/internal/gateway/names"
)

// A Link carries frames from and to the datapath. A frame that can't be written
// is lost with the link, which the agent repairs.
type Link interface {
	Frames() <-chan datapath.Frame
	// Replay has a guest's frame enter again.
	Replay(from datapath.Slot, frame []byte) error
	// Inspect gives a frame to a guest, if its firewall agrees.
	Inspect(to datapath.Slot, frame []byte) error
	// Deliver gives a frame to a guest, past its firewall.
	Deliver(to datapath.Slot, frame []byte) error
	// Send has a gateway's frame enter a network.
	Send(vni encap.VNI, frame []byte) error
	// Overheard returns the MAC from which the gateway has heard of an address.
	Overheard(vni encap.VNI, ip netip.Addr) (encap.MAC, bool)
}

// An Agent knows what the slow path must ask.
type Agent interface {
	// CatchUp returns when the tables hold all that the directory knows of whole networks, or when it is no use waiting.
	CatchUp(ctx context.Context)
	// Lookup does that for ports of partial networks. It fails if some may exist that it has not found.
	Lookup(ctx context.Context, queries ...model.Query) error
	// Resolve asks the server for ports of the network's tenant that the view lacks, by name or else by address.
	Resolve(ctx context.Context, from model.NetworkName, name model.PortName, addr netip.Addr) ([]model.Port, error)
	// Joined says that a guest's multicast groups have changed. They are in
	// order, or [model.AllMulticast] alone. It does not block.
	Joined(port model.PortName, groups []netip.Addr)
}

// A Scene is what the agent has programmed. It never changes once it is shown.
type Scene struct {
	View   *model.View
	Guests map[datapath.Slot]Guest // those that forward, or are migrating in
	MaxMTU int                     // the largest packet that this host's uplinks carry for any network
	// SourceOf returns the number of the port that has sent a frame under location addresses. It may be nil.
	SourceOf func(frame []byte) (model.PortNumber, bool)
}

// A Guest is what a slot stands for.
type Guest struct {
	Port    model.PortName // empty for a physical segment
	Network model.NetworkName
}

// A SlowPath serves one link.
type SlowPath struct {
	// ResolvConf names the host's resolver. It may be changed before Run.
	ResolvConf string

	link  Link
	agent Agent
	log   *slog.Logger
	scene atomic.Pointer[Scene]
	shown chan struct{}
}

// New returns a slow path that knows no guests yet.
func New(link Link, agent Agent, log *slog.Logger) *SlowPath {
	s := &SlowPath{ResolvConf: paths.ResolvConf, link: link, agent: agent, log: log, shown: make(chan struct{}, 1)}
	s.scene.Store(new(Scene))
	return s
}

// Show replaces the scene. It never blocks.
func (s *SlowPath) Show(scene Scene) {
	s.scene.Store(&scene)
	wake(s.shown)
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Run serves the link until ctx ends.
func (s *SlowPath) Run(ctx context.Context) {
	d := &dispatcher{SlowPath: s, cast: new(Scene), guests: map[datapath.Slot]*guest{}, answered: make(chan miss)}
	d.misses = newQueue(s.agent, func(task func(context.Context)) { d.running.Go(func() { task(ctx) }) }, d.release)
	d.names = names.NewServer(directory{s.agent, s}, names.NewUpstream(s.ResolvConf, s.log))
	defer d.running.Wait()
	for {
		select {
		case f := <-s.link.Frames():
			d.recast(ctx)
			d.dispatch(ctx, f)
		case f := <-d.answered:
			if d.recast(ctx); d.guests[f.From] != nil && d.guests[f.From].Guest == f.sender {
				d.guests[f.From].give(errand{f.Frame, true})
			}
		case <-s.shown:
			d.recast(ctx)
		case <-ctx.Done():
			return
		}
	}
}

// directory implements [names.Directory].
type directory struct {
	Agent
	slowPath *SlowPath
}

func (d directory) Find(ctx context.Context, query model.Query) (*model.View, error) {
	err := d.Lookup(ctx, query)
	return d.slowPath.scene.Load().View, err
}

// A dispatcher hands each frame to its guest's goroutine, and waits for none.
type dispatcher struct {
	*SlowPath
	names    *names.Server
	misses   *queue
	answered chan miss // frames for the gateway that have waited for the directory
	running  sync.WaitGroup

	cast     *Scene // the one that these follow
	networks map[model.NetworkName]*gateway.Network
	guests   map[datapath.Slot]*guest
}

func (d *dispatcher) dispatch(ctx context.Context, f datapath.Frame) {
	switch g := d.guests[f.From]; {
	case f.Errand == datapath.Miss || f.Errand == datapath.Stranger:
		if m := (miss{f, d.cast.Guests[f.From]}); !d.misses.hold(m, d.cast.question(d.networks, f, d.link)) {
			d.release(ctx, m)
		}
	case g != nil:
		g.give(errand{Frame: f})
	case f.Errand == datapath.TooBig:
		_ = d.link.Replay(f.From, f.Data)
	}
}

// release lets a held frame go on. Its slot may by now be another tenant's.
func (d *dispatcher) release(ctx context.Context, f miss) {
	switch now, taken := d.scene.Load().Guests[f.From]; {
	case f.Errand == datapath.Serve:
		select {
		case d.answered <- f:
		case <-ctx.Done():
		}
	case f.Errand == datapath.Stranger:
		if taken && now == f.sender {
			_ = d.link.Inspect(f.From, f.Data)
		}
	case !taken || now == f.sender || f.sender == (Guest{}):
		_ = d.link.Replay(f.From, f.Data)
	}
}

// recast gives each guest of the latest scene its goroutine, and its place.
func (d *dispatcher) recast(ctx context.Context) {
	scene := d.scene.Load()
	if scene == d.cast {
		return
	}
	if scene.View == nil {
		d.networks = nil
	} else if scene.View != d.cast.View || scene.MaxMTU != d.cast.MaxMTU {
		d.networks = gateway.Networks(scene.View, scene.MaxMTU)
	}
	d.cast = scene
	for slot, g := range d.guests {
		if scene.Guests[slot] != g.Guest || d.networks[g.Network] == nil {
			g.stop()
			delete(d.guests, slot)
		}
	}
	for slot, who := range scene.Guests {
		switch g, n := d.guests[slot], d.networks[who.Network]; {
		case n == nil:
		case g == nil:
			d.guests[slot] = d.start(ctx, slot, who, n)
		case g.network.Swap(n) != n:
			wake(g.changed)
		}
	}
}
