package plan

import (
	"fmt"
	"maps"
	"slices"

	"weft/internal/model"
)

// OverQuota is the error of a request whose only faults are its tenants' quotas.
type OverQuota struct{ model.Faults }

func (e OverQuota) Unwrap() error { return e.Faults }

// checkQuotas compares what each tenant has with what it will have. It counts
// only the request's objects, since the state keeps the sums.
func (p *planner) checkQuotas() (faults model.Faults) {
	growth, quotas := p.growth(), map[model.TenantName]model.Quota{}
	for _, t := range p.wantTenants {
		quotas[t.Name] = t.Quota
	}
	for _, name := range slices.Sorted(maps.Keys(growth)) {
		quota, named := quotas[name]
		if t, _ := p.old.Tenant(name); !named {
			quota = t.Quota
		}
		has := p.old.Usage(name)
		for r := range model.Resources {
			if will := has[r] + growth[name][r]; !quota[r].Allows(has[r], will) {
				faults.Add(string(name), "quota."+r.String(), fmt.Errorf("the tenant has %d, and would have %d, but may have %s: "+
					"delete some, or have an admin run 'weft tenant set %s --quota %s=%[2]d'", has[r], will, quota[r], name, r))
			}
		}
	}
	return faults
}

func (p *planner) growth() map[model.TenantName]*model.Usage {
	growth := map[model.TenantName]*model.Usage{}
	add := func(tenant model.TenantName, r model.Resource, n int) {
		if n == 0 {
			return
		}
		if growth[tenant] == nil {
			growth[tenant] = &model.Usage{}
		}
		growth[tenant][r] += n
	}
	for _, port := range p.wantPorts {
		old, exists := p.old.Port(port.Name)
		add(port.Name.Network().Tenant(), model.ResourcePorts, oneUnless(exists))
		add(port.Name.Network().Tenant(), model.ResourcePublicIPs, len(port.PublicIPs)-len(old.PublicIPs))
	}
	for _, name := range p.gonePorts {
		old, _ := p.old.Port(name)
		add(name.Network().Tenant(), model.ResourcePorts, -1)
		add(name.Network().Tenant(), model.ResourcePublicIPs, -len(old.PublicIPs))
	}
	for _, n := range p.wantNetworks {
		_, exists := p.old.Network(n.Name)
		add(n.Name.Tenant(), model.ResourceNetworks, oneUnless(exists))
	}
	for _, name := range p.goneNetworks {
		add(name.Tenant(), model.ResourceNetworks, -1)
	}
	for _, r := range p.wantRouters {
		_, exists := p.old.Router(r.Name)
		add(r.Name.Tenant(), model.ResourceRouters, oneUnless(exists))
	}
	for _, name := range p.goneRouters {
		add(name.Tenant(), model.ResourceRouters, -1)
	}
	for _, g := range p.wantGroups {
		old, exists := p.old.Group(g.Name)
		add(g.Name.Tenant(), model.ResourceGroups, oneUnless(exists))
		add(g.Name.Tenant(), model.ResourceRules, len(g.Ingress)+len(g.Egress)-len(old.Ingress)-len(old.Egress))
	}
	for _, name := range p.goneGroups {
		old, _ := p.old.Group(name)
		add(name.Tenant(), model.ResourceGroups, -1)
		add(name.Tenant(), model.ResourceRules, -len(old.Ingress)-len(old.Egress))
	}
	return growth
}

func oneUnless(exists bool) int {
	if exists {
		return 0
	}
	return 1
}
