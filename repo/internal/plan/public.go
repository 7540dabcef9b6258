package plan

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

func (p *planner) readPools(messages []*rpc.PublicPool) {
	type owned struct {
		cidr        netip.Prefix
		pool, index int
	}
	var named []model.PublicPool
	for _, m := range messages {
		pool, faults := m.Model()
		if faults = append(faults, pool.Check()...); admit(p, p.pools, model.KindPool, pool.Name, m.GetName(), faults) {
			named = append(named, pool)
		}
		p.unsoundPools = p.unsoundPools || len(faults) > 0
	}
	for pool := range p.old.Pools("") {
		if !p.pools[pool.Name] {
			p.wantPools = append(p.wantPools, pool)
		}
	}
	if p.wantPools = append(p.wantPools, named...); len(p.wantPools) > model.MaxPools {
		p.faults.Add("", "", tooMany(len(p.wantPools), "public pools", model.MaxPools))
		p.wantPools, p.unsoundPools = nil, true
	}
	if named == nil {
		return
	}
	var subnets []owned
	for i, pool := range p.wantPools {
		for j, s := range pool.Subnets {
			subnets = append(subnets, owned{s.CIDR, i, j})
		}
	}
	for a, b := range overlapping(subnets, func(o owned) netip.Prefix { return o.cidr }) {
		if a.pool < b.pool { // the request's come last
			a, b = b, a
		}
		if a.pool != b.pool {
			p.fault(model.KindPool, string(p.wantPools[a.pool].Name), model.Item("subnets", a.index),
				fmt.Errorf("%s overlaps %s of public pool %s: change or remove one", a.cidr, b.cidr, p.wantPools[b.pool].Name))
		}
	}
}

// checkPublic checks that a port may have a public address.
func (p *planner) checkPublic(a netip.Addr) error {
	if i := slices.IndexFunc(p.wantPools, func(pool model.PublicPool) bool { return pool.Contains(a) }); i >= 0 {
		return p.wantPools[i].CheckAddr(a)
	}
	if p.unsoundPools {
		return nil // it may be in the misspelled one
	}
	return fmt.Errorf("%s is in no public pool: use an address of one that 'weft get public-pools' lists, or add one", a)
}

// findHostsOwn returns the hosts' addresses, which may lie in a pool on their own segment.
func (p *planner) findHostsOwn() map[netip.Addr]model.HostName {
	own := map[netip.Addr]model.HostName{}
	for h := range p.old.Hosts("") {
		for _, a := range h.Addresses() {
			own[a] = h.Name
		}
		for _, prefix := range h.Guarded.List() {
			if prefix.IsSingleIP() {
				own[prefix.Addr()] = h.Name
			}
		}
	}
	return own
}

// A slot is the place of one public address of a port.
type slot struct {
	field  string
	family family
	pool   model.PublicPool // nameless if the request gives the address
	addr   netip.Addr       // zero until it is allocated
}

// assignPublic settles the public addresses of the request's ports, which have
// their own by now, in the same rounds as [planner.assignAddresses].
func (p *planner) assignPublic() {
	slots := map[model.PortName][]slot{}
	for _, port := range p.wantPorts {
		if p.ports[port.Name] {
			if own := p.keepPublic(port, p.slotsOf(port)); own != nil {
				slots[port.Name] = own
			}
		}
	}
	for _, port := range p.wantPorts {
		for _, s := range slots[port.Name] {
			if s.pool.Name == "" {
				p.faults.Add(string(port.Name), s.field, p.takePublic(s.addr, port.Name))
			}
		}
	}
	p.checkKeptPublic()
	for i, port := range p.wantPorts {
		if !p.ports[port.Name] {
			continue
		}
		var addrs []netip.Addr
		for _, s := range slots[port.Name] {
			if !s.addr.IsValid() && !p.unsoundPools {
				var err error
				s.addr, err = p.newPublic(s, i)
				p.faults.Add(string(port.Name), s.field, err)
			}
			addrs = append(addrs, s.addr)
		}
		slices.SortStableFunc(addrs, func(a, b netip.Addr) int { return cmp.Compare(a.BitLen(), b.BitLen()) })
		p.wantPorts[i].PublicIPs = addrs
	}
}

