package plan

import (
	"net/netip"
	"slices"

	"weft/internal/model"
	"weft/repo/internal/state"
)

// edits orders the plan so that each prefix is safe. What goes is deleted
// first, but for security groups, which outlast their users. What contains a
// thing, or what it refers to, is written before it. An object that hands
// something over steps aside first: hosts see it so only if the plan is too
// large for one write.
func (p *planner) edits() []state.Edit {
	routersAside, routers := p.routerEdits()
	networksAside, networks := p.networkEdits()
	portsAside, ports := p.portEdits()
	edits := slices.Concat(
		deletions(state.KindPort, p.gonePorts),
		deletions(state.KindRouter, p.goneRouters),
		routersAside,
		deletions(state.KindNetwork, p.goneNetworks))
	for _, t := range p.wantTenants {
		if old, _ := p.old.Tenant(t.Name); old != t {
			edits = append(edits, state.PutTenant(t))
		}
	}
	for _, g := range p.wantGroups {
		if old, _ := p.old.Group(g.Name); !old.Equal(g) {
			edits = append(edits, state.PutGroup(g))
		}
	}
	edits = slices.Concat(edits, portsAside, networksAside)
	for _, pool := range p.wantPools {
		if old, _ := p.old.Pool(pool.Name); !old.Equal(pool) {
			edits = append(edits, state.PutPool(pool))
		}
	}
	if p.lastVNI != p.old.LastVNI {
		edits = append(edits, state.PutLastVNI(p.lastVNI))
	}
	edits = slices.Concat(edits, networks, ports, routers, deletions(state.KindGroup, p.goneGroups))
	if !p.wantFabric.Equal(p.old.Fabric) {
		edits = append(edits, state.PutFabric(p.wantFabric))
	}
	return edits
}

func deletions[Name ~string](kind state.Kind, names []Name) (edits []state.Edit) {
	for _, name := range names {
		edits = append(edits, state.Delete(kind, name))
	}
	return edits
}

// common returns the items of old that stay.
func common[T comparable](old, want []T) []T {
	return slices.DeleteFunc(slices.Clone(old), func(item T) bool { return !slices.Contains(want, item) })
}

func (p *planner) routerEdits() (aside, final []state.Edit) {
	for _, r := range p.wantRouters {
		old, _ := p.old.Router(r.Name)
		if old.Equal(r) {
			continue
		}
		if kept := common(old.Networks, r.Networks); len(kept) < len(old.Networks) {
			old.Networks, old.Routes = kept, common(old.Routes, r.Routes)
			aside = append(aside, state.PutRouter(old))
		}
		final = append(final, state.PutRouter(r))
	}
	return aside, final
}

func (p *planner) networkEdits() (aside, final []state.Edit) {
	for _, n := range p.wantNetworks {
		old, _ := p.old.Network(n.Name)
		if sameNetwork(old, n) {
			continue
		}
		kept := common(old.Physical.Hosts, n.Physical.Hosts)
		if old.Physical.Interface != n.Physical.Interface {
			kept = nil
		}
		if len(kept) < len(old.Physical.Hosts) {
			old.Physical.Hosts = kept
			aside = append(aside, state.PutNetwork(old))
		}
		final = append(final, state.PutNetwork(n))
	}
	return aside, final
}

func (p *planner) portEdits() (aside, final []state.Edit) {
	var created []state.Edit
	for _, port := range p.wantPorts {
		p.progress.step()
		switch old, exists := p.old.Port(port.Name); {
		case !exists:
			created = append(created, state.PutPort(port))
		case !samePort(old, port):
			if meanwhile := p.stepAside(old, port); !samePort(old, meanwhile) {
				aside = append(aside, state.PutPort(meanwhile))
			}
			final = append(final, state.PutPort(port))
		}
	}
	return aside, append(final, created...)
}

// stepAside returns a port without the addresses that go to another port or
// leave the network, and with the groups that replace its network's.
func (p *planner) stepAside(port, want model.Port) model.Port {
	n, _ := p.network(port.Name.Network())
	lost := func(c state.Claim) bool {
		owner, taken := p.claims.Owner(c)
		return taken && owner != port.Name
	}
	gone := func(a netip.Addr) bool { return lost(state.IPClaim(n.Name, a)) || n.CheckAddr(a) != nil }
	if lost(state.MACClaim(n.Name, port.MAC)) {
		port.MAC = p.newMAC(port.Name)
	}
	port.IPs = without(port.IPs, func(a netip.Addr) bool {
		_, shared := p.claims.Sharer(state.IPClaim(n.Name, a))
		return shared || gone(a)
	})
	port.AllowedAddresses = without(port.AllowedAddresses, gone)
	port.PublicIPs = without(port.PublicIPs, func(a netip.Addr) bool { return lost(state.IPClaim(state.Public, a)) || p.checkPublic(a) != nil })
	if old, _ := p.old.Network(n.Name); len(port.SecurityGroups) == 0 && !slices.Equal(old.SecurityGroups, n.SecurityGroups) {
		port.SecurityGroups = want.SecurityGroups
	}
	return port
}

func samePort(a, b model.Port) bool {
	return a.MAC == b.MAC && slices.Equal(a.IPs, b.IPs) && a.SourceCheck == b.SourceCheck && a.Automatic == b.Automatic &&
		slices.Equal(a.SecurityGroups, b.SecurityGroups) && slices.Equal(a.AllowedAddresses, b.AllowedAddresses) &&
		slices.Equal(a.PublicIPs, b.PublicIPs) && a.RateLimit == b.RateLimit
}

func sameNetwork(a, b model.Network) bool {
	return a.VNI == b.VNI && a.MTU == b.MTU && slices.EqualFunc(a.Subnets, b.Subnets, model.Subnet.Equal) &&
		a.SourceCheck == b.SourceCheck && a.BroadcastLimit == b.BroadcastLimit && a.Bridge == b.Bridge && a.DeclaredOnly == b.DeclaredOnly &&
		a.NoDHCP == b.NoDHCP && slices.Equal(a.DHCPRelay, b.DHCPRelay) && slices.Equal(a.SecurityGroups, b.SecurityGroups) &&
		a.Physical.Interface == b.Physical.Interface && slices.Equal(a.Physical.Hosts, b.Physical.Hosts)
}
