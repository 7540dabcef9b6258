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
	// Deliver gives a frame to a guest, past its firewall.
	Deliver(to datapath.Slot, frame []byte) error
	// Send has a gateway's frame enter a network.
	Send(vni encap.VNI, frame []byte) error
	// Knows reports whether the datapath has the MAC for an address.
	Knows(vni encap.VNI, ip netip.Addr) bool
}

// An Agent knows what the slow path must ask.
type Agent interface {
	// CatchUp returns when the tables hold all that the directory knows, or when it is no use waiting.
	CatchUp(ctx context.Context)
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
	d := dispatcher{
		SlowPath: s, cast: new(Scene), guests: map[datapath.Slot]*guest{},
		misses: newQueue(),
		names:  names.NewServer(s.agent, names.NewUpstream(s.ResolvConf, s.log)),
	}
	defer d.running.Wait()
	d.running.Go(func() { d.misses.release(ctx, s) })
	for {
		select {
		case f := <-s.link.Frames():
			d.recast(ctx)
			d.dispatch(f)
		case <-s.shown:
			d.recast(ctx)
		case <-ctx.Done():
			return
		}
	}
}

// A dispatcher hands each frame to its guest's goroutine, and waits for none.
type dispatcher struct {
	*SlowPath
	names   *names.Server
	misses  *queue
	running sync.WaitGroup

	cast     *Scene // the one that these follow
	networks map[model.NetworkName]*gateway.Network
	guests   map[datapath.Slot]*guest
}

func (d *dispatcher) dispatch(f datapath.Frame) {
	g := d.guests[f.From]
	switch {
	case f.Errand == datapath.Miss && d.misses.hold(miss{f, d.cast.Guests[f.From]}):
	case f.Errand == datapath.Miss || f.Errand == datapath.TooBig && g == nil:
		_ = d.link.Replay(f.From, f.Data)
	case g != nil:
		select {
		case g.frames <- f:
		default:
		}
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
