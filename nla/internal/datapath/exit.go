package datapath

import (
	"encoding/binary"
	"hash/fnv"
	"net/netip"
	"slices"

	"weft/internal/model"
	"weft/nla/internal/outside"
)

// neverOutside are the ranges that mean the host itself, its links, or nothing at all.
var neverOutside = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("224.0.0.0/3"),
	netip.MustParsePrefix("::/16"),
	netip.MustParsePrefix("fe80::/10"),
	netip.MustParsePrefix("ff00::/8"),
	outside.Transit4,
	outside.Transit6,
}

// addMappings adds the addresses of a guest here, and reports whether any has a way outside.
func (c *program) addMappings(s State, n *network, p model.Port, slot Slot) (leaves bool) {
	for _, ip := range slices.Concat(p.IPs, p.AllowedAddresses) {
		m := bpfMapping{Vni: uint32(n.VNI), Slot: uint16(slot), Inside: ipOf(ip)}
		exit := outside.Exit{MTU: min(n.MTU, s.MaxMTU())}
		if public, ok := p.PublicIPOf(ip); ok {
			if exit.Pool = poolOf(s.View, public); exit.Pool != nil {
				exit.Address, m.Public = public, 1
			}
		} else if n.domain.NAT {
			exit.Address = c.transit(n, p, slot, ip)
		}
		leaves = leaves || exit.Address.IsValid()
		// A guest that is migrating here draws no traffic yet.
		if exit.Address.IsValid() && p.Binding.HostID == s.Self {
			m.Outside = ipOf(exit.Address)
			c.entrances[m.Outside], c.exits = m, append(c.exits, exit)
		}
		c.mappings[bpfAddressKey{Slot: uint32(slot), Ip: m.Inside}] = m
	}
	return leaves
}

func poolOf(view *model.View, public netip.Addr) *model.PublicPool {
	for _, pool := range view.Pools {
		if slices.ContainsFunc(pool.Subnets, func(s model.Subnet) bool { return s.CIDR.Contains(public) }) {
			return &pool
		}
	}
	return nil
}

// transit returns the address that stands for one of a port's in the host's
// stack: its slot, and then a hash. So it outlasts the agent, and the port's other addresses.
func (c *program) transit(n *network, p model.Port, slot Slot, ip netip.Addr) netip.Addr {
	const hashBits = 13
	h := fnv.New32a()
	_, _ = h.Write(slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(n.VNI)), p.MAC[:], ip.AsSlice()))
	prefix := outside.Transit6
	if ip.Is4() {
		prefix = outside.Transit4
	}
	for hash := h.Sum32(); ; hash++ {
		bytes := prefix.Addr().AsSlice()
		last := bytes[len(bytes)-4:]
		binary.BigEndian.PutUint32(last, binary.BigEndian.Uint32(last)|uint32(slot)<<hashBits|hash%(1<<hashBits))
		address, _ := netip.AddrFromSlice(bytes)
		if _, taken := c.entrances[ipOf(address)]; !taken {
			return address
		}
	}
}

func (c *program) addForbidden(s State) {
	f := s.View.Fabric
	all := slices.Concat(neverOutside, s.Forbidden, f.Underlay, []netip.Prefix{f.AnycastSources, s.Inbound.Prefix})
	addresses := slices.Clone(f.Anycast)
	for _, h := range s.View.Hosts {
		all, addresses = append(all, h.Guarded.List()...), append(addresses, h.Addresses()...)
	}
	for _, a := range addresses {
		all = append(all, model.PrefixOf(a))
	}
	for _, p := range all {
		if p.IsValid() {
			c.forbidden[prefixIn(bpfSet{}, p)] = 1
		}
	}
}

// Exits returns what the host's stack must do for the guests, as of the last Sync
// that got so far; nil before.
func (d *Datapath) Exits() *outside.State { return d.exits }
