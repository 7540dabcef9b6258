package resolver

import (
	"maps"

	"weft/internal/model"
)

// A draft is a view without its ports and summaries. It is changed in place,
// unless others may be reading it.
type draft struct {
	view *model.View // nil before the first snapshot
	lent bool
	// edits counts the changes.
	edits uint64
}

// lend returns a view whose maps will never change.
func (d *draft) lend() model.View {
	d.lent = true
	return *d.view
}

func (d *draft) edit() *model.View {
	if v := d.view; d.lent {
		v.Hosts, v.Networks, v.Bridged = maps.Clone(v.Hosts), maps.Clone(v.Networks), maps.Clone(v.Bridged)
		v.Tenants, v.Routers, v.Groups, v.Pools = maps.Clone(v.Tenants), maps.Clone(v.Routers), maps.Clone(v.Groups), maps.Clone(v.Pools)
	}
	d.lent = false
	d.edits++
	return d.view
}

func (d *draft) apply(u *update) {
	// A group that comes again unchanged keeps its slices, by which the agent knows not to compile it anew.
	for i, g := range u.groups {
		if d.view != nil && d.view.Groups[g.Name].Equal(g) {
			u.groups[i] = d.view.Groups[g.Name]
		}
	}
	if u.GetSnapshot() {
		d.edits++
		d.lent, d.view = false, &model.View{
			Epoch:    u.GetEpoch(),
			Hosts:    make(map[model.HostName]model.Host, len(u.hosts)),
			Networks: map[model.NetworkName]model.Network{},
			Bridged:  map[model.NetworkName]model.Network{},
			Tenants:  map[model.TenantName]model.Tenant{},
			Routers:  map[model.RouterName]model.Router{},
			Groups:   map[model.GroupName]model.SecurityGroup{},
			Pools:    map[model.PoolName]model.PublicPool{},
		}
	}
	d.remove(u)
	d.add(u)
}

func (d *draft) remove(u *update) {
	for _, name := range u.GetRemovedTenants() {
		delete(d.edit().Tenants, model.TenantName(name))
	}
	for _, name := range u.GetRemovedRouters() {
		delete(d.edit().Routers, model.RouterName(name))
	}
	for _, name := range u.GetRemovedSecurityGroups() {
		delete(d.edit().Groups, model.GroupName(name))
	}
	for _, name := range u.GetRemovedPublicPools() {
		delete(d.edit().Pools, model.PoolName(name))
	}
	for _, name := range u.GetRemovedHosts() {
		delete(d.edit().Hosts, model.HostName(name))
	}
	for _, name := range u.GetRemovedNetworks() {
		delete(d.edit().Networks, model.NetworkName(name))
	}
	for _, name := range u.GetRemovedBridged() {
		delete(d.edit().Bridged, model.NetworkName(name))
	}
	if len(u.GetRemovedTenants()) > 0 {
		maps.DeleteFunc(d.view.Groups, func(name model.GroupName, _ model.SecurityGroup) bool {
			_, followed := d.view.Tenants[name.Tenant()]
			return !followed
		})
	}
}

func (d *draft) add(u *update) {
	if u.GetFabric() != nil {
		d.edit().Fabric = u.fabric
	}
	for _, h := range u.hosts {
		d.edit().Hosts[h.Name] = h
	}
	for _, p := range u.pools {
		d.edit().Pools[p.Name] = p
	}
	for _, t := range u.tenants {
		d.edit().Tenants[t.Name] = t
	}
	for _, g := range u.groups {
		d.edit().Groups[g.Name] = g
	}
	for _, r := range u.routers {
		d.edit().Routers[r.Name] = r
	}
	for _, n := range u.networks {
		d.edit().Networks[n.Name] = n
	}
	for _, n := range u.bridged {
		d.edit().Bridged[n.Name] = n
	}
}
