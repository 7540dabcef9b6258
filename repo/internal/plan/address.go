package plan

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"weft/encap"
	"weft/internal/model"
	"weft/repo/internal/state"
)

// A family is IPv4 or IPv6, by the length of its addresses.
type family int

var families = []family{32, 128}

func familyOf(a netip.Addr) family { return family(a.BitLen()) }

func (f family) String() string {
	if f == families[0] {
		return "IPv4"
	}
	return "IPv6"
}

func (f family) has(a netip.Addr) bool { return familyOf(a) == f }

func (f family) hasSubnet(s model.Subnet) bool { return f.has(s.CIDR.Addr()) }

// A cursor names a subnet, below some address of which none is free.
type cursor struct {
	network model.NetworkName
	subnet  netip.Prefix
}

// assignAddresses settles every port's MAC and IPs, in three rounds, so that
// the order of a request does not matter: ports keep what they have, take what
// they ask for, and only then are given what they lack.
func (p *planner) assignAddresses() {
	asked := slices.Clone(p.wantPorts)
	for i, port := range asked {
		p.wantPorts[i] = p.keep(port)
	}
	for _, port := range asked {
		p.progress.step()
		p.take(port)
	}
	for _, port := range asked {
		p.share(port)
	}
	p.addBystanders()
	p.checkKept(asked)
	for i := range p.wantPorts {
		p.progress.step()
		p.allocate(i)
	}
}

// keep adds to a port the addresses that it has and that the request does not
// replace, and frees its others. To list addresses of one family only is also
// the way to give up the other, when that leaves the network.
func (p *planner) keep(asked model.Port) model.Port {
	old, exists := p.old.Port(asked.Name)
	if !exists {
		return asked
	}
	n, _ := p.network(asked.Name.Network())
	port := asked
	port.MAC = cmp.Or(asked.MAC, old.MAC)
	port.IPs = slices.Clone(asked.IPs)
	for _, a := range old.IPs {
		f := familyOf(a)
		if len(asked.IPs) == 0 || !slices.ContainsFunc(asked.IPs, f.has) && slices.ContainsFunc(n.Subnets, f.hasSubnet) {
			port.IPs = append(port.IPs, a)
		}
	}

	dropped := model.Port{Name: old.Name, IPs: without(old.IPs, func(a netip.Addr) bool { return slices.Contains(port.IPs, a) })}
	dropped.AllowedAddresses = old.AllowedAddresses
	if port.MAC != old.MAC {
		dropped.MAC = old.MAC
	}
	p.claims.Release(dropped)
	return port
}

func without(addrs []netip.Addr, drop func(netip.Addr) bool) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(addrs), drop)
}

// take claims the addresses that the request gives a port.
func (p *planner) take(port model.Port) {
	n, _ := p.network(port.Name.Network())
	if !port.MAC.IsZero() {
		p.faults.Add(string(port.Name), "mac", p.claim(state.MACClaim(n.Name, port.MAC), port.MAC, port.Name))
	}
	for i, a := range port.IPs[:min(len(port.IPs), model.MaxPortIPs)] {
		if !a.IsValid() {
			continue
		}
		err := n.CheckAddr(a)
		if sharer, shared := p.claims.Sharer(state.IPClaim(n.Name, a)); err == nil && shared {
			err = fmt.Errorf("%s is an allowed address of port %s: use another, or list it under allowed-addresses here too", a, sharer)
		}
		if err == nil {
			err = p.claim(state.IPClaim(n.Name, a), a, port.Name)
		}
		if err != nil {
			p.faults.Add(string(port.Name), model.IPField(i), err)
		}
	}
}

// share sets a port's allowed addresses aside, once all ports have taken their own.
func (p *planner) share(port model.Port) {
	n, _ := p.network(port.Name.Network())
	for i, a := range port.AllowedAddresses[:min(len(port.AllowedAddresses), model.MaxAllowed)] {
		if !a.IsValid() {
			continue
		}
		c, err := state.IPClaim(n.Name, a), n.CheckAddr(a)
		if owner, taken := p.claims.Owner(c); err == nil && taken {
			err = fmt.Errorf("%s is one of the ips of port %s: share an address that is no port's own", a, owner)
		}
		p.faults.Add(string(port.Name), model.Item("allowed-addresses", i), err)
		p.claims.Share(c, port.Name)
	}
}

func (p *planner) claim(c state.Claim, addr fmt.Stringer, port model.PortName) error {
	if owner, taken := p.claims.Owner(c); taken && owner != port {
		return fmt.Errorf("%s belongs to port %s: use another, or leave it out to have one allocated", addr, owner)
	}
	p.claims.Take(c, port)
	return nil
}

