package slowpath

import (
	"cmp"
	"context"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway"
	"weft/nla/internal/gateway/names"
	"weft/nla/internal/gateway/usertcp"
	"weft/nla/internal/slowpath/wire"
	"weft/nla/internal/snoop"
)

const (
	// backlog is the burst that the datapath allows a port.
	backlog = 256

	// ICMP errors a second (RFC 1812, 4.3.2.8). traceroute sends up to 90 probes at once.
	errorRate  = 100
	errorBurst = 200

	// broadcastRate is how many a second a guest may have the gateway make: each is copied to a whole network.
	broadcastRate = 32
)

// An errand is a frame for a guest's goroutine.
type errand struct {
	datapath.Frame
	asked bool // it has waited for the directory
}

// A guest is the state and the goroutine of one slot.
type guest struct {
	*SlowPath
	Guest
	slot     datapath.Slot
	network  atomic.Pointer[gateway.Network]
	frames   chan errand
	misses   *queue
	changed  chan struct{}
	stop     context.CancelFunc
	dns      *names.Client
	helpers  sync.WaitGroup
	warnings rate.Sometimes

	// Only its own goroutine touches these.
	errors     *rate.Limiter
	broadcasts *rate.Limiter
	fragments  wire.Reassembler
	advert     gateway.Advert
	nextAdvert time.Time
	groups     snoop.Port
	searches   map[hop]*search
	tcp        *usertcp.Stack // nil while there is no use for it
	tcpUntil   time.Time
}

func (d *dispatcher) start(ctx context.Context, slot datapath.Slot, who Guest, n *gateway.Network) *guest {
	g := &guest{
		SlowPath: d.SlowPath, Guest: who, slot: slot, misses: d.misses,
		frames: make(chan errand, backlog), changed: make(chan struct{}, 1),
		errors: rate.NewLimiter(errorRate, errorBurst), broadcasts: rate.NewLimiter(broadcastRate, broadcastRate),
		warnings: rate.Sometimes{Interval: time.Minute}, searches: map[hop]*search{},
	}
	g.network.Store(n)
	g.dns = d.names.NewClient(g.place)
	ctx, g.stop = context.WithCancel(ctx)
	d.running.Go(func() { g.run(ctx) })
	return g
}

// give never blocks.
func (g *guest) give(e errand) {
	select {
	case g.frames <- e:
	default:
	}
}

// place returns the guest's network and port, as the latest scene has them.
func (g *guest) place() (*gateway.Network, model.Port) {
	n := g.network.Load()
	return n, n.View.Ports[g.Port]
}

func (g *guest) run(ctx context.Context) {
	defer g.helpers.Wait()
	defer g.closeTCP()
	timer := time.NewTimer(0)
	defer timer.Stop()
	g.follow()
	for {
		if next := g.keepTime(time.Now()); next.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(time.Until(next))
		}
		select {
		case f := <-g.frames:
			g.handle(ctx, f)
		case <-g.changed:
			g.follow()
		case <-timer.C:
		case <-ctx.Done():
			return
		}
	}
}

// follow takes in a new view.
func (g *guest) follow() {
	n, port := g.place()
	if port.Name == "" {
		return
	}
	g.groups.Recall(time.Now(), port.Multicast)
	if !n.Advert(port).Equal(g.advert) {
		g.advertise()
	}
}

func (g *guest) advertise() {
	n, port := g.place()
	earlier := g.advert
	g.advert, g.nextAdvert = n.Advert(port), time.Time{}
	if !g.advert.IsZero() {
		g.deliver(g.advert.Frames(earlier)...)
		g.nextAdvert = time.Now().Add(gateway.Refresh)
	}
}

// keepTime does what is due, and returns when more will be; zero for never.
func (g *guest) keepTime(now time.Time) time.Time {
	due := func(t time.Time) bool { return !t.IsZero() && !now.Before(t) }
	if due(g.nextAdvert) {
		g.advertise()
	}
	if due(g.groups.Next()) {
		queries, groups, changed := g.groups.Step(now)
		g.deliver(queries...)
		if changed {
			g.agent.Joined(g.Port, groups)
		}
	}
	if due(g.tcpUntil) {
		g.closeTCP()
	}
	return earliest(g.nextAdvert, g.groups.Next(), g.tcpUntil, g.pursue(now))
}

func earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if first.IsZero() || !t.IsZero() && t.Before(first) {
			first = t
		}
	}
	return first
}

func (g *guest) handle(ctx context.Context, f errand) {
	defer g.survive()
	if f.Errand == datapath.TooBig {
		g.fit(f.Data)
		return
	}
	p, ok := wire.Parse(f.Data)
	if !ok {
		return
	}
	switch f.Errand {
	case datapath.Serve:
		g.serve(ctx, p, f.asked)
	case datapath.Expired:
		g.complain(p, wire.Expired)
	case datapath.NoRoute:
		g.complain(p, wire.NoRoute)
	case datapath.Forbidden:
		g.complain(p, wire.Prohibited)
	case datapath.NoNeighbour:
		g.seek(p, f.Data)
	case datapath.Stale:
		g.refresh(p)
	case datapath.Membership:
		if g.Port != "" {
			g.groups.Hear(time.Now(), p)
		}
	}
}

// survive, when deferred, lets a packet that trips a parser cost no more than that packet.
func (g *guest) survive() {
	if fault := recover(); fault != nil {
		g.warn("a guest's packet met a bug in weft: please report it", "panic", fault, "stack", string(debug.Stack()))
	}
}

func (g *guest) warn(message string, args ...any) {
	g.warnings.Do(func() { g.log.With("port", cmp.Or(string(g.Port), string(g.Network))).Warn(message, args...) })
}

// present reports whether the slot is still this guest's: a late frame must not pass for, or reach, its next.
func (g *guest) present() bool { return g.scene.Load().Guests[g.slot] == g.Guest }

func (g *guest) deliver(frames ...[]byte) {
	for _, frame := range frames {
		if frame != nil && g.present() {
			_ = g.link.Deliver(g.slot, frame)
		}
	}
}

// forward replays frames, once the view has the ports that they need.
func (g *guest) forward(frames ...[]byte) {
	n, port := g.place()
	for _, frame := range frames {
		q := outboundQuestion(n, port, frame, g.link)
		if q.whole = false; q.count == 0 || !g.misses.hold(miss{datapath.Frame{From: g.slot, Errand: datapath.Miss, Data: frame}, g.Guest}, q) {
			g.replay(frame)
		}
	}
}

func (g *guest) replay(frame []byte) {
	if g.present() {
		_ = g.link.Replay(g.slot, frame)
	}
}