// slotsOf turns what the request asks for into slots, each with an address of the port's to map onto.
func (p *planner) slotsOf(port model.Port) (slots []slot) {
	wishes, name := p.wishes[port.Name], string(port.Name)
	if len(wishes) > model.MaxPortIPs {
		p.faults.Add(name, "public-ips", fmt.Errorf("%d are too many: list at most %d", len(wishes), model.MaxPortIPs))
		return nil
	}
	// The addresses of such a port are yet to be allocated.
	unsure := p.unsound[name] || p.unsound[string(port.Name.Network())]
	for i, wish := range wishes {
		field := model.Item("public-ips", i)
		wanted, err := p.expand(wish, port)
		if wish.Addr.IsValid() && slices.Contains(wishes[:i], wish) {
			wanted, err = nil, fmt.Errorf("%s is listed twice: remove one", wish)
		}
		if err == nil && wanted == nil && wish.Pool != "" && !unsure && !p.unsoundPools {
			err = fmt.Errorf("public pool %s has no subnet of a family that the port has an address of: use another pool", wish.Pool)
		}
		for _, s := range wanted {
			room := len(without(port.IPs, func(a netip.Addr) bool { return !s.family.has(a) }))
			for _, earlier := range slots {
				if earlier.family == s.family {
					room--
				}
			}
			if s.field = field; room > 0 || unsure {
				slots = append(slots, s)
			} else {
				err = fmt.Errorf("%s has no address of the port left to map onto: give the port one more %s address, or remove this", wish, s.family)
			}
		}
		p.faults.Add(name, field, err)
	}
	return slots
}

// expand returns the slot of an address, or one for each family that a pool and the port share.
func (p *planner) expand(wish model.PublicWish, port model.Port) (slots []slot, _ error) {
	if wish.Addr.IsValid() {
		return []slot{{family: familyOf(wish.Addr), addr: wish.Addr}}, nil
	}
	i := slices.IndexFunc(p.wantPools, func(pool model.PublicPool) bool { return pool.Name == wish.Pool })
	switch {
	case wish.Pool == "":
		return nil, nil
	case i < 0:
		return nil, fmt.Errorf("public pool %q does not exist: create that first", wish.Pool)
	}
	for _, f := range families {
		if slices.ContainsFunc(p.wantPools[i].Subnets, f.hasSubnet) && slices.ContainsFunc(port.IPs, f.has) {
			slots = append(slots, slot{family: f, pool: p.wantPools[i]})
		}
	}
	return slots, nil
}

// keepPublic fills the slots of pools with what the port has from those, and frees what it gives up.
func (p *planner) keepPublic(port model.Port, slots []slot) []slot {
	old, _ := p.old.Port(port.Name)
	spare := without(old.PublicIPs, func(a netip.Addr) bool {
		return slices.ContainsFunc(slots, func(s slot) bool { return s.addr == a })
	})
	for i, s := range slots {
		fits := func(a netip.Addr) bool { return s.family.has(a) && s.pool.Contains(a) && s.pool.CheckAddr(a) == nil }
		if j := slices.IndexFunc(spare, fits); j >= 0 {
			slots[i].addr = spare[j]
			spare = slices.Delete(spare, j, j+1)
		}
	}
	if len(spare) > 0 {
		p.claims.Release(model.Port{Name: port.Name, PublicIPs: spare})
	}
	return slots
}

func (p *planner) takePublic(a netip.Addr, port model.PortName) error {
	if err := p.checkPublic(a); err != nil {
		return err
	}
	c := state.IPClaim(state.Public, a)
	switch owner, taken := p.claims.Owner(c); {
	case owner == port:
	case taken:
		return fmt.Errorf("%s belongs to port %s: use another, or write a pool's name to have one allocated", a, owner)
	case p.hostsOwn()[a] != "":
		return fmt.Errorf("%s belongs to host %s: use another, or write a pool's name to have one allocated", a, p.hostsOwn()[a])
	}
	p.claims.Take(c, port)
	return nil
}

// newPublic claims the lowest free address of the pool's first subnet that has one.
func (p *planner) newPublic(s slot, port int) (netip.Addr, error) {
	reserved := func(a netip.Addr) bool { return s.pool.CheckAddr(a) != nil || p.hostsOwn()[a] != "" }
	for _, subnet := range s.pool.Subnets {
		if !s.family.hasSubnet(subnet) {
			continue
		}
		if a, ok := p.takeLowest(cursor{state.Public, subnet.CIDR}, s.pool.Allocatable(subnet), port, reserved); ok {
			return a, nil
		}
	}
	return netip.Addr{}, fmt.Errorf("no %s address is free in public pool %s: add a subnet to it, or take one from a port", s.family, s.pool.Name)
}

// checkKeptPublic refuses to change pools from under the ports that the request leaves out.
func (p *planner) checkKeptPublic() {
	for _, pool := range p.wantPools {
		old, _ := p.old.Pool(pool.Name)
		if old.Equal(pool) || p.unsoundPools {
			continue
		}
		var stranded []string
		for _, s := range old.Subnets {
			for a, port := range p.claims.PublicIn(s.CIDR) {
				if !p.ports[port] && p.checkPublic(a) != nil {
					stranded = append(stranded, fmt.Sprintf("%s (%s)", port, a))
				}
			}
		}
		if stranded != nil {
			p.fault(model.KindPool, string(pool.Name), "subnets", fmt.Errorf("these subnets and gateways leave no place for the public address of port %s: "+
				"keep a subnet that holds it, or change the port's public-ips", model.Enumerate(stranded)))
		}
	}
}
