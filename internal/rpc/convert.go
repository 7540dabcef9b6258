// Package rpc is the code generated from the files in api, and the conversions
// between its messages and the model.
package rpc

import (
	"cmp"
	"errors"
	"net/netip"
	"strconv"

	"weft/encap"
	"weft/internal/model"
)

// FromTenant returns a tenant's message.
func FromTenant(t model.Tenant) *Tenant {
	m := &Tenant{Name: string(t.Name), Quota: FromQuota(t.Quota)}
	if t.DSCP != 0 {
		m.Dscp = strconv.Itoa(int(t.DSCP))
	}
	return m
}

// Model reads the message, as [Network.Model] does.
func (m *Tenant) Model() (model.Tenant, model.Faults) {
	f := fields{object: m.GetName()}
	t := model.Tenant{
		Name:  required(&f, "", m.GetName(), model.ParseTenantName),
		DSCP:  optional(&f, "dscp", m.GetDscp(), model.ParseDSCP),
		Quota: m.GetQuota().Quota(),
	}
	return t, f.faults
}

// FromNetwork returns a network's message.
func FromNetwork(n model.Network) *Network {
	m := &Network{
		Name:           string(n.Name),
		SourceCheck:    string(n.SourceCheck),
		Mtu:            uint32(n.MTU),
		BroadcastLimit: uint32(n.BroadcastLimit),
		Vni:            uint32(n.VNI),
		Bridge:         string(n.Bridge),
		Subnets:        fromSubnets(n.Subnets),
		DhcpRelay:      model.Texts(n.DHCPRelay),
		SecurityGroups: model.Texts(n.SecurityGroups),
	}
	if n.DeclaredOnly {
		m.AutoPorts = new(false)
	}
	if n.NoDHCP {
		m.Dhcp = new(false)
	}
	if n.Physical.Interface != "" {
		m.Physical = &Physical{Interface: n.Physical.Interface, Hosts: model.Texts(n.Physical.Hosts)}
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
		Subnets:        subnetsOf(&f, m.GetSubnets()),
		NoDHCP:         m != nil && m.Dhcp != nil && !m.GetDhcp(),
		DHCPRelay:      list(&f, "dhcp-relay", m.GetDhcpRelay(), model.ParseAddr),
		SecurityGroups: list(&f, "security-groups", m.GetSecurityGroups(), model.Within[model.GroupName](m.GetName())),
		Physical: model.Physical{
			Interface: optional(&f, "physical.interface", m.GetPhysical().GetInterface(), model.ParseInterface),
			Hosts:     list(&f, "physical.hosts", m.GetPhysical().GetHosts(), model.ParseHostName),
		},
	}
	if len(n.Physical.Hosts) > 0 && m.GetPhysical().GetInterface() == "" {
		f.faults.Add(f.object, "physical", errors.New("it has no interface: name the hosts' device on the segment, such as bond0.30"))
	}
	return n, f.faults
}

func fromSubnets(subnets []model.Subnet) (messages []*Subnet) {
	for _, s := range subnets {
		messages = append(messages, &Subnet{Cidr: s.CIDR.String(), Gateway: addrText(s.Gateway), Pool: s.Pool.String(), Dns: model.Texts(s.DNS)})
	}
	return messages
}

func subnetsOf(f *fields, messages []*Subnet) (subnets []model.Subnet) {
	for i, s := range messages {
		at := model.Item("subnets", i)
		subnets = append(subnets, model.Subnet{
			CIDR:    required(f, at+".cidr", s.GetCidr(), model.ParseCIDR),
			Gateway: optional(f, at+".gateway", s.GetGateway(), model.ParseAddr),
			Pool:    optional(f, at+".pool", s.GetPool(), model.ParsePool),
			DNS:     list(f, at+".dns", s.GetDns(), model.ParseAddr),
		})
	}
	return subnets
}

// FromPort returns a port's message.
func FromPort(p model.Port) *Port {
	m := &Port{
		Name:             string(p.Name),
		SourceCheck:      string(p.SourceCheck),
		Binding:          FromBinding(p.Binding),
		Automatic:        p.Automatic,
		SecurityGroups:   model.Texts(p.SecurityGroups),
		AllowedAddresses: model.Texts(p.AllowedAddresses),
		PublicIps:        model.Texts(p.PublicIPs),
		Numbers:          fromNumbers(p.Numbers),
	}
	if p.RateLimit != (model.RateLimit{}) {
		m.RateLimit = &RateLimit{In: p.RateLimit.In.String(), Out: p.RateLimit.Out.String()}
	}
	if len(p.Multicast) > 0 {
		m.Binding = cmp.Or(m.Binding, &Binding{})
		m.Binding.Multicast = model.Texts(p.Multicast)
	}
	if !p.MAC.IsZero() {
		m.Mac = p.MAC.String()
	}
	for _, ip := range p.IPs {
		m.Ips = append(m.Ips, ip.String())
	}
	return m
}

// Model reads the message, as [Network.Model] does. The addresses keep their
// order. Of the public ones it leaves pools' names to [Port.PublicWishes].
func (m *Port) Model() (model.Port, model.Faults) {
	f := fields{object: m.GetName()}
	p := model.Port{
		Name:             required(&f, "", m.GetName(), model.ParsePortName),
		MAC:              optional(&f, "mac", m.GetMac(), model.ParsePortMAC),
		SourceCheck:      optional(&f, "source-check", m.GetSourceCheck(), model.ParseSourceCheck),
		Binding:          m.GetBinding().Model(),
		Automatic:        m.GetAutomatic(),
		IPs:              list(&f, "ips", m.GetIps(), model.ParseAddr),
		SecurityGroups:   list(&f, "security-groups", m.GetSecurityGroups(), model.Within[model.GroupName](m.GetName())),
		AllowedAddresses: list(&f, "allowed-addresses", m.GetAllowedAddresses(), model.ParseAddr),
		Multicast:        list(&f, "multicast", m.GetBinding().GetMulticast(), model.ParseMulticast),
		Numbers:          numbersOf(&f, m.GetNumbers()),
		RateLimit: model.RateLimit{
			In:  optional(&f, "rate-limit.in", m.GetRateLimit().GetIn(), model.ParseRate),
			Out: optional(&f, "rate-limit.out", m.GetRateLimit().GetOut(), model.ParseRate),
		},
	}
	for _, wish := range list(&f, "public-ips", m.GetPublicIps(), model.ParsePublicWish) {
		if wish.Pool == "" {
			p.PublicIPs = append(p.PublicIPs, wish.Addr)
		}
	}
	return p, f.faults
}

// PublicWishes reads the public addresses of a request, with a zero value for each that is misspelled.
func (m *Port) PublicWishes() []model.PublicWish {
	return list(&fields{}, "", m.GetPublicIps(), model.ParsePublicWish)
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
	m.Neighbours, m.Guarded = fromNeighbours(h.Neighbours[:]), model.Texts(h.Guarded.List())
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
		Guarded: model.PrefixesOf(list(&f, "guarded", m.GetGuarded(), model.ParsePrefix)),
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

func list[T any](f *fields, field string, texts []string, parse func(string) (T, error)) (values []T) {
	for i, text := range texts {
		v, err := parse(text)
		if values = append(values, v); err != nil {
			f.faults.Add(f.object, model.Item(field, i), err)
		}
	}
	return values
}

func addrText(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}
