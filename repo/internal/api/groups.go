package api

import (
	"context"
	"fmt"
	"slices"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

func (s *service) CreateSecurityGroup(ctx context.Context, req *rpc.CreateSecurityGroupRequest) (*rpc.CreateSecurityGroupResponse, error) {
	m := req.GetSecurityGroup()
	g, err := groupKind.put(ctx, s, m.GetName(), 0, func(current *state.State) (*rpc.Config, error) {
		config := &rpc.Config{Tenants: missingTenant(current, m.GetName()), SecurityGroups: []*rpc.SecurityGroup{m}}
		return config, checkNew(state.KindGroup, m.GetName(), current.Group)
	})
	return &rpc.CreateSecurityGroupResponse{SecurityGroup: g}, err
}

func (s *service) SetSecurityGroup(ctx context.Context, req *rpc.SetSecurityGroupRequest) (*rpc.SetSecurityGroupResponse, error) {
	name := req.GetSecurityGroup().GetName()
	g, err := groupKind.put(ctx, s, name, req.GetSecurityGroup().GetVersion(), func(current *state.State) (*rpc.Config, error) {
		old, err := findGroup(current, name)
		if err != nil {
			return nil, err
		}
		m, amends := rpc.FromGroup(old), req.GetAdd() != nil || req.GetRemove() != nil
		if len(req.GetFields().GetPaths()) > 0 || !amends {
			err = setFields(m, req.GetSecurityGroup(), req.GetFields(), "ingress", "egress")
		}
		if err == nil && amends {
			m, err = amendGroup(m, req.GetRemove(), req.GetAdd())
		}
		return &rpc.Config{SecurityGroups: []*rpc.SecurityGroup{m}}, err
	})
	return &rpc.SetSecurityGroupResponse{SecurityGroup: g}, err
}

// amendGroup refuses to remove a rule that is not there: whoever meant another would think it gone.
func amendGroup(m, remove, add *rpc.SecurityGroup) (*rpc.SecurityGroup, error) {
	var faults model.Faults
	read := func(part *rpc.SecurityGroup) model.SecurityGroup {
		g, misspelled := (&rpc.SecurityGroup{Name: m.GetName(), Ingress: part.GetIngress(), Egress: part.GetEgress()}).Model()
		faults = append(faults, misspelled...)
		return g
	}
	g, out, in := read(m), read(remove), read(add)
	if faults != nil {
		return nil, faults
	}
	amend := func(d model.Direction) []model.Rule {
		rules := g.Rules(d)
		for _, r := range out.Rules(d) {
			if !drop(&rules, r.Equal) {
				faults.Add(m.GetName(), string(d), fmt.Errorf("it has no rule %.200q: 'weft get rules %s' lists them", r.Text(d), g.Name))
			}
		}
		return extend(rules, in.Rules(d), func(r model.Rule) string { return r.Text(d) })
	}
	g.Ingress, g.Egress = amend(model.Ingress), amend(model.Egress)
	return rpc.FromGroup(g), faults.Of(model.KindGroup).Err()
}

func (s *service) DeleteSecurityGroup(ctx context.Context, req *rpc.DeleteSecurityGroupRequest) (*rpc.DeleteSecurityGroupResponse, error) {
	return &rpc.DeleteSecurityGroupResponse{}, groupKind.remove(ctx, s, req, func(current *state.State, g model.SecurityGroup) error {
		return checkUnused(g.Name, "it is in use: first take it out of", usersOf(current, g.Name))
	})
}

func usersOf(current *state.State, group model.GroupName) (users []string) {
	tenant := string(group.Tenant())
	for n := range current.Networks(tenant) {
		if slices.Contains(n.SecurityGroups, group) {
			users = append(users, "network "+string(n.Name))
		}
	}
	for p := range current.Ports(tenant) {
		if slices.Contains(p.SecurityGroups, group) {
			users = append(users, "port "+string(p.Name))
		}
	}
	refers := func(r model.Rule) bool { return slices.Contains(r.Groups, group) }
	for g := range current.Groups(tenant) {
		if g.Name != group && (slices.ContainsFunc(g.Ingress, refers) || slices.ContainsFunc(g.Egress, refers)) {
			users = append(users, "the rules of security group "+string(g.Name))
		}
	}
	return users
}