// addBystanders adds the ports that stay in the request's networks without
// being named. It does so even if a network stays the same, since an apply may
// have been interrupted between adding a subnet and giving its addresses out.
func (p *planner) addBystanders() {
	gone := make(map[model.PortName]bool, len(p.gonePorts))
	for _, name := range p.gonePorts {
		gone[name] = true
	}
	for _, n := range p.wantNetworks {
		for port := range p.old.Ports(string(n.Name)) {
			if !p.ports[port.Name] && !gone[port.Name] {
				p.wantPorts = append(p.wantPorts, port)
			}
		}
	}
}

// checkKept refuses to change subnets from under the addresses that ports keep.
func (p *planner) checkKept(asked []model.Port) {
	stranded := map[model.NetworkName][]string{}
	for i, port := range p.wantPorts {
		n, named := p.networks[port.Name.Network()]
		kept := port.IPs
		if i < len(asked) {
			kept = kept[len(asked[i].IPs):]
		} else {
			kept = slices.Concat(kept, port.AllowedAddresses)
		}
		if !named || slices.Contains(port.IPs, netip.Addr{}) {
			continue // a misspelled address may be meant to replace the kept ones
		}
		for _, a := range kept {
			if n.CheckAddr(a) != nil {
				stranded[n.Name] = append(stranded[n.Name], fmt.Sprintf("%s (%s)", port.Name, a))
			}
		}
	}
	for _, n := range p.wantNetworks {
		if ports := stranded[n.Name]; ports != nil {
			p.faults.Add(string(n.Name), "subnets", fmt.Errorf("these subnets and gateways leave no place for the address of port %s: "+
				"keep a subnet that holds it, list other ips for the port in the same apply, or delete the port", model.Enumerate(ports)))
		}
	}
}

// allocate gives the i-th port a MAC if it has none, and an address of each family that it lacks.
func (p *planner) allocate(i int) {
	port := &p.wantPorts[i]
	n, _ := p.network(port.Name.Network())
	if p.unsound[string(n.Name)] || p.unsound[string(port.Name)] {
		return
	}
	if port.MAC.IsZero() {
		port.MAC = p.newMAC(port.Name)
		if p.dryRun {
			p.randomMACs[port.Name] = true
		}
	}
	var ips []netip.Addr
	for _, f := range families {
		own := without(port.IPs, func(a netip.Addr) bool { return !f.has(a) })
		if len(own) == 0 && slices.ContainsFunc(n.Subnets, f.hasSubnet) {
			a, err := p.newIP(n, f, i)
			if err != nil {
				p.faults.Add(string(port.Name), "ips", err)
				return
			}
			own = append(own, a)
		}
		ips = append(ips, own...)
	}
	port.IPs = ips
	if len(ips) > model.MaxPortIPs {
		p.faults = append(p.faults, port.Check()...)
	}
}

// newMAC claims a random MAC that is unicast and local. The first byte is fixed
// because libvirt refuses some, such as fe.
func (p *planner) newMAC(port model.PortName) (mac encap.MAC) {
	for {
		rand.Read(mac[:])
		mac[0] = 0x02
		c := state.MACClaim(port.Network(), mac)
		if _, taken := p.claims.Owner(c); !taken && mac != model.GatewayMAC {
			p.claims.Take(c, port)
			return mac
		}
	}
}

// newIP claims the lowest free address of the first subnet that has one.
func (p *planner) newIP(n model.Network, f family, port int) (netip.Addr, error) {
	var full []string
	for _, s := range n.Subnets {
		if !f.hasSubnet(s) {
			continue
		}
		if a, ok := p.takeLowest(cursor{n.Name, s.CIDR}, s.Allocatable(), port, func(a netip.Addr) bool { return a == s.GatewayAddr() }); ok {
			return a, nil
		}
		full = append(full, cmp.Or(s.Pool.String(), s.CIDR.String()))
	}
	return netip.Addr{}, fmt.Errorf("no address is free in %s: widen the pool or the subnet of %s, add a subnet, or delete a port", strings.Join(full, " or "), n.Name)
}

// takeLowest claims the lowest address of a subnet's range that is free and not
// reserved, for the port at a place in wantPorts.
func (p *planner) takeLowest(at cursor, pool model.Pool, port int, reserved func(netip.Addr) bool) (netip.Addr, bool) {
	a := p.nextFree(at.network, cmp.Or(p.cursors[at], pool.First))
	for !pool.Last.Less(a) && reserved(a) {
		a = p.nextFree(at.network, a.Next())
	}
	if p.cursors[at] = a; pool.Last.Less(a) {
		return netip.Addr{}, false
	}
	p.cursors[at] = a.Next()
	c := state.IPClaim(at.network, a)
	p.claims.Take(c, p.wantPorts[port].Name)
	p.drawn[c] = port
	return a, true
}

func (p *planner) nextFree(n model.NetworkName, from netip.Addr) netip.Addr {
	for {
		from = p.claims.NextFree(n, from)
		a := from
		for _, claims := range p.avoid {
			a = claims.NextFree(n, a)
		}
		if a == from {
			return a
		}
		from = a
	}
}
