package plan

import (
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"weft/internal/model"
	"weft/internal/rpc"
)

func (p *planner) readGroups(messages []*rpc.SecurityGroup) {
	for _, m := range messages {
		g, faults := m.Model()
		if faults = append(faults, g.Check()...); !admit(p, p.groups, model.KindGroup, g.Name, m.GetName(), faults) {
			continue
		}
		p.wantGroups = append(p.wantGroups, g)
		p.fault(model.KindGroup, string(g.Name), "", p.checkTenant(g.Name.Tenant()))
		if size := proto.Size(rpc.FromGroup(g)); len(faults) == 0 && size > MaxWriteBytes {
			p.fault(model.KindGroup, string(g.Name), "", fmt.Errorf("its rules take %d KiB, but the store holds %d for a group: split it", size>>10, MaxWriteBytes>>10))
		}
	}
}

// checkGroups sees that the groups which the request refers to will exist.
// Pruning leaves no other references in a tenant.
func (p *planner) checkGroups() {
	check := func(kind model.Kind, object, field string, groups []model.GroupName) {
		for i, name := range groups {
			p.fault(kind, object, model.Item(field, i), p.checkGroup(name))
		}
	}
	for _, n := range p.wantNetworks {
		check("", string(n.Name), "security-groups", n.SecurityGroups)
	}
	for _, port := range p.wantPorts {
		check("", string(port.Name), "security-groups", port.SecurityGroups)
	}
	added := map[model.TenantName]int{}
	for _, g := range p.wantGroups {
		for _, d := range model.Directions {
			for i, r := range g.Rules(d) {
				check(model.KindGroup, string(g.Name), model.Item(string(d), i)+"."+d.FarGroup(), r.Groups)
			}
		}
		if _, exists := p.old.Group(g.Name); !exists {
			added[g.Name.Tenant()]++
		}
	}
	for _, tenant := range slices.Sorted(maps.Keys(added)) {
		n := added[tenant]
		for g := range p.old.Groups(string(tenant)) {
			if p.groups[g.Name] || !p.prunes(tenant) {
				n++
			}
		}
		if n > model.MaxTenantGroups {
			p.faults.Add(string(tenant), "", fmt.Errorf("would have %d security groups, but a tenant has at most %d", n, model.MaxTenantGroups))
		}
	}
}

func (p *planner) checkGroup(name model.GroupName) error {
	switch _, exists := p.old.Group(name); {
	case name == "" || p.groups[name]:
	case !exists:
		return fmt.Errorf("security group %q does not exist: create that first", name)
	case p.prunes(name.Tenant()):
		return fmt.Errorf("security group %q would be pruned: name that too, or leave it out here", name)
	}
	return nil
}
