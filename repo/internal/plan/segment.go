package plan

import (
	"fmt"

	"weft/internal/model"
)

// checkSegments sees that no device of a host will join two networks.
func (p *planner) checkSegments() {
	devices := map[model.HostName]map[string]model.NetworkName{}
	for _, n := range p.wantNetworks {
		name, device := string(n.Name), n.Physical.Interface
		if device == "" || len(n.Physical.Hosts) > model.MaxPhysicalHosts {
			continue
		}
		for i, host := range n.Physical.Hosts {
			if host == "" {
				continue
			}
			if devices[host] == nil {
				devices[host] = p.keptSegments(host)
			}
			switch owner, taken := devices[host][device]; {
			case owner == n.Name:
			case taken:
				p.faults.Add(name, model.Item("physical.hosts", i), fmt.Errorf("%s of host %s serves network %s: use another device, such as a VLAN of its own", device, host, owner))
			case len(devices[host]) >= model.MaxHostSegments:
				p.faults.Add(name, model.Item("physical.hosts", i), fmt.Errorf("host %s joins %d networks to segments, the most that it can: use another host", host, model.MaxHostSegments))
			default:
				devices[host][device] = n.Name
			}
		}
	}
}

// keptSegments returns the networks, by device, that a host joins and the request leaves as they are.
func (p *planner) keptSegments(host model.HostName) map[string]model.NetworkName {
	kept := map[string]model.NetworkName{}
	for n := range p.old.JoinedAt(host) {
		if _, named := p.networks[n.Name]; !named && !p.prunes(n.Name.Tenant()) {
			kept[n.Physical.Interface] = n.Name
		}
	}
	return kept
}
