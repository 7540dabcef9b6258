package nla

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/sync/errgroup"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pause"
	"weft/internal/rpc"
	"weft/nla/internal/roster"
)

const (
	// acquireTimeout outlasts the ten seconds in which the server gives a dead host up.
	acquireTimeout = 20 * time.Second
	// callTimeout is short: what the servers miss now, a chore tells them later.
	callTimeout = 3 * time.Second
	// serverHeadStart is how long the server has to spread a claim, before this host does.
	serverHeadStart = 200 * time.Millisecond
	// fanOut is how many hosts are called at once.
	fanOut = 32
)

// An inUseError refuses a guest a port that another may be using.
type inUseError struct{ error }

var errNoPort = errors.New("does not exist")

// look returns a port as it is now, by the server's word or else by the other
// hosts', and reports which. The caller has a hold on it.
func (a *agent) look(ctx context.Context, name model.PortName) (port model.Port, online bool, err error) {
	view, offline := a.freshPort(ctx, name)
	if _, err := a.portIn(view, name, offline); err != nil {
		return port, false, err
	}
	switch {
	case offline == nil:
	case isPartial(view, name.Network()): // few hosts know any one port
		search, cancel := context.WithTimeout(ctx, acquireTimeout/2)
		defer cancel()
		for _, p := range a.peers.Find(search, []model.Query{{Port: name}}) {
			a.resolver.Learn(name, p.Binding)
		}
	default:
		hosts, _ := a.otherHosts(view, name.Network())
		a.compareAll(ctx, hosts[:min(len(hosts), fanOut)], name)
	}
	return a.view().Ports[name], offline == nil, ctx.Err()
}

func (a *agent) portIn(view *model.View, name model.PortName, offline error) (model.Port, error) {
	port, known := view.Ports[name]
	switch {
	case known:
		return port, nil
	case offline != nil:
		return port, fmt.Errorf("host %s does not know port %s, and has no server to ask: %w", a.name, name, offline)
	}
	return port, fmt.Errorf("port %q %w: 'weft get ports' lists those that do", name, errNoPort)
}

// freshView waits for a server that is slow, but not for one that is gone.
func (a *agent) freshView(ctx context.Context) (view *model.View, offline error) {
	for a.sync(ctx) != nil {
		if known, _ := a.resolver.State(); known.Offline != nil {
			return a.view(), known.Offline
		} else if ctx.Err() != nil {
			return a.view(), errors.New("the server did not answer in time")
		}
	}
	if known, _ := a.resolver.State(); known.ReadOnly {
		return a.view(), known.Offline
	}
	return a.view(), nil
}

// view returns the present view, which is empty until there is one.
func (a *agent) view() *model.View {
	if known, _ := a.resolver.State(); known.View != nil {
		return known.View
	}
	return &model.View{}
}

// acquire binds a port to this host, for a guest that starts. Unless told to
// move it, it takes the port from another host only if that has no guest on it,
// or can't be reached. The caller has a hold on the port.
func (a *agent) acquire(ctx context.Context, name model.PortName, move bool) (err error) {
	ctx, cancel := context.WithTimeout(ctx, acquireTimeout)
	defer cancel()
	persist(ctx, func() error {
		again, failure := a.tryAcquire(ctx, name, move)
		if ctx.Err() == nil || err == nil { // the last try's reason says more than the deadline
			err = failure
		}
		if again {
			return failure
		}
		return nil
	})
	return err
}

func (a *agent) tryAcquire(ctx context.Context, name model.PortName, move bool) (again bool, err error) {
	port, online, err := a.look(ctx, name)
	if err != nil {
		return false, err
	}
	b := port.Binding
	request := &rpc.BindRequest{Port: string(name), Move: move, Replaces: b.Generation}
	if b.Bound() && b.Host != a.name && !move {
		switch answer, err := a.peers.Compare(ctx, b.Host, name); {
		case a.view().Ports[name].Binding != b:
			return true, fmt.Errorf("port %s keeps changing hosts", name)
		case err == nil && answer.Presence == rpc.Presence_PRESENCE_RUNNING:
			return false, inUseError{fmt.Errorf("port %s is attached on host %s: stop its guest or detach it there, or take it over with 'weft port attach --move'", name, b.Host)}
		case err == nil:
		case a.peers.Alive(ctx, b.Host):
			return false, inUseError{fmt.Errorf("port %s is attached on host %s, which is up although its agent does not answer: "+
				"start that agent, or if the guest is gone, run 'weft port release %[1]s'", name, b.Host)}
		case ctx.Err() != nil:
			return false, ctx.Err()
		default:
			request.UnlessOnline = string(b.Host)
		}
	}
	if !online {
		if !a.claim(name, b) {
			return true, fmt.Errorf("port %s keeps changing hosts", name)
		}
		return false, a.resolver.SaveNews()
	}

	// Even a port that is this host's gets a new binding, against which any
	// release or takeover that is under way fails.
	call, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	res, err := a.client.Directory.Bind(call, request)
	if connect.CodeOf(err) == connect.CodeAborted {
		return true, inUseError{a.client.Explain(err)}
	} else if err != nil {
		return client.Unreachable(err) || connect.CodeOf(err) == connect.CodeFailedPrecondition, a.client.Explain(err)
	}
	if a.sync(ctx) != nil {
		a.resolver.Learn(name, res.GetPort().GetBinding().Model())
	}
	return false, nil
}

