package rules

import (
	"slices"

	"weft/encap"
	"weft/internal/model"
	"weft/spain"
)

// SPAIN returns the rules of a switch that bridges the VLANs of a plan.
func SPAIN(f model.Fabric, plan *spain.Plan, name string) (Switch, error) {
	s, err := begin(f.Topology, model.ModeSPAIN, name)
	if err != nil {
		return Switch{}, err
	}
	b := &Bridging{NativeVLAN: plan.VLANs[0].ID, EdgeMACs: []encap.MAC{}, Pins: []Pin{}, Deliveries: []Delivery{}}
	s.Bridging = b
	for _, edge := range plan.Edges {
		described, _ := f.Topology.Switch(edge)
		b.EdgeMACs = append(b.EdgeMACs, described.MAC)
		if edge == name {
			b.MAC = &described.MAC
		}
	}

	for _, vlan := range plan.VLANs {
		tree := graphOf(vlan.Links)
		if len(tree[name]) > 0 || b.MAC != nil || vlan.ID == b.NativeVLAN {
			b.VLANs = append(b.VLANs, vlan.ID)
		}
		for _, l := range tree[name] {
			p := s.port(l.A.Port)
			p.VLANs = append(p.VLANs, vlan.ID)
		}
		// An edge routes what it receives, and so never learns where the sender
		// is; and what any switch has learned, it forgets.
		exits := tree.exits(name)
		for i, edge := range plan.Edges {
			if port, ok := exits[edge]; ok {
				b.Pins = append(b.Pins, Pin{VLAN: vlan.ID, MAC: b.EdgeMACs[i], Port: port})
			}
		}
	}
	slices.Sort(b.VLANs)

	for i := range s.Ports {
		p := &s.Ports[i]
		slices.Sort(p.VLANs)
		if p.Host {
			p.VLANs = b.VLANs
		}
		if p.Host && b.MAC != nil {
			b.Deliveries = append(b.Deliveries, Delivery{Prefix: spain.PortPrefix(f.Prefix, p.Name), MAC: spain.HostMAC, Port: p.Name})
		}
	}
	return s, nil
}
