// Package gateway tells what each network's gateway knows: its addresses, its
// router's routes, who has an address, and what it advertises. No I/O.
package gateway

import (
	"net/netip"
	"slices"
	"strings"
	"sync"

	"weft/internal/model"
)

// LinkLocal is the link-local address of every gateway.
var LinkLocal = model.LinkLocal(model.GatewayMAC)

// A Network is one that this host follows, as its gateway sees it. It never changes.
type Network struct {
	model.Network // with no more MTU than the host carries
	View          *model.View
	Router        model.Router
	// Served says whether weft answers at the gateway addresses.
	Served bool

	connected []Subnet
	index     func() *index
	underlay  func() []netip.Prefix
}

// A Subnet is one of a router's.
type Subnet struct {
	model.Subnet
	Network *Network
}

// Networks returns those of a view. What takes a walk over the ports is left until it is needed.
func Networks(v *model.View, maxMTU int) map[model.NetworkName]*Network {
	networks := make(map[model.NetworkName]*Network, len(v.Networks))
	routers, indexed := v.RoutersByNetwork(), sync.OnceValue(func() *index { return newIndex(v) })
	underlay := sync.OnceValue(func() []netip.Prefix { return underlayOf(v) })
	for name, n := range v.Networks {
		n.MTU = min(n.MTU, maxMTU)
		networks[name] = &Network{Network: n, View: v, Router: routers[name], Served: n.HasGateway(routers[name]), index: indexed, underlay: underlay}
	}
	for _, n := range networks {
		if n.connected != nil {
			continue
		}
		var members []*Network
		var connected []Subnet
		for _, name := range n.Router.Networks {
			if member := networks[name]; member != nil {
				members = append(members, member)
				for _, s := range member.Subnets {
					connected = append(connected, Subnet{s, member})
				}
			}
		}
		for _, member := range members {
			member.connected = connected
		}
	}
	return networks
}

// Connected returns the subnets of the network's router, its own among them.
func (n *Network) Connected() []Subnet { return n.connected }

// SubnetOf returns the router's subnet that holds an address.
func (n *Network) SubnetOf(a netip.Addr) (Subnet, bool) {
	if i := slices.IndexFunc(n.connected, func(s Subnet) bool { return s.CIDR.Contains(a) }); i >= 0 {
		return n.connected[i], true
	}
	return Subnet{}, false
}

// Home returns the network's own subnet that holds an address, or else its first of that family.
func (n *Network) Home(a netip.Addr) (model.Subnet, bool) {
	i := slices.IndexFunc(n.Subnets, func(s model.Subnet) bool { return s.CIDR.Contains(a) })
	if i < 0 {
		i = slices.IndexFunc(n.Subnets, func(s model.Subnet) bool { return s.CIDR.Addr().Is4() == a.Is4() })
	}
	if i < 0 {
		return model.Subnet{}, false
	}
	return n.Subnets[i], true
}

// Facing returns the address from which the gateway speaks to a sender; zero if it has none.
func (n *Network) Facing(sender netip.Addr) netip.Addr {
	s, ok := n.Home(sender)
	switch {
	case !n.Served:
	case sender.Is6() && (!ok || sender.IsLinkLocalUnicast()):
		return LinkLocal
	case ok:
		return s.GatewayAddr()
	}
	return netip.Addr{}
}

// IsGateway reports whether an address is one of the router's own.
func (n *Network) IsGateway(a netip.Addr) bool {
	s, ok := n.SubnetOf(a)
	return n.Served && (a == LinkLocal || ok && a == s.GatewayAddr())
}

// IsOnLink reports whether an address needs no router from the network.
func (n *Network) IsOnLink(a netip.Addr) bool {
	s, ok := n.SubnetOf(a)
	return ok && s.Network == n || a.IsLinkLocalUnicast()
}

// IsPartial reports whether the view has only some of the network's ports.
func (n *Network) IsPartial() bool {
	_, partial := n.View.Partial[n.Name]
	return partial
}

// IsBroadcast reports whether an address is the broadcast address of one of the router's subnets.
func (n *Network) IsBroadcast(a netip.Addr) bool {
	s, ok := n.SubnetOf(a)
	return ok && a.Is4() && !s.CIDR.Contains(a.Next())
}

// Route returns the next hop for a destination, and its subnet. The longest
// prefix wins, and of two alike the connected one.
func (n *Network) Route(dst netip.Addr) (hop netip.Addr, in Subnet, ok bool) {
	hop, longest := dst, -1
	if s, ok := n.SubnetOf(dst); ok {
		longest = s.CIDR.Bits()
	}
	for _, r := range n.Router.Routes {
		if r.To.Bits() > longest && r.To.Contains(dst) {
			hop, longest = r.Via, r.To.Bits()
		}
	}
	in, ok = n.SubnetOf(hop)
	return hop, in, ok
}

// Routed returns the first prefixes of one family that a guest reaches through the
// gateway, besides the default. An appliance is not told those that lead to itself.
func (n *Network) Routed(port model.Port, is4 bool, most int) (prefixes []netip.Prefix) {
	wanted := func(p netip.Prefix) bool { return len(prefixes) < most && p.Addr().Is4() == is4 && p.Bits() > 0 }
	for _, s := range n.connected {
		if s.Network != n && wanted(s.CIDR) {
			prefixes = append(prefixes, s.CIDR)
		}
	}
	for _, r := range n.Router.Routes {
		if wanted(r.To) && !slices.Contains(port.IPs, r.Via) && !slices.Contains(port.AllowedAddresses, r.Via) {
			prefixes = append(prefixes, r.To)
		}
	}
	return prefixes
}

// Resolvers returns the DNS servers that are offered in one of the network's subnets.
func (n *Network) Resolvers(s model.Subnet) []netip.Addr {
	const most = 8
	if len(s.DNS) == 0 && n.Served {
		return []netip.Addr{s.GatewayAddr()}
	}
	servers := slices.DeleteFunc(slices.Clone(s.DNS), func(a netip.Addr) bool { return a.Is4() != s.CIDR.Addr().Is4() })
	return servers[:min(len(servers), most)]
}

// Search returns the domains of the network and its tenant.
func (n *Network) Search() []string { return []string{Domain(n.Name), Domain(n.Name.Tenant())} }

// TopDomain holds all tenants' names.
const TopDomain = "internal"

// Domain returns the DNS name for a path, such as web1.web.acme.internal, without a final dot.
func Domain[Path model.TenantName | model.NetworkName | model.PortName](path Path) string {
	labels := strings.Split(TopDomain+"/"+string(path), "/")
	slices.Reverse(labels)
	return strings.Join(labels, ".")
}
