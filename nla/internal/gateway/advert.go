package gateway

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/ndp"

	"weft/internal/model"
	"weft/nla/internal/slowpath/wire"
)

const (
	// Lease is how long a guest may keep what it is told: longer than any outage of its agent.
	Lease = 7 * 24 * time.Hour
	// Refresh is how often a guest hears it again.
	Refresh = 10 * time.Minute

	routerLifetime = math.MaxUint16 * time.Second // the most there is (RFC 8319)

	// With these, an advertisement fits into IPv6's least MTU.
	maxAdvertPrefixes  = 16
	maxAdvertRoutes    = 12
	maxAdvertResolvers = 3
)

// An Advert is the content of a router advertisement. The zero Advert is not sent.
type Advert struct {
	mtu       int
	isRouter  bool
	prefixes  []netip.Prefix
	routes    []netip.Prefix
	resolvers []netip.Addr
	search    []string
}

// Advert returns what is advertised to a port.
func (n *Network) Advert(port model.Port) Advert {
	home, ok := n.Home(FirstOf(port, false))
	if !ok || n.NoDHCP {
		return Advert{}
	}
	a := Advert{
		mtu: n.MTU, isRouter: n.Served, search: n.Search(), prefixes: []netip.Prefix{home.CIDR},
		routes: n.Routed(port, false, maxAdvertRoutes), resolvers: atMost(n.Resolvers(home), maxAdvertResolvers),
	}
	for _, s := range n.Subnets {
		if s.CIDR.Addr().Is6() && s.CIDR != home.CIDR && len(a.prefixes) < maxAdvertPrefixes {
			a.prefixes = append(a.prefixes, s.CIDR)
		}
	}
	return a
}

// FirstOf returns a port's first address of a family, or else that family's unspecified one.
func FirstOf(port model.Port, is4 bool) netip.Addr {
	if i := slices.IndexFunc(port.IPs, func(a netip.Addr) bool { return a.Is4() == is4 }); i >= 0 {
		return port.IPs[i]
	}
	if is4 {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

// IsZero reports whether there is nothing to advertise.
func (a Advert) IsZero() bool { return a.prefixes == nil }

// Equal reports whether two advertisements say the same.
func (a Advert) Equal(b Advert) bool {
	return a.mtu == b.mtu && a.isRouter == b.isRouter && slices.Equal(a.prefixes, b.prefixes) &&
		slices.Equal(a.routes, b.routes) && slices.Equal(a.resolvers, b.resolvers) && slices.Equal(a.search, b.search)
}

// Frames returns the advertisement, after one that withdraws what only an earlier one had (RFC 9096, 3.5).
func (a Advert) Frames(earlier Advert) [][]byte {
	if a.IsZero() {
		return nil
	}
	gone := Advert{
		mtu: a.mtu, isRouter: a.isRouter, prefixes: without(earlier.prefixes, a.prefixes),
		routes: without(earlier.routes, a.routes), resolvers: without(earlier.resolvers, a.resolvers),
	}
	if len(gone.prefixes)+len(gone.routes)+len(gone.resolvers) == 0 {
		return [][]byte{a.frame(Lease)}
	}
	return [][]byte{gone.frame(0), a.frame(Lease)}
}

func (a Advert) frame(lifetime time.Duration) []byte {
	// Addresses come from DHCPv6, since a port may use only its own.
	ra := &ndp.RouterAdvertisement{
		CurrentHopLimit: wire.DefaultHops, ManagedConfiguration: true, OtherConfiguration: true,
		Options: []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Source, Addr: model.GatewayMAC[:]}, ndp.NewMTU(uint32(a.mtu))},
	}
	if a.isRouter {
		ra.RouterLifetime = routerLifetime
	}
	for _, p := range a.prefixes {
		ra.Options = append(ra.Options, &ndp.PrefixInformation{
			Prefix: p.Addr(), PrefixLength: uint8(p.Bits()), OnLink: true, ValidLifetime: lifetime, PreferredLifetime: lifetime,
		})
	}
	for _, p := range a.routes {
		ra.Options = append(ra.Options, &ndp.RouteInformation{Prefix: p.Masked().Addr(), PrefixLength: uint8(p.Bits()), RouteLifetime: lifetime})
	}
	if len(a.resolvers) > 0 {
		ra.Options = append(ra.Options, &ndp.RecursiveDNSServer{Servers: a.resolvers, Lifetime: lifetime})
	}
	if len(a.search) > 0 {
		ra.Options = append(ra.Options, &ndp.DNSSearchList{DomainNames: a.search, Lifetime: lifetime})
	}
	message, err := ndp.MarshalMessage(ra)
	if err != nil { // only the search list can fail: a label may look like Punycode, and be none
		ra.Options = ra.Options[:len(ra.Options)-1]
		message, _ = ndp.MarshalMessage(ra)
	}
	everyone := netip.IPv6LinkLocalAllNodes()
	h := wire.FromGateway(wire.GroupMAC(everyone), LinkLocal, everyone)
	h.Hops = ndp.HopLimit
	return h.ICMP(message)
}

// IsSolicitation reports whether a packet is a valid router solicitation (RFC 4861, 6.1.1).
func IsSolicitation(p wire.Packet) bool {
	t, ok := p.ICMPType()
	return ok && p.Src.Is6() && t == uint8(new(ndp.RouterSolicitation).Type()) && p.Payload[1] == 0 && p.Hops == ndp.HopLimit
}

func atMost[T any](list []T, n int) []T { return list[:min(len(list), n)] }

func without[T comparable](list, others []T) []T {
	return slices.DeleteFunc(slices.Clone(list), func(v T) bool { return slices.Contains(others, v) })
}
