package rules

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"net/netip"
	"slices"

	"weft/fabric"
	"weft/internal/model"
)

// DefaultLinkPrefix is never routed on the Internet (RFC 6598).
var DefaultLinkPrefix = netip.MustParsePrefix("100.127.0.0/16")

// A Site has what routers need beyond the fabric's description.
type Site struct {
	// LinkPrefix is split among the links between switches; by default, DefaultLinkPrefix.
	LinkPrefix netip.Prefix
	// Gateways has the switches' addresses in the hosts' subnets. Their ports
	// need not be in the topology: a bridge of several will do.
	Gateways map[fabric.End]netip.Prefix
	// Down has links that keep their addresses, but that no route takes.
	Down []fabric.Link
}

// VLB returns the rules of a switch that routes.
func VLB(f model.Fabric, site Site, name string) (Switch, error) {
	t := f.Topology
	s, err := begin(t, model.ModeVLB, name)
	if err != nil {
		return Switch{}, err
	}
	r := &Routing{LinkPrefix: cmp.Or(site.LinkPrefix, DefaultLinkPrefix).Masked(), Anycast: []netip.Addr{}, Routes: []Route{}}
	s.Routing = r
	addresses, err := numberLinks(t.Trunks(), r.LinkPrefix)
	if err != nil {
		return Switch{}, err
	}
	owners, err := destinations(f, site, addresses, r.LinkPrefix)
	if err != nil {
		return Switch{}, err
	}
	r.HashSeed = identify(t, name)
	r.RouterID = address(r.HashSeed)

	maps.Copy(addresses, site.Gateways)
	for end, a := range addresses {
		if end.Node == name {
			p := s.port(end.Port)
			p.Address, p.Host = a, site.Gateways[end].IsValid()
		}
	}
	live := graphOf(slices.DeleteFunc(t.Trunks(), func(l fabric.Link) bool { return slices.Contains(site.Down, l) }))
	for _, prefix := range slices.SortedFunc(maps.Keys(owners), netip.Prefix.Compare) {
		if slices.Contains(owners[prefix], name) {
			if prefix.IsSingleIP() && slices.Contains(f.Anycast, prefix.Addr()) {
				r.Anycast = append(r.Anycast, prefix.Addr())
			}
			continue
		}
		route := Route{Prefix: prefix, Via: []NextHop{}}
		for _, l := range live.towards(name, owners[prefix]...) {
			route.Via = append(route.Via, NextHop{Address: addresses[l.B].Addr(), Port: l.A.Port})
		}
		r.Routes = append(r.Routes, route)
	}
	return s, nil
}

// destinations returns the switches at which each routed prefix lies.
func destinations(f model.Fabric, site Site, trunks map[fabric.End]netip.Prefix, links netip.Prefix) (map[netip.Prefix][]string, error) {
	owners := map[netip.Prefix][]string{}
	byName := func(a, b fabric.End) int { return cmp.Compare(a.String(), b.String()) }
	for _, end := range slices.SortedFunc(maps.Keys(site.Gateways), byName) {
		a := site.Gateways[end]
		if _, ok := f.Topology.Switch(end.Node); !ok {
			return nil, fmt.Errorf("the gateway %s is on %.80q, which is not a switch of the fabric", a, end.Node)
		}
		if trunks[end].IsValid() {
			return nil, fmt.Errorf("the gateway %s is on %.80q, which leads to a switch: name a port that has hosts", a, end)
		}
		owners[a.Masked()] = append(owners[a.Masked()], end.Node)
	}
	if len(f.Anycast) > 0 {
		top := topTier(f.Topology, site)
		if top == nil {
			return nil, errors.New("anycast needs switches that have no hosts, and none is known: link the hosts to their switches, or give the others 'edge: false'")
		}
		// Several addresses are dealt out, so that none has more switches than ECMP can choose from (VL2, 4.2.2).
		for i := range max(len(top), len(f.Anycast)) {
			prefix := netip.PrefixFrom(f.Anycast[i%len(f.Anycast)], 32)
			owners[prefix] = append(owners[prefix], top[i%len(top)])
		}
	}
	for _, prefix := range slices.SortedFunc(maps.Keys(owners), netip.Prefix.Compare) {
		if prefix.Overlaps(links) {
			return nil, fmt.Errorf("%s overlaps %s, the prefix of the links between switches: choose another with --link-prefix", prefix, links)
		}
	}
	return owners, nil
}

// topTier returns the switches that are farthest from all hosts, sorted.
func topTier(t fabric.Topology, site Site) (top []string) {
	var edges []string
	for end := range site.Gateways {
		edges = append(edges, end.Node)
	}
	if described := t.Edges(); len(described) < len(t.Switches) {
		for _, s := range described {
			edges = append(edges, s.Name)
		}
	}
	height := 1
	for name, distance := range graphOf(t.Trunks()).distances(edges...) {
		if distance > height {
			height, top = distance, nil
		}
		if distance == height {
			top = append(top, name)
		}
	}
	slices.Sort(top)
	return top
}

// numberLinks gives each link a /31 (RFC 3021).
func numberLinks(links []fabric.Link, prefix netip.Prefix) (map[fabric.End]netip.Prefix, error) {
	if !prefix.Addr().Is4() || prefix.Bits() > 31 || len(links) > 1<<(31-prefix.Bits()) {
		return nil, fmt.Errorf("%s has no room for two IPv4 addresses on each of %d links: choose another with --link-prefix", prefix, len(links))
	}
	named := map[string]fabric.Link{}
	for _, l := range links {
		if l.B.String() < l.A.String() {
			l.A, l.B = l.B, l.A
		}
		named[l.String()] = l
	}
	base := binary.BigEndian.Uint32(prefix.Addr().AsSlice())
	addresses := map[fabric.End]netip.Prefix{}
	for name, n := range number(slices.Collect(maps.Keys(named)), 1<<(31-prefix.Bits())) {
		addresses[named[name].A] = netip.PrefixFrom(address(base+2*n), 31)
		addresses[named[name].B] = netip.PrefixFrom(address(base+2*n+1), 31)
	}
	return addresses, nil
}

// identify returns a number that no other switch has, and that looks like a private address.
func identify(t fabric.Topology, name string) uint32 {
	var names []string
	for _, s := range t.Switches {
		names = append(names, s.Name)
	}
	return 10<<24 | number(names, 1<<24)[name]
}

// number gives each name its own number below limit. It starts from a hash, so
// that one name more or less seldom changes another's number.
func number(names []string, limit uint32) map[string]uint32 {
	numbers, taken := map[string]uint32{}, map[uint32]bool{}
	for _, name := range slices.Sorted(slices.Values(names)) {
		n := crc32.ChecksumIEEE([]byte(name)) % limit
		for taken[n] {
			n = (n + 1) % limit
		}
		numbers[name], taken[n] = n, true
	}
	return numbers
}

func address(n uint32) netip.Addr {
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, n)))
}
