package datapath

import (
	"net/netip"
	"slices"

	"weft/internal/model"
)

// gateways returns the addresses at which weft answers in a network.
func (n *network) gateways() []netip.Addr {
	if !n.HasGateway(n.domain.Router) {
		return nil
	}
	all := []netip.Addr{model.LinkLocal(model.GatewayMAC)}
	for _, s := range n.Subnets {
		all = append(all, s.GatewayAddr())
	}
	return all
}

// relaysTo reports whether a port is the DHCP server of one of the domain's networks.
func (d *domain) relaysTo(p model.Port) bool {
	return slices.ContainsFunc(d.networks, func(n *network) bool {
		return slices.ContainsFunc(n.DHCPRelay, func(server netip.Addr) bool {
			return slices.Contains(p.IPs, server) || slices.Contains(p.AllowedAddresses, server)
		})
	})
}

// addWays adds a router's routes, once.
func (c *program) addWays(d *domain) {
	if d.used {
		return
	}
	d.used = true
	for _, n := range d.networks {
		add := func(to netip.Prefix, kind bpfWayKind, via netip.Addr) {
			c.ways[prefixIn(bpfSet{Words: [2]uint32{d.id}}, to)] = bpfWay{
				Router: d.id, Vni: uint32(n.VNI), Via: ipOf(via), Mtu: uint16(n.MTU), Kind: uint8(kind), Open: n.members.Open,
			}
		}
		for _, s := range n.Subnets {
			add(s.CIDR, bpfWayKindWAY_CONNECTED, netip.Addr{})
			for _, r := range d.Routes {
				if s.CIDR.Contains(r.Via) {
					add(r.To, bpfWayKindWAY_VIA, r.Via)
				}
			}
		}
		for _, ip := range n.gateways() {
			c.ways[prefixIn(bpfSet{Words: [2]uint32{d.id}}, model.PrefixOf(ip))] = bpfWay{Router: d.id, Kind: uint8(bpfWayKindWAY_GATEWAY)}
		}
	}
}

// setBits is the length of a trie's key up to the end of its set.
const setBits = 64

func prefixIn(set bpfSet, p netip.Prefix) bpfPrefix {
	const familyBits = 32
	key := bpfPrefix{Bits: uint32(setBits + familyBits + 128 - p.Addr().BitLen() + p.Bits()), Set: set, Ip: ipOf(p.Masked().Addr())}
	if p.Addr().Is4() {
		key.Ipv4 = 1
	}
	return key
}
