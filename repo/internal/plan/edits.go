package plan

import (
	"net/netip"
	"slices"

	"weft/internal/model"
	"weft/repo/internal/state"
)

// edits orders the plan so that each prefix is safe: what goes is deleted
// first, and what contains a thing is written before it.
func (p *planner) edits() (edits []state.Edit) {
	for _, name := range p.gonePorts {
		edits = append(edits, state.Delete(state.KindPort, name))
	}
	for _, name := range p.goneNetworks {
		edits = append(edits, state.Delete(state.KindNetwork, name))
	}
	for _, name := range p.newTenants {
		edits = append(edits, state.PutTenant(name))
	}

	var updated, created []state.Edit
	for _, port := range p.wantPorts {
		switch old, exists := p.old.Port(port.Name); {
		case !exists:
			created = append(created, state.PutPort(port))
		case !samePort(old, port):
			if aside := p.stepAside(old); !samePort(old, aside) {
				edits = append(edits, state.PutPort(aside))
			}
			updated = append(updated, state.PutPort(port))
		}
	}
	if p.lastVNI != p.old.LastVNI {
		edits = append(edits, state.PutLastVNI(p.lastVNI))
	}
	for _, n := range p.wantNetworks {
		if old, _ := p.old.Network(n.Name); !sameNetwork(old, n) {
			edits = append(edits, state.PutNetwork(n))
		}
	}
	edits = slices.Concat(edits, updated, created)
	if !p.wantFabric.Equal(p.old.Fabric) {
		edits = append(edits, state.PutFabric(p.wantFabric))
	}
	return edits
}

// stepAside returns a port without the addresses that go to another port or
// leave the network. Hosts see it so only if the plan is too large for one write.
func (p *planner) stepAside(port model.Port) model.Port {
	n, _ := p.network(port.Name.Network())
	lost := func(c state.Claim) bool {
		owner, taken := p.claims.Owner(c)
		return taken && owner != port.Name
	}
	if lost(state.MACClaim(n.Name, port.MAC)) {
		port.MAC = p.newMAC(port.Name)
	}
	port.IPs = without(port.IPs, func(a netip.Addr) bool { return lost(state.IPClaim(n.Name, a)) || n.CheckAddr(a) != nil })
	return port
}

func samePort(a, b model.Port) bool {
	return a.MAC == b.MAC && slices.Equal(a.IPs, b.IPs) && a.SourceCheck == b.SourceCheck && a.Automatic == b.Automatic
}

func sameNetwork(a, b model.Network) bool {
	return a.VNI == b.VNI && a.MTU == b.MTU && slices.EqualFunc(a.Subnets, b.Subnets, model.Subnet.Equal) &&
		a.SourceCheck == b.SourceCheck && a.BroadcastLimit == b.BroadcastLimit && a.Bridge == b.Bridge && a.DeclaredOnly == b.DeclaredOnly
}
