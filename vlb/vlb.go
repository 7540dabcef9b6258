// Package vlb is Valiant load balancing, after VL2: it spreads flows over any
// network that has equal-cost routes, and needs no topology. It does no I/O.
//
// A path is a UDP source port, which the routers' hash maps to a route. With
// anycast addresses, it is also a bounce off one of the switches that have them.
package vlb

import (
	"cmp"
	"encoding/binary"
	"hash/fnv"
	"net/netip"

	"weft/encap"
	"weft/fabric"
)

// DefaultSources is set aside for testing networks (RFC 2544), so no host has it.
var DefaultSources = netip.MustParsePrefix("198.18.0.0/15")

// A Fabric implements [fabric.Fabric]. The zero Fabric is plain VXLAN.
type Fabric struct {
	// PathCount is how many paths a pair of hosts has; by default, the most that it can.
	PathCount int
	// Anycast has the addresses that the intermediate switches share, if any.
	Anycast []netip.Addr
	// Sources holds the source addresses of bounces; by default, DefaultSources.
	// Routers don't look behind a second IP header, so that is where the hash goes.
	Sources netip.Prefix
}

// Paths implements [fabric.Fabric]. It takes each pair of uplinks in turn.
func (f Fabric) Paths(from, to []fabric.Location) []fabric.Path {
	pairs := len(from) * len(to)
	if pairs == 0 {
		return nil
	}
	paths := make([]fabric.Path, max(pairs, cmp.Or(f.PathCount, fabric.MaxPaths)))
	for i := range paths {
		p := &paths[i]
		p.From, p.To = i%len(from), (i/len(from)+i%len(from))%len(to)
		p.Header.Envelope = encap.Envelope{Src: from[p.From].Address, Dst: to[p.To].Address}
		p.Name = "to " + p.Header.Envelope.Dst.String()
		if len(f.Anycast) > 0 {
			p.Header.Bounce = encap.Bounce{Src: f.source(p.Header.Envelope, i), Dst: f.Anycast[i/pairs%len(f.Anycast)]}
			p.Name += " via " + p.Header.Bounce.Dst.String()
		}
	}
	return paths
}

// source differs for each path of a pair, as far as the prefix has room.
func (f Fabric) source(e encap.Envelope, path int) netip.Addr {
	prefix := cmp.Or(f.Sources, DefaultSources).Masked()
	h := fnv.New32a()
	_, _ = h.Write(append(e.Src.AsSlice(), e.Dst.AsSlice()...))
	base, free := prefix.Addr().As4(), ^uint32(0)>>prefix.Bits()
	host := (h.Sum32()*fabric.MaxPaths + uint32(path)) & free
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, binary.BigEndian.Uint32(base[:])|host)))
}

// Overhead implements [fabric.Fabric].
func (f Fabric) Overhead() int {
	if len(f.Anycast) > 0 {
		return encap.Overhead + encap.BounceLen
	}
	return encap.Overhead
}

// Inbound implements [fabric.Fabric].
func (Fabric) Inbound() fabric.Inbound { return fabric.Inbound{} }
