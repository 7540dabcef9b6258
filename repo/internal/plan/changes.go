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
			changes = append(changes, &rpc.Change{Action: action, Kind: string(kind), Name: name, Fields: fields})
		}
	}
	for _, name := range p.gonePorts {
		add(actionDelete, state.KindPort, string(name), nil)
	}
	for _, name := range p.goneNetworks {
		add(actionDelete, state.KindNetwork, string(name), nil)
	}
	for _, name := range p.newTenants {
		add(actionCreate, state.KindTenant, string(name), nil)
	}
	for _, n := range p.wantNetworks {
		old, exists := p.old.Network(n.Name)
		add(actionFor(exists), state.KindNetwork, string(n.Name), []*rpc.FieldChange{
			{Field: "subnets", Old: subnetsText(old), New: subnetsText(n)},
			{Field: "mtu", Old: numberText(old.MTU), New: numberText(n.MTU)},
			{Field: "source-check", Old: string(old.SourceCheck), New: string(n.SourceCheck)},
			{Field: "broadcast-limit", Old: numberText(old.BroadcastLimit), New: numberText(n.BroadcastLimit)},
			{Field: "bridge", Old: string(old.Bridge), New: string(n.Bridge)},
			{Field: "auto-ports", Old: textIf(old.DeclaredOnly, "false"), New: textIf(n.DeclaredOnly, "false")},
		})
	}
	for _, port := range p.wantPorts {
		old, exists := p.old.Port(port.Name)
		if exists && samePort(old, port) {
			continue
		}
		from, to := rpc.FromPort(old), rpc.FromPort(port)
		if p.dryRun && p.randomMACs[port.Name] {
			to.Mac = "" // the real run will draw another
		}
		add(actionFor(exists), state.KindPort, string(port.Name), []*rpc.FieldChange{
			{Field: "mac", Old: from.GetMac(), New: to.GetMac()},
			{Field: "ips", Old: strings.Join(from.GetIps(), ", "), New: strings.Join(to.GetIps(), ", ")},
			{Field: "source-check", Old: from.GetSourceCheck(), New: to.GetSourceCheck()},
			{Field: "automatic", Old: textIf(old.Automatic, "true"), New: textIf(port.Automatic, "true")},
		})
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

func subnetsText(n model.Network) string {
	var parts []string
	for _, s := range n.Subnets {
		text := s.CIDR.String()
		if s.Gateway.IsValid() {
			text += " gateway " + s.Gateway.String()
		}
		if s.Pool != (model.Pool{}) {
			text += " pool " + s.Pool.String()
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, ", ")
}
