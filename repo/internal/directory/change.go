package directory

import (
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// partSize is how many objects and names one response holds.
const partSize = 1000

// A change takes a host's view to a state. It shares nothing that can change,
// so it is written out without a lock.
type change struct {
	state         *state.State
	sync          uint64
	snapshot      bool
	stale         set[state.Key]
	before, after set[model.NetworkName] // the networks in the view
}

func (c change) responses(yield func(*rpc.FollowResponse) bool) {
	w := &partWriter{yield: yield, part: &rpc.FollowResponse{Snapshot: c.snapshot}}
	if c.snapshot {
		c.before = nil
		w.part.Fabric = rpc.FromFabric(c.state.Fabric)
		for h := range c.state.Hosts("") {
			w.host(h)
		}
		for n := range c.state.Bridged("") {
			w.bridged(n)
		}
	}
	c.writeRemovals(w)
	for name := range c.after {
		if c.before[name] {
			continue
		}
		n, _ := c.state.Network(name)
		w.network(n)
		for p := range c.state.Ports(string(name)) {
			if w.port(p); w.stopped {
				return
			}
		}
	}
	c.writeUpdates(w)
	w.part.Revision, w.part.Sync = c.state.Revision, c.sync
	w.flush()
}

// stays reports whether a network is in the view before and after. Any other
// comes or goes whole.
func (c change) stays(n model.NetworkName) bool { return c.before[n] && c.after[n] }

func (c change) writeRemovals(w *partWriter) {
	for name := range c.before {
		if !c.after[name] {
			part := w.next()
			part.RemovedNetworks = append(part.RemovedNetworks, string(name))
		}
	}
	for key := range c.stale {
		switch key.Kind {
		case state.KindHost:
			if _, ok := c.state.Host(model.HostName(key.Name)); !ok {
				part := w.next()
				part.RemovedHosts = append(part.RemovedHosts, key.Name)
			}
		case kindBridged:
			if n, _ := c.state.Network(model.NetworkName(key.Name)); n.Bridge == "" {
				part := w.next()
				part.RemovedBridged = append(part.RemovedBridged, key.Name)
			}
		case state.KindPort:
			name := model.PortName(key.Name)
			if _, ok := c.state.Port(name); !ok && c.stays(name.Network()) {
				part := w.next()
				part.RemovedPorts = append(part.RemovedPorts, key.Name)
			}
		}
	}
}

func (c change) writeUpdates(w *partWriter) {
	for key := range c.stale {
		switch key.Kind {
		case state.KindFabric:
			w.next().Fabric = rpc.FromFabric(c.state.Fabric)
		case state.KindHost:
			if h, ok := c.state.Host(model.HostName(key.Name)); ok {
				w.host(h)
			}
		case kindBridged:
			if n, _ := c.state.Network(model.NetworkName(key.Name)); n.Bridge != "" {
				w.bridged(n)
			}
		case state.KindNetwork:
			if n, ok := c.state.Network(model.NetworkName(key.Name)); ok && c.stays(n.Name) {
				w.network(n)
			}
		case state.KindPort:
			if p, ok := c.state.Port(model.PortName(key.Name)); ok && c.stays(p.Name.Network()) {
				w.port(p)
			}
		}
	}
}

// A partWriter cuts a change into responses.
type partWriter struct {
	yield   func(*rpc.FollowResponse) bool
	part    *rpc.FollowResponse
	size    int
	stopped bool
}

// next returns the response that has room for one more thing.
func (w *partWriter) next() *rpc.FollowResponse {
	if w.size == partSize {
		w.part.More = true
		w.flush()
	}
	w.size++
	return w.part
}

func (w *partWriter) flush() {
	w.stopped = w.stopped || !w.yield(w.part)
	w.part, w.size = &rpc.FollowResponse{}, 0
}

func (w *partWriter) host(h model.Host) {
	part := w.next()
	part.Hosts = append(part.Hosts, rpc.FromHost(h))
}

func (w *partWriter) network(n model.Network) {
	part := w.next()
	part.Networks = append(part.Networks, rpc.FromNetwork(n))
}

func (w *partWriter) bridged(n model.Network) {
	part := w.next()
	part.Bridged = append(part.Bridged, rpc.FromNetwork(n))
}

func (w *partWriter) port(p model.Port) {
	part := w.next()
	part.Ports = append(part.Ports, rpc.FromPort(p))
}