// claim succeeds a binding on this host's own authority, and reports whether the port is then its own.
func (a *agent) claim(port model.PortName, b model.Binding) bool {
	if b.Host != a.name && a.resolver.Learn(port, b.Next(a.view().Hosts[a.name])) && b.Bound() {
		a.edit(func(l *ledger) { l.displaced[port] = b.Host })
	}
	return boundTo(a.view(), port, a.name)
}

// start gets its port for a guest on the roster. If it is refused, the guest
// waits until the port is free.
func (a *agent) start(ctx context.Context, g roster.Guest) {
	persist(ctx, func() error {
		err := a.acquire(ctx, g.Port, false)
		next := g
		next.Stage = roster.Settled
		switch _, inUse := errors.AsType[inUseError](err); {
		case ctx.Err() != nil:
			return err
		case errors.Is(err, errNoPort) && g.Bridge != 0:
			next.Port = "" // its bridge may give it another
		case err != nil && !inUse:
			a.noteRefusal(g.Ifindex, err)
			return err
		}
		a.noteRefusal(g.Ifindex, nil)
		a.amend(g, next)
		return nil
	})
}

// register tells the server of a claim.
func (a *agent) register(ctx context.Context, port model.PortName, b model.Binding) {
	persist(ctx, func() error {
		if known, _ := a.resolver.State(); known.Offline != nil {
			return known.Offline
		}
		call, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		_, err := a.client.Directory.Claim(call, &rpc.ClaimRequest{Port: string(port), Binding: rpc.FromBinding(b)})
		if rpc.FaultsOf(err) == nil {
			return err
		}
		a.log.Warn("the server refused a claim", "port", port, "err", a.client.Explain(err))
		a.resolver.Forget(port, b)
		return nil
	})
}

// announce tells the other hosts of a claim for as long as the server doesn't:
// those in the port's network, and with no server at all, everyone.
func (a *agent) announce(ctx context.Context, port model.PortName) {
	var displaced model.HostName
	a.edit(func(l *ledger) { displaced = l.displaced[port]; delete(l.displaced, port) })
	if known, _ := a.resolver.State(); known.Offline == nil && !pause.For(ctx, serverHeadStart) {
		return
	}
	for told := (map[model.HostName]bool{"": true}); ; {
		known, _ := a.resolver.State()
		hosts, inNetwork := a.otherHosts(known.View, port.Network())
		if known.Offline == nil {
			hosts = hosts[:inNetwork]
		}
		hosts = append([]model.HostName{displaced}, slices.DeleteFunc(hosts, func(h model.HostName) bool { return h == displaced })...)
		maps.Copy(told, a.compareAll(ctx, slices.DeleteFunc(hosts, func(h model.HostName) bool { return told[h] }), port))
		if !pause.For(ctx, time.Second) {
			return
		}
	}
}

// otherHosts lists the cluster's other hosts. The first so many have a port in the network.
func (a *agent) otherHosts(view *model.View, network model.NetworkName) (hosts []model.HostName, inNetwork int) {
	inside := hostsIn(view, network)
	var rest []model.HostName
	for name, h := range view.Hosts {
		switch {
		case name == a.name || !h.Address.IsValid():
		case inside[name]:
			hosts = append(hosts, name)
		default:
			rest = append(rest, name)
		}
	}
	return append(hosts, rest...), len(hosts)
}

// compareAll compares what it knows of a port with each host, and returns those that answered.
func (a *agent) compareAll(ctx context.Context, hosts []model.HostName, port model.PortName) map[model.HostName]bool {
	var mu sync.Mutex
	var calls errgroup.Group
	calls.SetLimit(fanOut)
	answered := map[model.HostName]bool{}
	for _, host := range hosts {
		calls.Go(func() error {
			if _, err := a.peers.Compare(ctx, host, port); err == nil {
				mu.Lock()
				defer mu.Unlock()
				answered[host] = true
			}
			return nil
		})
	}
	_ = calls.Wait()
	return answered
}

// free gives a port back.
func (a *agent) free(ctx context.Context, port model.PortName, b model.Binding) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	_, err := a.client.Directory.Unbind(ctx, &rpc.UnbindRequest{Port: string(port), Generation: b.Generation})
	return err
}
