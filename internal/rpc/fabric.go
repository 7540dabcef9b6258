package rpc

import (
	"fmt"
	"math"
	"net/netip"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
)

// FromFabric returns the fabric's message.
func FromFabric(f model.Fabric) *Fabric {
	m := &Fabric{
		VxlanPort:      uint32(f.VXLANPort),
		Mode:           string(f.Mode),
		Paths:          uint32(f.Paths),
		AnycastSources: prefixText(f.AnycastSources),
		Vlans:          f.VLANs.String(),
		Prefix:         prefixText(f.Prefix),
		Labels:         string(f.Labels),
		Discover:       f.Discover,
		Underlay:       model.Texts(f.Underlay),
	}
	if f.Plan != "" {
		m.Plan = []byte(f.Plan)
	}
	for _, a := range f.Anycast {
		m.Anycast = append(m.Anycast, a.String())
	}
	for _, s := range f.Topology.Switches {
		sw := &Switch{Name: s.Name, Mac: macText(s.MAC), HostPorts: s.HostPorts}
		if s.Role != fabric.RoleAuto {
			sw.Edge = new(s.Role == fabric.RoleEdge)
		}
		m.Switches = append(m.Switches, sw)
	}
	for _, l := range f.Topology.Links {
		m.Links = append(m.Links, &Link{A: l.A.String(), B: l.B.String()})
	}
	return m
}

// Model reads the message, as [Network.Model] does.
func (m *Fabric) Model() (model.Fabric, model.Faults) {
	var f fields
	out := model.Fabric{
		Mode:           optional(&f, "mode", m.GetMode(), model.ParseMode),
		Paths:          int(m.GetPaths()),
		AnycastSources: optional(&f, "anycast-sources", m.GetAnycastSources(), model.ParseCIDR),
		VLANs:          optional(&f, "vlans", m.GetVlans(), model.ParseVLANRange),
		Prefix:         optional(&f, "prefix", m.GetPrefix(), model.ParseCIDR),
		Labels:         optional(&f, "labels", m.GetLabels(), model.ParseLabels),
		Discover:       m.GetDiscover(),
		Plan:           string(m.GetPlan()),
		Underlay:       list(&f, "underlay", m.GetUnderlay(), model.ParsePrefix),
	}
	if port := m.GetVxlanPort(); port > math.MaxUint16 {
		f.faults.Add("", "vxlan-port", fmt.Errorf("%d is not a UDP port: use 1 to 65535", port))
	} else {
		out.VXLANPort = uint16(port)
	}
	for i, a := range m.GetAnycast() {
		out.Anycast = append(out.Anycast, required(&f, fmt.Sprintf("anycast[%d]", i), a, model.ParseAddr))
	}
	for i, s := range m.GetSwitches() {
		sw := fabric.Switch{
			Name:      s.GetName(),
			MAC:       optional(&f, fmt.Sprintf("switches[%d].mac", i), s.GetMac(), encap.ParseMAC),
			HostPorts: s.GetHostPorts(),
		}
		if s.GetEdge() {
			sw.Role = fabric.RoleEdge
		} else if s != nil && s.Edge != nil {
			sw.Role = fabric.RoleTransit
		}
		out.Topology.Switches = append(out.Topology.Switches, sw)
	}
	for _, l := range m.GetLinks() {
		out.Topology.Links = append(out.Topology.Links, fabric.Link{A: fabric.ParseEnd(l.GetA()), B: fabric.ParseEnd(l.GetB())})
	}
	return out, f.faults
}

// fromNeighbours returns a message for each uplink, up to the last that has a neighbour.
func fromNeighbours(neighbours []model.Neighbour) (messages []*Neighbour) {
	for len(neighbours) > 0 && neighbours[len(neighbours)-1] == (model.Neighbour{}) {
		neighbours = neighbours[:len(neighbours)-1]
	}
	for _, n := range neighbours {
		n = n.Clean()
		messages = append(messages, &Neighbour{Chassis: macText(n.Chassis), System: n.System, Port: n.Port})
	}
	return messages
}

func neighboursOf(f *fields, messages []*Neighbour) (neighbours [model.MaxUplinks]model.Neighbour) {
	for i, m := range messages[:min(len(messages), len(neighbours))] {
		chassis := optional(f, fmt.Sprintf("neighbours[%d].chassis", i), m.GetChassis(), encap.ParseMAC)
		neighbours[i] = model.Neighbour{Chassis: chassis, System: m.GetSystem(), Port: m.GetPort()}.Clean()
	}
	return neighbours
}

func prefixText(p netip.Prefix) string {
	if !p.IsValid() {
		return ""
	}
	return p.String()
}

func macText(m encap.MAC) string {
	if m.IsZero() {
		return ""
	}
	return m.String()
}
