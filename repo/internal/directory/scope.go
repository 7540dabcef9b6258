package directory

import (
	"iter"

	"weft/internal/model"
	"weft/repo/internal/state"
)

// A scope is what a view holds beside what every host knows. Ports come with
// their network, and security groups with their tenant.
type scope struct {
	networks set[model.NetworkName]
	routers  set[model.RouterName]
	tenants  set[model.TenantName]
}

// scopeOf returns the scope of those of the networks that exist.
func scopeOf(s *state.State, networks set[model.NetworkName]) scope {
	in := scope{networks: set[model.NetworkName]{}, routers: set[model.RouterName]{}}
	for name := range networks {
		if _, exists := s.Network(name); exists {
			in.networks[name] = true
		}
		if r, routed := s.RouterOf(name); routed {
			in.routers[r.Name] = true
		}
	}
	in.tenants = tenantsOf(in.networks)
	return in
}

func tenantsOf(networks set[model.NetworkName]) set[model.TenantName] {
	tenants := set[model.TenantName]{}
	for name := range networks {
		tenants[name.Tenant()] = true
	}
	return tenants
}

// minus yields what s has and other lacks.
func (s set[T]) minus(other set[T]) iter.Seq[T] {
	return func(yield func(T) bool) {
		for item := range s {
			if !other[item] && !yield(item) {
				return
			}
		}
	}
}
