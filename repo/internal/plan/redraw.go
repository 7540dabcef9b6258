package plan

import (
	"net/netip"
	"slices"

	"weft/encap"
	"weft/internal/model"
	"weft/repo/internal/state"
)

// renumber moves the plan's new VNIs past those that others have given out
// meanwhile, in the batch that takes them all. It reports whether there are enough.
func (r *Run) renumber(current *state.State) bool {
	p := r.plan.planner
	switch {
	case r.after.LastVNI == r.before.LastVNI:
		return true
	case p == nil:
		return current.LastVNI == r.before.LastVNI
	case current.LastVNI == p.vnisAfter:
		return true
	}
	first, count := p.vnisAfter+1, p.lastVNI-p.vnisAfter
	if current.LastVNI+count > encap.MaxVNI {
		return false
	}
	p.vnisAfter, p.lastVNI = current.LastVNI, current.LastVNI+count
	for i := r.start; i < len(r.plan.Edits); i++ {
		switch e := r.plan.Edits[i]; e.Kind {
		case state.KindLastVNI:
			r.replace(i, state.PutLastVNI(p.lastVNI))
		case state.KindNetwork:
			if n := p.networks[model.NetworkName(e.Name)]; n.VNI >= first {
				n.VNI = p.vnisAfter + 1 + n.VNI - first
				p.networks[n.Name] = n
				r.replace(i, state.PutNetwork(n))
			}
		}
	}
	return true
}

// readdress sees that the batch's ports get no address that another has, or has reserved.
func (r *Run) readdress(current *state.State, reserved *state.Claims) error {
	others, last := current.Claims(), map[model.PortName]int{}
	for i := r.start; i < r.end; i++ {
		if e := r.plan.Edits[i]; e.Kind == state.KindPort {
			last[model.PortName(e.Name)] = i
			if old, exists := current.Port(model.PortName(e.Name)); exists {
				others.Release(old)
			}
		}
	}
	for i := r.start; i < r.end; i++ {
		name := model.PortName(r.plan.Edits[i].Name)
		if e := r.plan.Edits[i]; e.Kind != state.KindPort || e.Delete || last[name] != i {
			continue
		}
		for {
			port, _ := r.after.Port(name)
			lost, addr, taken := clash(port, others)
			err := ErrStale
			if !taken && reserved != nil {
				lost, addr, taken = clash(port, reserved)
				err = ErrReserved
			}
			if !taken {
				break
			}
			p := r.plan.planner
			if p == nil {
				return err
			}
			p.avoid = []*state.Claims{r.claims, current.Claims()}
			if reserved != nil {
				p.avoid, err = append(p.avoid, reserved), ErrReserved
			}
			if port, redrawn := p.redraw(name, lost, addr); redrawn {
				r.redrawn = true
				r.replace(i, state.PutPort(port))
			} else {
				return err
			}
		}
	}
	return nil
}

// clash returns the first of a port's addresses that is another's. For a MAC, addr is zero.
func clash(port model.Port, claims *state.Claims) (_ state.Claim, addr netip.Addr, found bool) {
	network := port.Name.Network()
	owned := func(c state.Claim) bool {
		owner, taken := claims.Owner(c)
		return taken && owner != port.Name
	}
	c := state.MACClaim(network, port.MAC)
	if owned(c) {
		return c, addr, true
	}
	for _, a := range port.IPs {
		c = state.IPClaim(network, a)
		if sharer, shared := claims.Sharer(c); shared && sharer != port.Name || owned(c) {
			return c, a, true
		}
	}
	for _, a := range port.AllowedAddresses {
		if c = state.IPClaim(network, a); owned(c) {
			return c, a, true
		}
	}
	for _, a := range port.PublicIPs {
		if c = state.IPClaim(state.Public, a); owned(c) {
			return c, a, true
		}
	}
	return c, addr, false
}

// redraw gives a port another address in place of one that it has lost, if that
// was the planner's choice, and there is another.
func (p *planner) redraw(name model.PortName, lost state.Claim, addr netip.Addr) (model.Port, bool) {
	i, drawn := p.drawn[lost]
	if !drawn || p.wantPorts[i].Name != name {
		return model.Port{}, false
	}
	port := &p.wantPorts[i]
	var addrs []netip.Addr
	var fresh netip.Addr
	var err error
	if lost == state.IPClaim(state.Public, addr) {
		pool := p.wantPools[slices.IndexFunc(p.wantPools, func(pool model.PublicPool) bool { return pool.Contains(addr) })]
		addrs = port.PublicIPs
		fresh, err = p.newPublic(slot{family: familyOf(addr), pool: pool}, i)
	} else {
		n, _ := p.network(name.Network())
		addrs = port.IPs
		fresh, err = p.newIP(n, familyOf(addr), i)
	}
	if err != nil {
		return model.Port{}, false
	}
	addrs[slices.Index(addrs, addr)] = fresh
	return *port, true
}
