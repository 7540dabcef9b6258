package nla

import (
	"context"
	"slices"
	"time"

	"weft/internal/model"
	"weft/nla/internal/peer"
)

const (
	// DefaultCachedPorts is [Config.CachedPorts] unless that is set. Every change costs a walk over them.
	DefaultCachedPorts = 2048
	maxCachedPorts     = 8192

	// lookupLimit is enough for a search to get round the most hosts that a cluster has.
	lookupLimit = 20 * time.Second
	// meetLimit is less than a host that announces a claim waits for the answer.
	meetLimit = time.Second
)

// Lookup implements [slowpath.Agent].
func (a *agent) Lookup(ctx context.Context, queries ...model.Query) error {
	err := a.lookUp(ctx, queries...)
	a.reconcile()
	return err
}

// lookUp brings ports of partial networks into the view.
func (a *agent) lookUp(ctx context.Context, queries ...model.Query) error {
	ctx, cancel := context.WithTimeout(ctx, lookupLimit)
	defer cancel()
	return a.resolver.Lookup(ctx, queries...)
}

func isPartial(view *model.View, network model.NetworkName) bool {
	_, partial := view.Partial[network]
	return partial
}

// freshPort returns a view that has a port if it exists, unless only a server
// could know. The caller has it kept.
func (a *agent) freshPort(ctx context.Context, name model.PortName) (view *model.View, offline error) {
	view, offline = a.freshView(ctx)
	if _, known := view.Ports[name]; !known && offline != nil && isPartial(view, name.Network()) {
		_ = a.lookUp(ctx, model.Query{Port: name}) // offline says why it is missing
		view = a.view()
	}
	return view, offline
}

// meet looks up a port that a host has claimed without a server, if that host is
// new to its network. Broadcasts and searches then reach it.
func (a *agent) meet(from model.HostName, theirs peer.Account) {
	view, b := a.view(), theirs.Binding
	rest, partial := view.Partial[theirs.Port.Network()]
	if _, known := view.Ports[theirs.Port]; known || !partial || b.Host != from || slices.Contains(rest.Hosts, b.HostID) {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), meetLimit)
	defer cancel()
	a.peers.Expect(view.Hosts[from].ID)
	_ = a.Lookup(ctx, model.Query{Port: theirs.Port}) // it is found again once its guest speaks to one here
}

// hostsIn returns the hosts that have a running port in a network.
func hostsIn(view *model.View, network model.NetworkName) map[model.HostName]bool {
	hosts := map[model.HostName]bool{}
	for name, p := range view.Ports {
		if p.Binding.Bound() && name.Network() == network {
			hosts[p.Binding.Host] = true
		}
	}
	for name, h := range view.Hosts {
		if _, listed := slices.BinarySearch(view.Partial[network].Hosts, h.ID); listed {
			hosts[name] = true
		}
	}
	return hosts
}
