package directory

import (
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// partSize is how many objects, names, rules and routes fill a response.
const partSize = 1000

// A change takes a host's view to a state. It shares nothing that can change,
// so it is written out without a lock.
type change struct {
	state    *state.State
	host     model.HostName
	sync     uint64
	snapshot bool
	stale    set[state.Key] // of what is in the view before and after

	networks turnover[model.NetworkName]
	routers  turnover[model.RouterName]
	tenants  turnover[model.TenantName]
	// whole has the networks that come with all their ports. The others that
	// enter come with the host's own ports, and with those in held.
	whole     set[model.NetworkName]
	held      []model.PortName
	summaries []*rpc.Summary
	resumable map[model.NetworkName]offer
}

func (c *change) responses(yield func(*rpc.FollowResponse) bool) {
	w := &partWriter{yield: yield, part: &rpc.FollowResponse{Snapshot: c.snapshot}}
	if c.snapshot {
		self, _ := c.state.Host(c.host)
		w.part.Epoch = c.state.Restore.Epoch
		w.part.HostId, w.part.Fabric = uint32(self.ID), rpc.FromFabric(c.state.Fabric)
		for h := range c.state.Hosts("") {
			w.host(h)
		}
		for n := range c.state.Bridged("") {
			w.bridged(n)
		}
		for p := range c.state.Pools("") {
			w.pool(p)
		}
	}
	c.writeRemovals(w)
	for name := range c.tenants.entered {
		t, _ := c.state.Tenant(name)
		w.tenant(t)
		for g := range c.state.Groups(string(name)) {
			if w.group(g); w.stopped {
				return
			}
		}
	}
	for name := range c.routers.entered {
		r, _ := c.state.Router(name)
		w.router(r)
	}
	for name := range c.networks.entered {
		n, _ := c.state.Network(name)
		w.network(n)
	}
	for name := range c.whole {
		if c.unchanged(name) {
			part := w.next()
			part.UnchangedNetworks = append(part.UnchangedNetworks, string(name))
			continue
		}
		for p := range c.state.Ports(string(name)) {
			if w.port(p); w.stopped {
				return
			}
		}
	}
	c.writePartial(w)
	c.writeUpdates(w)
	w.part.Revision, w.part.Sync = c.state.Revision, c.sync
	w.flush()
}

func (c *change) writePartial(w *partWriter) {
	entering := false
	for _, summary := range c.summaries {
		part := w.next()
		part.Summaries = append(part.Summaries, summary)
		entering = entering || c.networks.entered[model.NetworkName(summary.GetNetwork())]
	}
	if !entering {
		return
	}
	for name := range c.state.BoundTo(c.host) {
		if n := name.Network(); c.networks.entered[n] && !c.whole[n] {
			if p, ok := c.state.Port(name); ok {
				w.port(p)
			}
		}
	}
	for _, name := range c.held {
		if p, ok := c.state.Port(name); !ok {
			part := w.next()
			part.RemovedPorts = append(part.RemovedPorts, string(name))
		} else if p.Binding.Host != c.host {
			w.port(p)
		}
	}
}

func (c *change) writeRemovals(w *partWriter) {
	for name := range c.whole {
		if !c.networks.entered[name] {
			part := w.next()
			part.WholeNetworks = append(part.WholeNetworks, string(name))
		}
	}
	for name := range c.networks.left {
		part := w.next()
		part.RemovedNetworks = append(part.RemovedNetworks, string(name))
	}
	for name := range c.routers.left {
		part := w.next()
		part.RemovedRouters = append(part.RemovedRouters, string(name))
	}
	for name := range c.tenants.left {
		part := w.next()
		part.RemovedTenants = append(part.RemovedTenants, string(name))
	}
	for key := range c.stale {
		switch key.Kind {
		case state.KindPool:
			if _, ok := c.state.Pool(model.PoolName(key.Name)); !ok {
				part := w.next()
				part.RemovedPublicPools = append(part.RemovedPublicPools, key.Name)
			}
		case state.KindGroup:
			if _, ok := c.state.Group(model.GroupName(key.Name)); !ok {
				part := w.next()
				part.RemovedSecurityGroups = append(part.RemovedSecurityGroups, key.Name)
			}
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
			if _, ok := c.state.Port(model.PortName(key.Name)); !ok {
				part := w.next()
				part.RemovedPorts = append(part.RemovedPorts, key.Name)
			}
		}
	}
}

func (c *change) writeUpdates(w *partWriter) {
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
		case state.KindPool:
			if p, ok := c.state.Pool(model.PoolName(key.Name)); ok {
				w.pool(p)
			}
		case state.KindTenant:
			if t, ok := c.state.Tenant(model.TenantName(key.Name)); ok {
				w.tenant(t)
			}
		case state.KindGroup:
			if g, ok := c.state.Group(model.GroupName(key.Name)); ok {
				w.group(g)
			}
		case state.KindRouter:
			if r, ok := c.state.Router(model.RouterName(key.Name)); ok {
				w.router(r)
			}
		case state.KindNetwork:
			if n, ok := c.state.Network(model.NetworkName(key.Name)); ok {
				w.network(n)
			}
		case state.KindPort:
			if p, ok := c.state.Port(model.PortName(key.Name)); ok {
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
	if w.size >= partSize {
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

func (w *partWriter) tenant(t model.Tenant) {
	part := w.next()
	part.Tenants = append(part.Tenants, rpc.FromTenant(t))
}

func (w *partWriter) router(r model.Router) {
	part := w.next()
	part.Routers = append(part.Routers, rpc.FromRouter(r))
	w.size += len(r.Routes)
}

func (w *partWriter) group(g model.SecurityGroup) {
	part := w.next()
	part.SecurityGroups = append(part.SecurityGroups, rpc.FromGroup(g))
	w.size += len(g.Ingress) + len(g.Egress)
}

func (w *partWriter) pool(p model.PublicPool) {
	part := w.next()
	part.PublicPools = append(part.PublicPools, rpc.FromPool(p))
}
