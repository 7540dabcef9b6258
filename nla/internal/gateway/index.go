package gateway

import (
	"net/netip"
	"slices"

	"weft/internal/model"
)

// An index has what takes a walk over all ports to know.
type index struct {
	owners map[place]model.PortName
	shared map[place]bool
	open   map[model.NetworkName]bool // machines there may have addresses that weft does not know
}

type place struct {
	network model.NetworkName
	addr    netip.Addr
}

func newIndex(v *model.View) *index {
	x := &index{owners: map[place]model.PortName{}, shared: map[place]bool{}, open: map[model.NetworkName]bool{}}
	for name, p := range v.Ports {
		network := name.Network()
		for _, a := range p.IPs {
			x.owners[place{network, a}] = name
		}
		for _, a := range p.AllowedAddresses {
			x.shared[place{network, a}] = true
		}
		if p.SourceCheckIn(v.Networks[network]) != model.SourceCheckEnforce {
			x.open[network] = true
		}
	}
	for name, rest := range v.Partial {
		if rest.Unchecked || (model.Port{}).SourceCheckIn(v.Networks[name]) != model.SourceCheckEnforce {
			x.open[name] = true
		}
	}
	return x
}

func underlayOf(v *model.View) (list []netip.Prefix) {
	for _, h := range v.Hosts {
		list = append(list, h.Guarded.List()...)
		for _, a := range h.Addresses() {
			list = append(list, model.PrefixOf(a))
		}
	}
	slices.SortFunc(list, netip.Prefix.Compare)
	return slices.Compact(list)
}

// Owner returns the network's port that has an address as its own.
func (n *Network) Owner(a netip.Addr) (model.Port, bool) {
	p, ok := n.View.Ports[n.index().owners[place{n.Name, a}]]
	return p, ok
}

// MayAnswer reports whether anyone in the network could answer for an address that has been looked up.
func (n *Network) MayAnswer(a netip.Addr) bool {
	x := n.index()
	owner, _ := n.Owner(a)
	return owner.Binding.Bound() || x.shared[place{n.Name, a}] || x.open[n.Name] || n.Physical.Interface != ""
}

// IsUnderlay reports whether all of a prefix belongs to the hosts, or to their uplinks' subnets.
func (n *Network) IsUnderlay(p netip.Prefix) bool {
	return slices.ContainsFunc(n.underlay(), func(u netip.Prefix) bool { return Within(p, u) })
}

// Within reports whether all of one prefix lies in another.
func Within(inner, outer netip.Prefix) bool {
	return inner.Bits() >= outer.Bits() && outer.Contains(inner.Addr())
}
