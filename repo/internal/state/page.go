package state

import (
	"iter"
	"strings"

	"github.com/tidwall/btree"

	"weft/internal/model"
)

// following yields the objects at or below a path whose names come after one.
func following[K ~string, V any](m *btree.Map[K, *V], path, after string) iter.Seq[V] {
	return func(yield func(V) bool) {
		if v, ok := m.Get(K(path)); ok {
			if path > after {
				yield(*v)
			}
			return
		}
		prefix := strings.TrimPrefix(path+"/", "/")
		m.Ascend(K(max(prefix, after+"\x00")), func(k K, v *V) bool { return strings.HasPrefix(string(k), prefix) && yield(*v) })
	}
}

// TenantsFrom is [State.Tenants] for the names that come after one.
func (s *State) TenantsFrom(path, after string) iter.Seq[model.Tenant] {
	return following(&s.tenants, path, after)
}

// NetworksFrom is [State.Networks] for the names that come after one.
func (s *State) NetworksFrom(path, after string) iter.Seq[model.Network] {
	return following(&s.networks, path, after)
}

// RoutersFrom is [State.Routers] for the names that come after one.
func (s *State) RoutersFrom(path, after string) iter.Seq[model.Router] {
	return following(&s.routers, path, after)
}

// GroupsFrom is [State.Groups] for the names that come after one.
func (s *State) GroupsFrom(path, after string) iter.Seq[model.SecurityGroup] {
	return following(&s.groups, path, after)
}

// PoolsFrom is [State.Pools] for the names that come after one.
func (s *State) PoolsFrom(path, after string) iter.Seq[model.PublicPool] {
	return following(&s.pools, path, after)
}

// HostsFrom is [State.Hosts] for the names that come after one.
func (s *State) HostsFrom(path, after string) iter.Seq[model.Host] {
	return following(&s.hosts, path, after)
}
