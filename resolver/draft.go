package resolver

import (
	"errors"
	"fmt"
	"maps"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
)

// A draft builds each view from the one before, which others may be reading.
type draft struct {
	view   *model.View
	edited bool // view is the draft's own copy
	// groups are those of the last whole view. One that comes again unchanged
	// keeps its slices, by which the agent knows not to compile it anew.
	groups map[model.GroupName]model.SecurityGroup
}

// finish returns the view. If nothing has changed, it is the very same as before.
func (d *draft) finish() *model.View {
	d.edited = false
	return d.view
}

func (d *draft) edit() *model.View {
	if !d.edited {
		v := *d.view
		v.Hosts, v.Networks, v.Ports = maps.Clone(v.Hosts), maps.Clone(v.Networks), maps.Clone(v.Ports)
		v.Bridged, v.Tenants, v.Routers = maps.Clone(v.Bridged), maps.Clone(v.Tenants), maps.Clone(v.Routers)
		v.Groups, v.Pools = maps.Clone(v.Groups), maps.Clone(v.Pools)
		d.view, d.edited = &v, true
	}
	return d.view
}

// apply adds one part of a change.
func (d *draft) apply(change *rpc.FollowResponse) error {
	if d.view != nil && !d.edited {
		d.groups = d.view.Groups
	}
	if change.GetSnapshot() {
		d.edited, d.view = true, &model.View{
			Hosts:    map[model.HostName]model.Host{},
			Networks: map[model.NetworkName]model.Network{},
			Ports:    map[model.PortName]model.Port{},
			Bridged:  map[model.NetworkName]model.Network{},
			Tenants:  map[model.TenantName]model.Tenant{},
			Routers:  map[model.RouterName]model.Router{},
			Groups:   map[model.GroupName]model.SecurityGroup{},
			Pools:    map[model.PoolName]model.PublicPool{},
		}
	}
	if d.view == nil {
		return errors.New("the directory began without a snapshot")
	}
	d.remove(change)
	if faults := d.add(change); faults != nil {
		return fmt.Errorf("the directory holds what this agent can't read; upgrade it: %w", faults)
	}
	return nil
}

func (d *draft) remove(change *rpc.FollowResponse) {
	for _, name := range change.GetRemovedTenants() {
		delete(d.edit().Tenants, model.TenantName(name))
	}
	for _, name := range change.GetRemovedRouters() {
		delete(d.edit().Routers, model.RouterName(name))
	}
	for _, name := range change.GetRemovedSecurityGroups() {
		delete(d.edit().Groups, model.GroupName(name))
	}
	for _, name := range change.GetRemovedPublicPools() {
		delete(d.edit().Pools, model.PoolName(name))
	}
	for _, name := range change.GetRemovedHosts() {
		delete(d.edit().Hosts, model.HostName(name))
	}
	for _, name := range change.GetRemovedPorts() {
		delete(d.edit().Ports, model.PortName(name))
	}
	for _, name := range change.GetRemovedNetworks() {
		delete(d.edit().Networks, model.NetworkName(name))
	}
	for _, name := range change.GetRemovedBridged() {
		delete(d.edit().Bridged, model.NetworkName(name))
	}
	if len(change.GetRemovedTenants()) > 0 {
		maps.DeleteFunc(d.view.Groups, func(name model.GroupName, _ model.SecurityGroup) bool {
			_, followed := d.view.Tenants[name.Tenant()]
			return !followed
		})
	}
	if len(change.GetRemovedNetworks()) > 0 {
		maps.DeleteFunc(d.view.Ports, func(name model.PortName, _ model.Port) bool {
			_, followed := d.view.Networks[name.Network()]
			return !followed
		})
	}
}

// add also checks what the datapath takes for granted.
func (d *draft) add(change *rpc.FollowResponse) (all model.Faults) {
	if m := change.GetFabric(); m != nil {
		d.edit().Fabric, all = m.Model()
	}
	for _, m := range change.GetHosts() {
		h, faults := m.Model()
		if m.GetId() == 0 || m.GetId() > model.MaxHosts {
			faults.Add(m.GetName(), "id", fmt.Errorf("%d is out of range", m.GetId()))
		}
		d.edit().Hosts[h.Name], all = h, append(all, faults...)
	}
	for _, m := range change.GetPublicPools() {
		p, faults := m.Model()
		d.edit().Pools[p.Name], all = p, append(all, faults...)
	}
	for _, m := range change.GetTenants() {
		t, faults := m.Model()
		d.edit().Tenants[t.Name], all = t, append(all, faults...)
	}
	for _, m := range change.GetSecurityGroups() {
		g, faults := m.Model()
		if old := d.groups[g.Name]; old.Equal(g) {
			g = old
		}
		d.edit().Groups[g.Name], all = g, append(all, faults...)
	}
	for _, m := range change.GetRouters() {
		r, faults := m.Model()
		d.edit().Routers[r.Name], all = r, append(all, faults...)
	}
	for _, m := range change.GetNetworks() {
		n, faults := readNetwork(m)
		d.edit().Networks[n.Name], all = n, append(all, faults...)
	}
	for _, m := range change.GetBridged() {
		n, faults := readNetwork(m)
		d.edit().Bridged[n.Name], all = n, append(all, faults...)
	}
	for _, m := range change.GetPorts() {
		p, faults := m.Model()
		if _, ok := d.view.Networks[p.Name.Network()]; !ok {
			faults.Add(m.GetName(), "", errors.New("its network is missing"))
		}
		if id := m.GetBinding().GetHostId(); id > model.MaxHosts {
			faults.Add(m.GetName(), "binding", fmt.Errorf("host %d is out of range", id))
		}
		d.edit().Ports[p.Name], all = p, append(all, faults...)
	}
	return all
}

func readNetwork(m *rpc.Network) (model.Network, model.Faults) {
	n, faults := m.Model()
	if n.VNI > encap.MaxVNI {
		faults.Add(m.GetName(), "vni", fmt.Errorf("%d is out of range", n.VNI))
	}
	return n, faults
}
