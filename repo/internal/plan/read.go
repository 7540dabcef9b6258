package plan

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
)

var errDuplicate = errors.New("is defined twice: remove one, or rename it")

// admit records an object's own faults, and reports whether its name is good and new to the request.
func admit[Name ~string](p *planner, named map[Name]bool, kind model.Kind, name Name, written string, faults model.Faults) bool {
	if name == "" {
		for i := range faults {
			faults[i].Object = written
		}
		p.rejectName(written, faults)
		return false
	}
	p.faults = append(p.faults, faults...)
	if named[name] {
		p.fault(kind, string(name), "", errDuplicate)
		return false
	}
	named[name] = true
	return true
}

func (p *planner) readTenants(messages []*rpc.Tenant) {
	for _, m := range messages {
		if t, faults := m.Model(); admit(p, p.tenants, "", t.Name, m.GetName(), faults) {
			if old, _ := p.old.Tenant(t.Name); m.GetQuota() == nil {
				t.Quota = old.Quota
			}
			p.wantTenants = append(p.wantTenants, t)
		}
	}
}

func (p *planner) checkTenant(name model.TenantName) error {
	if p.tenants[name] || p.old.HasTenant(name) {
		return nil
	}
	return fmt.Errorf("its tenant %q does not exist: create that first", name)
}

func (p *planner) readNetworks(messages []*rpc.Network) {
	for _, m := range messages {
		n, faults := m.Model()
		if n.Name == "" {
			n.Name = model.NetworkName(m.GetName())
			p.rejectName(m.GetName(), append(faults, n.Check()...))
			continue
		}
		if _, seen := p.networks[n.Name]; seen {
			p.faults.Add(string(n.Name), "", errDuplicate)
			p.faults = append(p.faults, slices.Concat(faults, n.Check())...)
			continue
		}
		faults.Add(string(n.Name), "", p.checkTenant(n.Name.Tenant()))
		faults = append(faults, p.settle(&n)...)
		faults = append(faults, n.Check()...)
		if len(faults) > 0 {
			p.unsound[string(n.Name)] = true
			p.faults = append(p.faults, faults...)
			hideMisspelledGateways(n, m)
		}
		p.networks[n.Name] = n
		p.wantNetworks = append(p.wantNetworks, n)
	}
}

// settle gives a network what stays with it for life: its VNI and its MTU.
func (p *planner) settle(n *model.Network) (faults model.Faults) {
	if old, exists := p.old.Network(n.Name); exists {
		if n.MTU != 0 && n.MTU != old.MTU {
			faults.Add(string(n.Name), "mtu", fmt.Errorf("cannot become %d: it was fixed at %d when the network was made; keep that, or make a new network", n.MTU, old.MTU))
		}
		n.VNI, n.MTU = old.VNI, old.MTU
		return faults
	}
	if p.lastVNI++; p.lastVNI > encap.MaxVNI {
		faults.Add(string(n.Name), "", fmt.Errorf("the cluster has used all %d VNIs", encap.MaxVNI))
	}
	n.VNI, n.MTU = p.lastVNI, cmp.Or(n.MTU, p.defaultMTU())
	return faults
}

// hideMisspelledGateways keeps the default gateway from standing in for one that
// could not be read, and clashing with a port. No port may have the subnet's
// own address in any case.
func hideMisspelledGateways(n model.Network, m *rpc.Network) {
	for i, s := range n.Subnets {
		if !s.Gateway.IsValid() && m.GetSubnets()[i].GetGateway() != "" {
			n.Subnets[i].Gateway = s.CIDR.Addr()
		}
	}
}

func (p *planner) readPorts(messages []*rpc.Port) {
	for _, m := range messages {
		p.progress.step()
		port, faults := m.Model()
		port.Automatic, port.Multicast, port.Numbers = p.automatic, nil, nil
		if port.Name == "" {
			port.Name = model.PortName(m.GetName())
			p.rejectName(m.GetName(), append(faults, port.Check()...))
			continue
		}
		if faults = append(faults, port.Check()...); len(faults) > 0 {
			p.unsound[string(port.Name)] = true
			p.faults = append(p.faults, faults...)
		}
		if p.ports[port.Name] {
			p.faults.Add(string(port.Name), "", errDuplicate)
			continue
		}
		p.ports[port.Name] = true

		network := port.Name.Network()
		_, named := p.networks[network]
		switch _, exists := p.network(network); {
		case !exists:
			p.faults.Add(string(port.Name), "", fmt.Errorf("its network %q does not exist: create that first", network))
		case !named && p.prunes(network.Tenant()):
			p.faults.Add(string(port.Name), "", fmt.Errorf("its network %q would be pruned: name that too, or leave the port out", network))
		default:
			p.wantPorts = append(p.wantPorts, port)
			if wishes := m.PublicWishes(); wishes != nil {
				p.wishes[port.Name] = wishes
			}
		}
	}
}

// rejectName records the faults of an object whose name cannot be read, which
// is the first of them. That one goes unsaid if it is its parent's.
func (p *planner) rejectName(name string, faults model.Faults) {
	p.misspelled[name] = true
	if i := strings.LastIndexByte(name, '/'); i >= 0 && p.misspelled[name[:i]] {
		faults = faults[1:]
	}
	p.faults = append(p.faults, faults...)
}
