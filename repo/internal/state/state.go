// Package state holds a cluster's objects in memory, and defines how they are
// stored. A State never changes once it is shared: the next one is a copy that
// has most of its trees in common with it, so readers take no locks.
package state

import (
	"iter"
	"strings"
	"time"

	"github.com/tidwall/btree"

	"weft/encap"
	"weft/internal/model"
)

// A FreeHostID is the ID of a deleted host.
type FreeHostID struct {
	ID model.HostID
	// LastUsed is the last revision that had the host.
	LastUsed int64
}

// A State is the cluster at one revision. The zero State is an empty cluster.
// Callers must not change the slices in the objects that it returns.
type State struct {
	// Revision is that of the latest write.
	Revision int64
	// ConfigRevision is at least that of the latest write to a tenant, a
	// network, a port or the fabric. Bindings and hosts do not raise it.
	ConfigRevision int64

	Fabric     model.Fabric
	LastVNI    encap.VNI
	LastHostID model.HostID

	tenants  btree.Map[model.TenantName, struct{}]
	networks btree.Map[model.NetworkName, *model.Network]
	ports    btree.Map[model.PortName, *model.Port]
	bindings btree.Map[model.PortName, model.Binding]
	hosts    btree.Map[model.HostName, *model.Host]
	freeIDs  btree.Map[string, *FreeHostID]
	tokens   btree.Map[string, time.Time]

	claims  Claims
	bridged btree.Map[model.NetworkName, *model.Network]
	bound   btree.Map[string, model.PortName] // by host/port
}

// Clone returns, in constant time, a copy that its caller may change.
func (s *State) Clone() *State {
	c := *s
	detach(&c.tenants)
	detach(&c.networks)
	detach(&c.ports)
	detach(&c.bindings)
	detach(&c.hosts)
	detach(&c.freeIDs)
	detach(&c.tokens)
	detach(&c.claims.owners)
	detach(&c.bridged)
	detach(&c.bound)
	return &c
}

// detach makes a shallow copy of a tree copy each node before it writes to it.
// Copy writes to its receiver, so it must not be called on the shared original.
func detach[K ~string, V any](m *btree.Map[K, V]) { *m = *m.Copy() }

// under yields the entries at or below a path, in order; all if it is empty.
func under[K ~string, V any](m *btree.Map[K, V], path string) iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		if v, ok := m.Get(K(path)); ok {
			yield(K(path), v)
			return
		}
		prefix := strings.TrimPrefix(path+"/", "/")
		m.Ascend(K(prefix), func(k K, v V) bool { return strings.HasPrefix(string(k), prefix) && yield(k, v) })
	}
}

func values[K ~string, V, T any](m *btree.Map[K, V], path string, value func(K, V) T) iter.Seq[T] {
	return func(yield func(T) bool) {
		for k, v := range under(m, path) {
			if !yield(value(k, v)) {
				return
			}
		}
	}
}

func deref[K, V any](_ K, v *V) V { return *v }

func get[K ~string, V any](m *btree.Map[K, *V], key K) (v V, ok bool) {
	if p, ok := m.Get(key); ok {
		return *p, true
	}
	return v, false
}

// HasTenant reports whether a tenant exists.
func (s *State) HasTenant(name model.TenantName) bool {
	_, ok := s.tenants.Get(name)
	return ok
}

// Tenants yields the tenant of that name, or all if the path is empty.
func (s *State) Tenants(path string) iter.Seq[model.TenantName] {
	return values(&s.tenants, path, func(name model.TenantName, _ struct{}) model.TenantName { return name })
}

// TenantCount returns the number of tenants.
func (s *State) TenantCount() int { return s.tenants.Len() }

// Network looks a network up.
func (s *State) Network(name model.NetworkName) (model.Network, bool) { return get(&s.networks, name) }

// Networks yields the networks at or below a path.
func (s *State) Networks(path string) iter.Seq[model.Network] {
	return values(&s.networks, path, deref)
}

// Bridged yields the networks at or below a path that have a bridge.
func (s *State) Bridged(path string) iter.Seq[model.Network] { return values(&s.bridged, path, deref) }

// Port looks a port up.
func (s *State) Port(name model.PortName) (model.Port, bool) {
	if p, ok := s.ports.Get(name); ok {
		return s.withBinding(name, p), true
	}
	return model.Port{}, false
}

// Ports yields the ports at or below a path.
func (s *State) Ports(path string) iter.Seq[model.Port] { return values(&s.ports, path, s.withBinding) }

func (s *State) withBinding(name model.PortName, stored *model.Port) model.Port {
	p := *stored
	p.Binding, _ = s.bindings.Get(name)
	return p
}

// PortCount returns the number of ports.
func (s *State) PortCount() int { return s.ports.Len() }

// BoundTo yields the names of the ports that run on a host.
func (s *State) BoundTo(host model.HostName) iter.Seq[model.PortName] {
	return values(&s.bound, string(host), func(_ string, port model.PortName) model.PortName { return port })
}

// Bound yields the names of the ports that run anywhere.
func (s *State) Bound() iter.Seq[model.PortName] { return s.BoundTo("") }

// Host looks a host up.
func (s *State) Host(name model.HostName) (model.Host, bool) { return get(&s.hosts, name) }

// Hosts yields the host of that name, or all if the path is empty.
func (s *State) Hosts(path string) iter.Seq[model.Host] { return values(&s.hosts, path, deref) }

// FreeHostIDs yields the IDs that deleted hosts have left.
func (s *State) FreeHostIDs() iter.Seq[FreeHostID] { return values(&s.freeIDs, "", deref) }

// TokenExpiry looks a join token up, by the hash of its secret in hexadecimal.
func (s *State) TokenExpiry(hash string) (time.Time, bool) { return s.tokens.Get(hash) }

// Tokens yields each join token's hash and expiry.
func (s *State) Tokens() iter.Seq2[string, time.Time] { return under(&s.tokens, "") }

// Claims returns a copy, for its caller to change, of who has which address.
func (s *State) Claims() *Claims {
	c := s.claims
	detach(&c.owners)
	return &c
}
