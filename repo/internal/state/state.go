// Package state holds a cluster's objects in memory, and defines how they are
// stored. A State never changes once it is shared: the next one is a copy that
// has most of its trees in common with it, so readers take no locks.
package state

import (
	"cmp"
	"iter"
	"strings"
	"time"

	"github.com/tidwall/btree"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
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
	// ConfigRevision is at least that of the latest write to what a file
	// describes. Bindings and hosts do not raise it.
	ConfigRevision int64

	Fabric     model.Fabric
	LastVNI    encap.VNI
	LastHostID model.HostID
	Restore    Restore
	// Manager is the server that the switches report to.
	Manager model.ServerName

	tenants  btree.Map[model.TenantName, *model.Tenant]
	networks btree.Map[model.NetworkName, *model.Network]
	ports    ports
	routers  btree.Map[model.RouterName, *model.Router]
	groups   btree.Map[model.GroupName, *model.SecurityGroup]
	pools    btree.Map[model.PoolName, *model.PublicPool]
	hosts    btree.Map[model.HostName, *model.Host]
	freeIDs  btree.Map[string, *FreeHostID]
	tokens   btree.Map[string, time.Time]
	servers  btree.Map[model.ServerName, *model.Server]
	numbers  numbers
	ledger   ledger

	credentials btree.Map[string, *rpc.Credential]
	switches    btree.Map[string, *rpc.SwitchRecord]

	claims  Claims
	bridged btree.Map[model.NetworkName, *model.Network]
	routed  btree.Map[model.NetworkName, *model.Router]
	joined  btree.Map[string, *model.Network] // by host/network
}

// Clone returns, in constant time, a copy that its caller may change.
func (s *State) Clone() *State {
	c := *s
	detach(&c.tenants)
	detach(&c.networks)
	c.ports.detach()
	detach(&c.hosts)
	detach(&c.freeIDs)
	detach(&c.tokens)
	detach(&c.servers)
	detach(&c.credentials)
	detach(&c.switches)
	detach(&c.routers)
	detach(&c.groups)
	detach(&c.pools)
	c.claims.detach()
	c.numbers.detach()
	c.ledger.detach()
	detach(&c.routed)
	detach(&c.joined)
	detach(&c.bridged)
	return &c
}

// detach makes a shallow copy of a tree copy each node before it writes to it.
// Copy writes to its receiver, so it must not be called on the shared original.
func detach[K cmp.Ordered, V any](m *btree.Map[K, V]) { *m = *m.Copy() }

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

// Tenant looks a tenant up.
func (s *State) Tenant(name model.TenantName) (model.Tenant, bool) { return get(&s.tenants, name) }

// Tenants yields the tenant of that name, or all if the path is empty.
func (s *State) Tenants(path string) iter.Seq[model.Tenant] { return values(&s.tenants, path, deref) }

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

// JoinedAt yields the networks that name a host for their physical segment.
func (s *State) JoinedAt(host model.HostName) iter.Seq[model.Network] {
	return values(&s.joined, string(host), deref)
}

// Router looks a router up.
func (s *State) Router(name model.RouterName) (model.Router, bool) { return get(&s.routers, name) }

// RouterOf returns the router that connects a network.
func (s *State) RouterOf(n model.NetworkName) (model.Router, bool) { return get(&s.routed, n) }

// Routers yields the routers at or below a path.
func (s *State) Routers(path string) iter.Seq[model.Router] { return values(&s.routers, path, deref) }

// Group looks a security group up.
func (s *State) Group(name model.GroupName) (model.SecurityGroup, bool) { return get(&s.groups, name) }

// Groups yields the security groups at or below a path.
func (s *State) Groups(path string) iter.Seq[model.SecurityGroup] {
	return values(&s.groups, path, deref)
}

// Pool looks a public pool up.
func (s *State) Pool(name model.PoolName) (model.PublicPool, bool) { return get(&s.pools, name) }

// Pools yields the public pool of that name, or all if the path is empty.
func (s *State) Pools(path string) iter.Seq[model.PublicPool] { return values(&s.pools, path, deref) }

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
	c.detach()
	return &c
}
