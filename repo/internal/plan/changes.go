package plan

import (
	"slices"
	"strconv"
	"strings"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

const (
	actionCreate = "create"
	actionUpdate = "update"
	actionDelete = "delete"
)

// changes describes the plan, each field as the file spells it.
func (p *planner) changes() (changes []*rpc.Change) {
	add := func(action string, kind state.Kind, name string, fields []*rpc.FieldChange) {
		fields = slices.DeleteFunc(fields, func(f *rpc.FieldChange) bool { return f.GetOld() == f.GetNew() })
		if action != actionUpdate || len(fields) > 0 {
			changes = append(changes, &rpc.Change{Action: action, Kind: string(kind), Name: name, Fields: slices.Clone(fields)})
		}
	}
	for _, name := range p.gonePorts {
		add(actionDelete, state.KindPort, string(name), nil)
	}
	for _, name := range p.goneRouters {
		add(actionDelete, state.KindRouter, string(name), nil)
	}
	for _, name := range p.goneNetworks {
		add(actionDelete, state.KindNetwork, string(name), nil)
	}
	for _, t := range p.wantTenants {
		old, exists := p.old.Tenant(t.Name)
		fields := []*rpc.FieldChange{{Field: "dscp", Old: numberText(int(old.DSCP)), New: numberText(int(t.DSCP))}}
		for r := range model.Resources {
			fields = append(fields, &rpc.FieldChange{Field: "quota." + r.String(), Old: old.Quota[r].String(), New: t.Quota[r].String()})
		}
		add(actionFor(exists), state.KindTenant, string(t.Name), fields)
	}
	for _, g := range p.wantGroups {
		if old, exists := p.old.Group(g.Name); !old.Equal(g) {
			add(actionFor(exists), state.KindGroup, string(g.Name), []*rpc.FieldChange{rulesChange(model.Ingress, old, g), rulesChange(model.Egress, old, g)})
		}
	}
	for _, pool := range p.wantPools {
		if old, exists := p.old.Pool(pool.Name); !old.Equal(pool) {
			add(actionFor(exists), state.KindPool, string(pool.Name), []*rpc.FieldChange{
				{Field: "subnets", Old: subnetsText(old.Subnets), New: subnetsText(pool.Subnets)},
				{Field: "interface", Old: old.Interface, New: pool.Interface},
			})
		}
	}
	for _, n := range p.wantNetworks {
		old, exists := p.old.Network(n.Name)
		add(actionFor(exists), state.KindNetwork, string(n.Name), []*rpc.FieldChange{
			{Field: "subnets", Old: subnetsText(old.Subnets), New: subnetsText(n.Subnets)},
			{Field: "mtu", Old: numberText(old.MTU), New: numberText(n.MTU)},
			{Field: "source-check", Old: string(old.SourceCheck), New: string(n.SourceCheck)},
			{Field: "broadcast-limit", Old: numberText(old.BroadcastLimit), New: numberText(n.BroadcastLimit)},
			{Field: "bridge", Old: string(old.Bridge), New: string(n.Bridge)},
			{Field: "auto-ports", Old: textIf(old.DeclaredOnly, "false"), New: textIf(n.DeclaredOnly, "false")},
			{Field: "dhcp", Old: textIf(old.NoDHCP, "false"), New: textIf(n.NoDHCP, "false")},
			wordsChange("dhcp-relay", old.DHCPRelay, n.DHCPRelay),
			wordsChange("security-groups", old.SecurityGroups, n.SecurityGroups),
			{Field: "physical.interface", Old: old.Physical.Interface, New: n.Physical.Interface},
			wordsChange("physical.hosts", old.Physical.Hosts, n.Physical.Hosts),
		})
	}
	for _, port := range p.wantPorts {
		p.progress.step()
		old, exists := p.old.Port(port.Name)
		if exists && samePort(old, port) {
			continue
		}
		from, to := rpc.FromPort(old), rpc.FromPort(port)
		if p.randomMACs[port.Name] {
			to.Mac = "" // the real run will draw another
		}
		add(actionFor(exists), state.KindPort, string(port.Name), []*rpc.FieldChange{
			{Field: "mac", Old: from.GetMac(), New: to.GetMac()},
			{Field: "ips", Old: strings.Join(from.GetIps(), ", "), New: strings.Join(to.GetIps(), ", ")},
			{Field: "source-check", Old: from.GetSourceCheck(), New: to.GetSourceCheck()},
			{Field: "automatic", Old: textIf(old.Automatic, "true"), New: textIf(port.Automatic, "true")},
			wordsChange("security-groups", old.SecurityGroups, port.SecurityGroups),
			wordsChange("allowed-addresses", old.AllowedAddresses, port.AllowedAddresses),
			wordsChange("public-ips", old.PublicIPs, port.PublicIPs),
			{Field: "rate-limit.in", Old: old.RateLimit.In.String(), New: port.RateLimit.In.String()},
			{Field: "rate-limit.out", Old: old.RateLimit.Out.String(), New: port.RateLimit.Out.String()},
		})
	}
	for _, r := range p.wantRouters {
		old, exists := p.old.Router(r.Name)
		add(actionFor(exists), state.KindRouter, string(r.Name), []*rpc.FieldChange{
			wordsChange("networks", old.Networks, r.Networks),
			{Field: "outside", Old: textIf(old.NAT, string(model.OutsideNAT)), New: textIf(r.NAT, string(model.OutsideNAT))},
			{Field: "nat-limit", Old: numberText(old.NATLimit), New: numberText(r.NATLimit)},
			listChange("routes", old.Routes, r.Routes, model.StaticRoute.String),
		})
	}
	for _, name := range p.goneGroups {
		add(actionDelete, state.KindGroup, string(name), nil)
	}
	add(actionUpdate, state.KindFabric, "", fabricChanges(p.old.Fabric, p.wantFabric))
	return changes
}

func actionFor(exists bool) string {
	if exists {
		return actionUpdate
	}
	return actionCreate
}

func textIf(set bool, text string) string {
	if set {
		return text
	}
	return ""
}

func numberText(n int) string {
	if n == 0 {
		return ""
	}
	return strconv.Itoa(n)
}

func subnetsText(subnets []model.Subnet) string {
	var parts []string
	for _, s := range subnets {
		text := s.CIDR.String()
		if s.Gateway.IsValid() {
			text += " gateway " + s.Gateway.String()
		}
		if s.Pool != (model.Pool{}) {
			text += " pool " + s.Pool.String()
		}
		if len(s.DNS) > 0 {
			text += " dns " + strings.Join(model.Texts(s.DNS), " ")
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, ", ")
}

// wordsChange gives two short lists whole.
func wordsChange[T any](field string, old, want []T) *rpc.FieldChange {
	return &rpc.FieldChange{Field: field, Old: strings.Join(model.Texts(old), ", "), New: strings.Join(model.Texts(want), ", ")}
}

func rulesChange(d model.Direction, old, want model.SecurityGroup) *rpc.FieldChange {
	return listChange(string(d), old.Rules(d), want.Rules(d), func(r model.Rule) string { return r.Text(d) })
}

// listChange gives the length of each list, and some of what the other lacks.
func listChange[T any](field string, old, want []T, text func(T) string) *rpc.FieldChange {
	describe := func(these, those []T) string {
		shared := map[string]bool{}
		for _, item := range those {
			shared[text(item)] = true
		}
		var own []string
		for _, item := range these {
			if !shared[text(item)] {
				own = append(own, text(item))
			}
		}
		return numberText(len(these)) + textIf(own != nil, " (with "+model.Enumerate(own)+")")
	}
	c := &rpc.FieldChange{Field: field, Old: describe(old, want), New: describe(want, old)}
	if c.Old == c.New && !slices.EqualFunc(old, want, func(a, b T) bool { return text(a) == text(b) }) {
		c.New += " (in another order)"
	}
	return c
}
