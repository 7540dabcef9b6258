package nla

import (
	"context"
	"time"

	"weft/internal/model"
	"weft/internal/pause"
	"weft/nla/internal/datapath"
)

const (
	sweepEvery = 10 * time.Second
	// fetchFor is how long the old host of a guest that has arrived is asked for its connections.
	fetchFor = time.Minute
)

// sweep removes the connections that have ended, until ctx does.
func (a *agent) sweep(ctx context.Context) {
	for rest := time.Duration(0); pause.For(ctx, rest); {
		began := time.Now()
		if err := a.datapath.Connections().Sweep(); err != nil {
			a.log.Warn("removing ended connections", "err", err)
		}
		rest = max(sweepEvery, 10*time.Since(began))
	}
}

// Connections implements [peer.Agent].
func (a *agent) Connections(port model.PortName) ([]datapath.Connection, error) {
	view := a.view()
	return a.datapath.Connections().Export(view.Networks[port.Network()].VNI, view.Ports[port].MAC)
}

// fetch takes up the connections that a port has on another host, if it needs them.
func (a *agent) fetch(ctx context.Context, port model.PortName, from model.HostName) error {
	view := a.view()
	p, n := view.Ports[port], view.Networks[port.Network()]
	if len(p.GroupsIn(n))+len(p.PublicIPs) == 0 {
		return nil
	}
	all, err := a.peers.Connections(ctx, from, port)
	if err != nil {
		return err
	}
	return a.datapath.Connections().Import(n.VNI, p.MAC, all)
}

// prefetch keeps an incoming guest's connections nearly current, so that they pass from its first frame on.
func (a *agent) prefetch(ctx context.Context, port model.PortName, from model.HostName) {
	for rest := time.Duration(0); pause.For(ctx, rest); {
		began := time.Now()
		_ = a.fetch(ctx, port, from) // it is tried again, and once more after the move
		rest = max(askEvery, 4*time.Since(began))
	}
}

// fetchLast gets the connections that a guest opened in its last moments on its old host.
func (a *agent) fetchLast(ctx context.Context, port model.PortName, from model.HostName) {
	trying, cancel := context.WithTimeout(ctx, fetchFor)
	defer cancel()
	persist(trying, func() error { return a.fetch(trying, port, from) })
	if ctx.Err() == nil {
		a.edit(func(l *ledger) { delete(l.origins, port) })
	}
}
