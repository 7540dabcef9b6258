// Package rpc is the code generated from the files in api, and the conversions
// between its messages and the model.
package rpc

import (
	"fmt"
	"math"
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
	m := &Port{Name: string(p.Name), SourceCheck: string(p.SourceCheck)}
	if !p.MAC.IsZero() {
		m.Mac = p.MAC.String()
	}
	for _, ip := range p.IPs {
		m.Ips = append(m.Ips, ip.String())
	}
	if b := p.Binding; b != (model.Binding{}) {
		m.Binding = &Binding{Host: string(b.Host), HostId: uint32(b.HostID), Epoch: b.Epoch, Generation: b.Generation}
	}
	return m
}

// Model reads the message, as [Network.Model] does. The addresses keep their order.
func (m *Port) Model() (model.Port, model.Faults) {
	f := fields{object: m.GetName()}
	b := m.GetBinding()
	p := model.Port{
		Name:        required(&f, "", m.GetName(), model.ParsePortName),
		MAC:         optional(&f, "mac", m.GetMac(), model.ParsePortMAC),
		SourceCheck: optional(&f, "source-check", m.GetSourceCheck(), model.ParseSourceCheck),
		Binding: model.Binding{
			Host:       model.HostName(b.GetHost()),
			HostID:     model.HostID(b.GetHostId()),
			Epoch:      b.GetEpoch(),
			Generation: b.GetGeneration(),
		},
	}
	for i, ip := range m.GetIps() {
		p.IPs = append(p.IPs, required(&f, fmt.Sprintf("ips[%d]", i), ip, model.ParseAddr))
	}
	return p, f.faults
}

// FromHost returns a host's message.
func FromHost(h model.Host) *Host {
	return &Host{Name: string(h.Name), Id: uint32(h.ID), Address: addrText(h.Address), Mtu: uint32(h.MTU), Version: h.Version}
}

// Model reads the message, as [Network.Model] does.
func (m *Host) Model() (model.Host, model.Faults) {
	f := fields{object: m.GetName()}
	return model.Host{
		Name:    required(&f, "", m.GetName(), model.ParseHostName),
		ID:      model.HostID(m.GetId()),
		Address: optional(&f, "address", m.GetAddress(), model.ParseAddr),
		MTU:     int(m.GetMtu()),
		Version: m.GetVersion(),
	}, f.faults
}

// FromFabric returns the fabric's message.
func FromFabric(f model.Fabric) *Fabric { return &Fabric{VxlanPort: uint32(f.VXLANPort)} }

// Model reads the message, as [Network.Model] does.
func (m *Fabric) Model() (model.Fabric, model.Faults) {
	port := m.GetVxlanPort()
	if port > math.MaxUint16 {
		return model.Fabric{}, model.Faults{{Field: "vxlan-port", Message: fmt.Sprintf("%d is not a UDP port: use 1 to 65535", port)}}
	}
	return model.Fabric{VXLANPort: uint16(port)}, nil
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
