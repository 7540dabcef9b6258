package nla

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/pause"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
	"weft/nla/internal/peer"
	"weft/nla/internal/roster"
)

const (
	// askEvery is how often an incoming guest's old host is asked about it. That
	// also keeps the connection ready for the handover.
	askEvery = time.Second
	// probation is how long a guest that has not spoken holds its port only
	// provisionally: a start elsewhere takes it, in case the move has failed.
	probation = 10 * time.Second
)

// await sees an incoming guest through one binding of its port. The datapath
// reports its first frame; this is for a guest that sends none.
func (a *agent) await(ctx context.Context, g roster.Guest) {
	for began := time.Now(); ; {
		switch b := a.view().Ports[g.Port].Binding; {
		case a.hasSpoken(g): // while the agent was away
			a.takeOver(ctx, g)
		case !b.Bound():
			a.inherit(g.Port, b)
		case b.Host != a.name:
			_, _ = a.peers.Compare(ctx, b.Host, g.Port) // Hear acts on the answer
		case time.Since(began) > probation:
			a.settle(g)
		}
		if !pause.For(ctx, askEvery) {
			return
		}
	}
}

func (a *agent) hasSpoken(g roster.Guest) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	t, err := a.datapath.Traffic(g.Slot)
	return err == nil && t.SentPackets > 0
}

// takeOver claims the port of a guest that has spoken. The old host hears of it
// first, because all frames for the guest are lost there until it does.
func (a *agent) takeOver(ctx context.Context, g roster.Guest) {
	old := a.view().Ports[g.Port].Binding
	if !a.claim(g.Port, old) {
		return
	}
	var handover sync.WaitGroup
	defer handover.Wait()
	if old.Bound() && old.Host != a.name {
		// Should this fail, the server or an announcement tells it.
		handover.Go(func() { _, _ = a.peers.Compare(context.WithoutCancel(ctx), old.Host, g.Port) })
	}
	a.spread()
	a.settle(g)
}

func (a *agent) settle(g roster.Guest) {
	next := g
	next.Stage = roster.Settled
	if a.amend(g, next) {
		a.log.Info("a guest has migrated here", "port", g.Port, "device", g.Device)
	}
}

// inherit provisionally claims the port of an incoming guest that has left its old host.
func (a *agent) inherit(port model.PortName, b model.Binding) {
	if a.claim(port, b) {
		a.spread()
	}
}

// bequeath tells the host that a guest was migrating to that it has left this one.
func (a *agent) bequeath(ctx context.Context, port model.PortName, heir model.HostName) {
	_, _ = a.peers.Compare(ctx, heir, port) // it will also ask
	a.edit(func(l *ledger) { delete(l.heirs, port) })
}

// spread has the kernel follow the news, and then the disk.
func (a *agent) spread() {
	a.reconcile()
	_ = a.resolver.SaveNews() // tend tries again, and logs
}

// View implements [peer.Agent].
func (a *agent) View() *model.View { return a.view() }

// Account implements [peer.Agent].
func (a *agent) Account(port model.PortName) peer.Account {
	// A guest is on the roster before its hold ends, so this order can't miss it.
	a.ledger.mu.Lock()
	held := a.ledger.held(port)
	a.ledger.mu.Unlock()
	g, ok := a.roster.Load().ByPort(port)
	ok = ok && !g.Gone()

	account := peer.Account{Port: port, Binding: a.view().Ports[port].Binding, Presence: rpc.Presence_PRESENCE_ABSENT}
	if ok && g.Stage == roster.Incoming {
		account.Presence = rpc.Presence_PRESENCE_INCOMING
	} else if ok || held {
		account.Presence = rpc.Presence_PRESENCE_RUNNING
	}
	return account
}

// Hear implements [peer.Agent].
func (a *agent) Hear(from model.HostName, theirs peer.Account) {
	port := theirs.Port
	a.meet(from, theirs)
	if a.resolver.Learn(port, theirs.Binding) {
		a.spread()
	}
	g, ok := a.roster.Load().ByPort(port)
	switch b := a.view().Ports[port].Binding; {
	case !ok:
	case b.Host == a.name && theirs.Presence == rpc.Presence_PRESENCE_INCOMING:
		a.edit(func(l *ledger) { l.heirs[port] = from })
	case b.Host == from && b == theirs.Binding && theirs.Presence == rpc.Presence_PRESENCE_ABSENT && g.Stage == roster.Incoming:
		a.inherit(port, b)
	}
}

// listener implements [datapath.Listener]. What finds all its workers busy is noticed again.
type listener struct {
	*agent
	ctx                   context.Context
	arrivals, corrections errgroup.Group
}

func (a *agent) listen(ctx context.Context) error {
	l := &listener{agent: a, ctx: ctx}
	l.arrivals.SetLimit(model.MaxHostPorts)
	l.corrections.SetLimit(fanOut)
	defer func() { _, _ = l.arrivals.Wait(), l.corrections.Wait() }()
	return a.datapath.Listen(ctx, l)
}

func (l *listener) Arrived(slot datapath.Slot) {
	if g, ok := l.roster.Load().BySlot(slot); ok && g.Stage == roster.Incoming {
		l.arrivals.TryGo(func() error { l.takeOver(l.ctx, g); return nil })
	}
}

func (l *listener) Straggled(sender model.HostID, vni encap.VNI, mac encap.MAC) {
	l.corrections.TryGo(func() error {
		view := l.view()
		for _, h := range view.Hosts {
			if h.ID != sender {
				continue
			}
			for _, name := range departed(l.roster.Load()) {
				if view.Ports[name].MAC == mac && view.Networks[name.Network()].VNI == vni {
					_, _ = l.peers.Compare(l.ctx, h.Name, name) // its next straggler brings another try
				}
			}
		}
		return nil
	})
}

func (l *listener) Sent(to model.HostID) { l.pilot.sent(to) }

func (l *listener) Lags(host model.HostID) {
	if !l.pilot.knows(host) {
		l.callers.note(host)
	}
	l.pilot.wake(func(h model.Host) bool { return h.ID == host })
}
