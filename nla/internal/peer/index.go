package peer

import (
	"hash/maphash"
	"slices"

	"weft/internal/model"
)

// An index has what takes a walk over a view's ports to know. It never changes.
type index struct {
	view  *model.View
	self  model.HostID
	names map[model.HostID]model.HostName
	hosts map[model.NetworkName]*hostSet // of the partial networks
	// ports is by a query's hash, which takes a fifth of the query's room.
	ports map[uint64]model.PortName
	seed  maphash.Seed
}

func newIndex(v *model.View, self model.HostName) *index {
	x := &index{
		view: v, self: v.Hosts[self].ID, seed: maphash.MakeSeed(),
		names: map[model.HostID]model.HostName{}, hosts: map[model.NetworkName]*hostSet{}, ports: map[uint64]model.PortName{},
	}
	for name, h := range v.Hosts {
		x.names[h.ID] = name
	}
	for network, rest := range v.Partial {
		x.hosts[network] = new(hostSet)
		for _, id := range rest.Hosts {
			x.hosts[network].add(id)
		}
	}
	for name, p := range v.Ports {
		network := name.Network()
		if hosts := x.hosts[network]; hosts != nil && p.Binding.Bound() {
			hosts.add(p.Binding.HostID) // it may have come there since the last server spoke
		}
		x.add(model.Query{Network: network, MAC: p.MAC}, p)
		for _, ip := range append(slices.Concat(p.IPs, p.AllowedAddresses), model.LinkLocal(p.MAC)) {
			x.add(model.Query{Network: network, IP: ip}, p)
		}
		for _, n := range p.Numbers {
			x.add(model.Query{Number: model.PortNumber{Host: n.Host, Number: n.Number}}, p)
		}
	}
	return x
}

// add prefers this host's own guest, of the ports that share an address.
func (x *index) add(q model.Query, p model.Port) {
	key := maphash.Comparable(x.seed, q)
	if _, taken := x.ports[key]; !taken || p.Binding.HostID == x.self {
		x.ports[key] = p.Name
	}
}

func (x *index) find(q model.Query) (model.Port, bool) {
	name := q.Port
	if name == "" {
		name = x.ports[maphash.Comparable(x.seed, q)]
	}
	p, ok := x.view.Ports[name]
	return p, ok && q.Matches(p)
}
