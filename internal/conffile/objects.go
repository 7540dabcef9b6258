package conffile

import (
	"fmt"
	"math"
	"path"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/internal/yamlfile"
)

// declare returns the path of the object that e names, and whether the input
// names it for the first time.
func (in *Input) declare(parent string, e yamlfile.Entry) (name string, first bool) {
	label, err := model.ParseLabel(e.Name)
	if err != nil {
		e.Key.Faultf("%v", err)
		// Under a good name, the server can still judge the rest of the object.
		label = fmt.Sprintf("misnamed-%d-0", len(in.standIns))
		in.standIns = append(in.standIns, label, fmt.Sprintf("%.80q", e.Name))
	}
	name = path.Join(parent, label)
	if _, again := in.places[spot{object: name}]; again {
		return name, false
	}
	in.places[spot{object: name}] = e.Key.Place
	return name, true
}

func (in *Input) tenants(n yamlfile.Node) {
	for _, e := range n.Entries() {
		name, first := in.declare("", e)
		if first {
			in.Config.Tenants = append(in.Config.Tenants, &rpc.Tenant{Name: name})
		}
		e.Value.Fields(yamlfile.Fields{"networks": func(n yamlfile.Node) {
			for _, e := range n.Entries() {
				in.network(name, e)
			}
		}})
	}
}

func (in *Input) network(tenant string, e yamlfile.Entry) {
	name, first := in.declare(tenant, e)
	if first {
		in.networks[name] = &rpc.Network{Name: name}
		in.Config.Networks = append(in.Config.Networks, in.networks[name])
	}
	m := in.networks[name]
	e.Value.Fields(yamlfile.Fields{
		"subnets":         setting(in, spot{name, "subnets"}, &m.Subnets, listOf(subnet)),
		"source-check":    setting(in, spot{name, "source-check"}, &m.SourceCheck, textOf(model.ParseSourceCheck)),
		"mtu":             setting(in, spot{name, "mtu"}, &m.Mtu, numberUpTo(math.MaxUint32)),
		"broadcast-limit": setting(in, spot{name, "broadcast-limit"}, &m.BroadcastLimit, numberUpTo(math.MaxUint32)),
		"bridge":          setting(in, spot{name, "bridge"}, &m.Bridge, textOf(model.ParseBridgeName)),
		"auto-ports": func(n yamlfile.Node) {
			on := m.AutoPorts == nil
			if setting(in, spot{name, "auto-ports"}, &on, onUnlessDenied)(n); !on {
				m.AutoPorts = &on
			}
		},
		"ports": func(n yamlfile.Node) {
			for _, e := range n.Entries() {
				in.port(name, e)
			}
		},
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
		"gateway": func(n yamlfile.Node) { m.Gateway = textOf(optional(model.ParseAddr))(v.part(".gateway", n)) },
		"pool":    func(n yamlfile.Node) { m.Pool = textOf(optional(model.ParsePool))(v.part(".pool", n)) },
	})
	if !hasCIDR {
		v.fault("the subnet has no cidr: add one, as in cidr: 10.0.1.0/24")
	}
	return m
}

func (in *Input) port(network string, e yamlfile.Entry) {
	name, first := in.declare(network, e)
	m := &rpc.Port{Name: name}
	if first {
		in.Config.Ports = append(in.Config.Ports, m)
	} else if !e.Duplicate {
		e.Key.Faultf("port %s is also at %s: describe it in one place", name, in.places[spot{object: name}])
	}
	field := func(key string, n yamlfile.Node) value { return in.value(spot{name, key}, n, first) }
	e.Value.Fields(yamlfile.Fields{
		"mac":          func(n yamlfile.Node) { m.Mac = textOf(optional(model.ParsePortMAC))(field("mac", n)) },
		"ips":          func(n yamlfile.Node) { m.Ips = listOf(textOf(model.ParseAddr))(field("ips", n)) },
		"source-check": func(n yamlfile.Node) { m.SourceCheck = textOf(model.ParseSourceCheck)(field("source-check", n)) },
	})
}
