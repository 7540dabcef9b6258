// Package rpc is the code generated from the files in api, and the conversions
// between its messages and the model.
package rpc

import (
	"fmt"
	"net/netip"

	"weft/encap"
	"weft/internal/model"
)

// FromNetwork returns a network's message.
func FromNetwork(n model.Network) *Network {
	m := &Network{
		Name:           string(n.Name),
		SourceCheck:    string(n.SourceCheck),
		Mtu:            uint32(n.MTU),
		BroadcastLimit: uint32(n.BroadcastLimit),
		Vni:            uint32(n.VNI),
		Bridge:         string(n.Bridge),
	}
	if n.DeclaredOnly {
		m.AutoPorts = new(false)
	}
	for _, s := range n.Subnets {
		m.Subnets = append(m.Subnets, &Subnet{Cidr: s.CIDR.String(), Gateway: addrText(s.Gateway), Pool: s.Pool.String()})
	}
	return m
}

// Model reads the message, and reports each field that is misspelled. It keeps
// a zero value in that field's place, and does not compare the fields.
func (m *Network) Model() (model.Network, model.Faults) {
	f := fields{object: m.GetName()}
	n := model.Network{
		Name:           required(&f, "", m.GetName(), model.ParseNetworkName),
		VNI:            encap.VNI(m.GetVni()),
		MTU:            int(m.GetMtu()),
		SourceCheck:    optional(&f, "source-check", m.GetSourceCheck(), model.ParseSourceCheck),
		BroadcastLimit: int(m.GetBroadcastLimit()),
		Bridge:         optional(&f, "bridge", m.GetBridge(), model.ParseBridgeName),
		DeclaredOnly:   m != nil && m.AutoPorts != nil && !m.GetAutoPorts(),
	}
	for i, s := range m.GetSubnets() {
		at := fmt.Sprintf("subnets[%d].", i)
		n.Subnets = append(n.Subnets, model.Subnet{
			CIDR:    required(&f, at+"cidr", s.GetCidr(), model.ParseCIDR),
			Gateway: optional(&f, at+"gateway", s.GetGateway(), model.ParseAddr),
			Pool:    optional(&f, at+"pool", s.GetPool(), model.ParsePool),
		})
	}
	return n, f.faults
}

// FromPort returns a port's message.
func FromPort(p model.Port) *Port {
	m := &Port{Name: string(p.Name), SourceCheck: string(p.SourceCheck), Binding: FromBinding(p.Binding), Automatic: p.Automatic}
	if !p.MAC.IsZero() {
		m.Mac = p.MAC.String()
	}
	for _, ip := range p.IPs {
		m.Ips = append(m.Ips, ip.String())
	}
	return m
}

// Model reads the message, as [Network.Model] does. The addresses keep their order.
func (m *Port) Model() (model.Port, model.Faults) {
	f := fields{object: m.GetName()}
	p := model.Port{
		Name:        required(&f, "", m.GetName(), model.ParsePortName),
		MAC:         optional(&f, "mac", m.GetMac(), model.ParsePortMAC),
		SourceCheck: optional(&f, "source-check", m.GetSourceCheck(), model.ParseSourceCheck),
		Binding:     m.GetBinding().Model(),
		Automatic:   m.GetAutomatic(),
	}
	for i, ip := range m.GetIps() {
		p.IPs = append(p.IPs, required(&f, fmt.Sprintf("ips[%d]", i), ip, model.ParseAddr))
	}
	return p, f.faults
}

// FromBinding returns a binding's message; nil for the zero Binding.
func FromBinding(b model.Binding) *Binding {
	if b == (model.Binding{}) {
		return nil
	}
	return &Binding{Host: string(b.Host), HostId: uint32(b.HostID), Epoch: b.Epoch, Generation: b.Generation, IdleSince: b.IdleSince}
}

// Model reads the message.
func (m *Binding) Model() model.Binding {
	return model.Binding{
		Host: model.HostName(m.GetHost()), HostID: model.HostID(m.GetHostId()),
		Epoch: m.GetEpoch(), Generation: m.GetGeneration(), IdleSince: m.GetIdleSince(),
	}
}

// FromHost returns a host's message.
func FromHost(h model.Host) *Host {
	m := &Host{Name: string(h.Name), Id: uint32(h.ID), Address: addrText(h.Address), SecondAddress: addrText(h.Second), Mtu: uint32(h.MTU), Version: h.Version}
	m.Neighbours = fromNeighbours(h.Neighbours[:])
	if h.Key != [len(h.Key)]byte{} {
		m.Key = h.Key[:]
	}
	return m
}

// Model reads the message, as [Network.Model] does.
func (m *Host) Model() (model.Host, model.Faults) {
	f := fields{object: m.GetName()}
	h := model.Host{
		Name:    required(&f, "", m.GetName(), model.ParseHostName),
		ID:      model.HostID(m.GetId()),
		Address: optional(&f, "address", m.GetAddress(), model.ParseAddr),
		Second:  optional(&f, "second_address", m.GetSecondAddress(), model.ParseAddr),
		MTU:     int(m.GetMtu()),
		Version: m.GetVersion(),
	}
	h.Neighbours = neighboursOf(&f, m.GetNeighbours())
	copy(h.Key[:], m.GetKey())
	return h, f.faults
}

// fields collects the faults of one object.
type fields struct {
	object string
	faults model.Faults
}

func required[T any](f *fields, field, text string, parse func(string) (T, error)) T {
	v, err := parse(text)
	f.faults.Add(f.object, field, err)
	return v
}

func optional[T any](f *fields, field, text string, parse func(string) (T, error)) (v T) {
	if text != "" {
		v = required(f, field, text, parse)
	}
	return v
}

func addrText(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}
