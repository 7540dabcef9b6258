// Package gatewaytest has the tenants that the gateway's tests share.
package gatewaytest

import (
	"net/netip"

	"weft/encap"
	"weft/internal/model"
)

// MTU is that of every network but acme/db.
const MTU = 1450

// Addrs parses addresses.
func Addrs(texts ...string) (list []netip.Addr) {
	for _, s := range texts {
		list = append(list, netip.MustParseAddr(s))
	}
	return list
}

// MAC returns the MAC of a port by its number.
func MAC(n byte) encap.MAC { return encap.MAC{2, 0, 0, 0, 0, n} }

// View returns a fresh view. acme's router joins web, db and the physical
// segment lan, and has a route through db1. Its twin has web's addresses, and no router.
func View() *model.View {
	subnets := func(texts ...string) (list []model.Subnet) {
		for _, s := range texts {
			list = append(list, model.Subnet{CIDR: netip.MustParsePrefix(s)})
		}
		return list
	}
	v := &model.View{
		Hosts:    map[model.HostName]model.Host{"h1": {Name: "h1", Address: netip.MustParseAddr("198.51.100.7")}},
		Networks: map[model.NetworkName]model.Network{},
		Ports:    map[model.PortName]model.Port{},
		Routers: map[model.RouterName]model.Router{"acme/main": {
			Name: "acme/main", Networks: []model.NetworkName{"acme/web", "acme/db", "acme/lan"},
			Routes: []model.StaticRoute{{To: netip.MustParsePrefix("172.20.0.0/16"), Via: netip.MustParseAddr("10.0.2.10")}},
		}},
	}
	for _, n := range []model.Network{
		{Name: "acme/web", VNI: 1, MTU: MTU, Subnets: subnets("10.0.1.0/24", "10.0.9.0/24", "fd00:1::/64")},
		{Name: "acme/db", VNI: 2, MTU: 1300, Subnets: subnets("10.0.2.0/24", "fd00:2::/64")},
		{Name: "acme/lan", VNI: 3, MTU: MTU, Subnets: subnets("10.0.3.0/24"), Physical: model.Physical{Interface: "eth9"}},
		{Name: "twin/web", VNI: 4, MTU: MTU, Subnets: subnets("10.0.1.0/24")},
	} {
		v.Networks[n.Name] = n
	}
	running := model.Binding{Host: "h1", HostID: 1}
	for _, p := range []model.Port{
		{Name: "acme/web/web1", MAC: MAC(1), IPs: Addrs("10.0.1.10", "10.0.9.10", "fd00:1::10"), Binding: running},
		{Name: "acme/web/web2", MAC: MAC(2), IPs: Addrs("10.0.1.11")},
		{Name: "acme/db/db1", MAC: MAC(3), IPs: Addrs("10.0.2.10", "fd00:2::10"), Binding: running, AllowedAddresses: Addrs("10.0.2.100", "fd00:2::100")},
		{Name: "twin/web/shop", MAC: MAC(4), IPs: Addrs("10.0.1.10"), Binding: running},
	} {
		v.Ports[p.Name] = p
	}
	return v
}

// Change edits an entry of a view.
func Change[K ~string, V any](m map[K]V, name K, edit func(*V)) {
	v := m[name]
	edit(&v)
	m[name] = v
}
