package conffile

import (
	"fmt"
	"math"
	"path"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/internal/yamlfile"
)

// declare returns the spot of the object that e names, and whether the input
// names it for the first time.
func (in *Input) declare(kind model.Kind, parent string, e yamlfile.Entry) (at spot, first bool) {
	label, err := model.ParseLabel(e.Name)
	if err != nil {
		e.Key.Faultf("%v", err)
		// Under a good name, the server can still judge the rest of the object.
		label = fmt.Sprintf("misnamed-%d-0", len(in.standIns))
		in.standIns = append(in.standIns, label, fmt.Sprintf("%.80q", e.Name))
	}
	at = spot{kind: kind, object: path.Join(parent, label)}
	if _, again := in.places[at]; again {
		return at, false
	}
	in.places[at] = e.Key.Place
	return at, true
}

// describe returns the message of an object. If it is new to the input, that is fresh, which joins all.
func describe[M any](in *Input, at spot, all *[]*M, fresh *M) *M {
	if m, known := in.messages[at].(*M); known {
		return m
	}
	in.messages[at], *all = fresh, append(*all, fresh)
	return fresh
}

// children returns the reader of a mapping of objects by name.
func children(parent spot, read func(parent string, e yamlfile.Entry)) func(yamlfile.Node) {
	return func(n yamlfile.Node) {
		for _, e := range n.Entries() {
			read(parent.object, e)
		}
	}
}

func (in *Input) tenants(n yamlfile.Node) {
	for _, e := range n.Entries() {
		at, _ := in.declare("", "", e)
		m := describe(in, at, &in.Config.Tenants, &rpc.Tenant{Name: at.object})
		e.Value.Fields(yamlfile.Fields{
			"dscp":            setting(in, at.key("dscp"), &m.Dscp, textOf(optional(model.ParseDSCP))),
			"quota":           setting(in, at.key("quota"), &m.Quota, quota),
			"networks":        children(at, in.network),
			"routers":         children(at, in.router),
			"security-groups": children(at, in.group),
		})
	}
}

func (in *Input) network(tenant string, e yamlfile.Entry) {
	at, _ := in.declare("", tenant, e)
	m := describe(in, at, &in.Config.Networks, &rpc.Network{Name: at.object})
	e.Value.Fields(yamlfile.Fields{
		"subnets":         setting(in, at.key("subnets"), &m.Subnets, listOf(subnet)),
		"source-check":    setting(in, at.key("source-check"), &m.SourceCheck, textOf(model.ParseSourceCheck)),
		"mtu":             setting(in, at.key("mtu"), &m.Mtu, numberUpTo(math.MaxUint32)),
		"broadcast-limit": setting(in, at.key("broadcast-limit"), &m.BroadcastLimit, numberUpTo(math.MaxUint32)),
		"bridge":          setting(in, at.key("bridge"), &m.Bridge, textOf(model.ParseBridgeName)),
		"auto-ports":      switchSetting(in, at.key("auto-ports"), &m.AutoPorts),
		"dhcp":            switchSetting(in, at.key("dhcp"), &m.Dhcp),
		"dhcp-relay":      setting(in, at.key("dhcp-relay"), &m.DhcpRelay, addresses),
		"security-groups": setting(in, at.key("security-groups"), &m.SecurityGroups, references),
		"physical":        setting(in, at.key("physical"), &m.Physical, physical),
		"ports":           children(at, in.port),
	})
}

func subnet(v value) *rpc.Subnet {
	m := &rpc.Subnet{}
	if !v.node.IsMapping() {
		m.Cidr = textOf(model.ParseCIDR)(v)
		return m
	}
	hasCIDR := false
	v.node.Fields(yamlfile.Fields{
		"cidr":    func(n yamlfile.Node) { m.Cidr, hasCIDR = textOf(model.ParseCIDR)(v.part(".cidr", n)), true },
		"gateway": into(v, "gateway", &m.Gateway, textOf(optional(model.ParseAddr))),
		"pool":    into(v, "pool", &m.Pool, textOf(optional(model.ParsePool))),
		"dns":     into(v, "dns", &m.Dns, addresses),
	})
	if !hasCIDR {
		v.fault("the subnet has no cidr: add one, as in cidr: 10.0.1.0/24")
	}
	return m
}

func physical(v value) *rpc.Physical {
	m := &rpc.Physical{}
	v.node.Fields(yamlfile.Fields{
		"interface": into(v, "interface", &m.Interface, textOf(model.ParseInterface)),
		"hosts":     into(v, "hosts", &m.Hosts, listOf(textOf(model.ParseHostName))),
	})
	if m.GetInterface() == "" && m.GetHosts() == nil {
		return nil
	}
	return m
}

func (in *Input) port(network string, e yamlfile.Entry) {
	at, first := in.declare("", network, e)
	m := &rpc.Port{Name: at.object}
	if first {
		in.Config.Ports = append(in.Config.Ports, m)
	} else if !e.Duplicate {
		e.Key.Faultf("port %s is also at %s: describe it in one place", at.object, in.places[at])
	}
	field := func(key string, n yamlfile.Node) value { return in.value(at.key(key), n, first) }
	e.Value.Fields(yamlfile.Fields{
		"mac":               func(n yamlfile.Node) { m.Mac = textOf(optional(model.ParsePortMAC))(field("mac", n)) },
		"ips":               func(n yamlfile.Node) { m.Ips = addresses(field("ips", n)) },
		"source-check":      func(n yamlfile.Node) { m.SourceCheck = textOf(model.ParseSourceCheck)(field("source-check", n)) },
		"security-groups":   func(n yamlfile.Node) { m.SecurityGroups = references(field("security-groups", n)) },
		"allowed-addresses": func(n yamlfile.Node) { m.AllowedAddresses = addresses(field("allowed-addresses", n)) },
		"public-ips":        func(n yamlfile.Node) { m.PublicIps = listOf(textOf(model.ParsePublicWish))(field("public-ips", n)) },
		"rate-limit":        func(n yamlfile.Node) { m.RateLimit = rateLimit(field("rate-limit", n)) },
	})
}

func rateLimit(v value) *rpc.RateLimit {
	if !v.node.IsMapping() {
		v.fault("it needs a direction: write it as in {in: 1Gbit, out: 200Mbit}")
		return nil
	}
	m, rate := &rpc.RateLimit{}, textOf(optional(model.ParseRate))
	v.node.Fields(yamlfile.Fields{"in": into(v, "in", &m.In, rate), "out": into(v, "out", &m.Out, rate)})
	if m.GetIn() == "" && m.GetOut() == "" {
		return nil
	}
	return m
}
