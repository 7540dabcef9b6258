package nla

import (
	"maps"
	"slices"
	"sync"

	"weft/internal/model"
)

// A ledger has what the agent is in the middle of. None of it outlives the process.
type ledger struct {
	mu sync.Mutex
	// changed has a value after the ledger or the roster has.
	changed chan struct{}

	holds []*hold
	// strangers are the devices on bridges that have no port yet, by index.
	strangers map[int]stranger
	// refusals say why devices have no port, by index.
	refusals map[int]error
	// heirs are the hosts that guests here are migrating to.
	heirs map[model.PortName]model.HostName
	// displaced are the hosts that this one has taken ports from, without the server.
	displaced map[model.PortName]model.HostName
	// origins are the hosts that guests come from, until they have given up the guests' connections.
	origins map[model.PortName]model.HostName
}

func (l *ledger) init() {
	l.changed = make(chan struct{}, 1)
	l.refusals, l.origins = map[int]error{}, map[model.PortName]model.HostName{}
	l.heirs, l.displaced = map[model.PortName]model.HostName{}, map[model.PortName]model.HostName{}
}

// A hold has the host follow a network, and a port in it, for a guest that is
// not on the roster yet.
type hold struct {
	network model.NetworkName
	port    model.PortName // may be empty
	taken   bool           // the port stays this host's meanwhile
}

func (a *agent) hold(what hold) (release func()) {
	h := &what
	a.edit(func(l *ledger) { l.holds = append(l.holds, h) })
	return func() {
		a.edit(func(l *ledger) { l.holds = slices.DeleteFunc(l.holds, func(other *hold) bool { return other == h }) })
	}
}

// held needs the ledger's lock.
func (l *ledger) held(port model.PortName) bool {
	return slices.ContainsFunc(l.holds, func(h *hold) bool { return h.port == port && h.taken })
}

// edit changes the ledger, and then follows the networks and ports that it and the roster name.
func (a *agent) edit(change func(*ledger)) {
	l := &a.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	change(l)

	networks, ports := map[model.NetworkName]bool{}, departed(a.roster.Load())
	for _, port := range ports {
		networks[port.Network()] = true
	}
	for _, h := range l.holds {
		networks[h.network], ports = true, append(ports, h.port)
	}
	for _, s := range l.strangers {
		networks[s.network] = true
	}
	delete(networks, "")
	a.resolver.Want(slices.Sorted(maps.Keys(networks)))
	slices.Sort(ports)
	a.resolver.Keep(slices.DeleteFunc(slices.Compact(ports), func(port model.PortName) bool { return port == "" }))
	select {
	case l.changed <- struct{}{}:
	default:
	}
}
