package datapath

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"weft/encap"
)

// FirstPathPort is the lowest source port of a path. The last bits of each are its path's number.
const FirstPathPort = uint16(bpfLimitFIRST_PATH_PORT)

// A Path is one way to a host.
type Path struct {
	// Ifindex is the uplink's; 0 while the path can't be used, for want of a carrier or a next hop.
	Ifindex int
	Header  encap.Template
	// Local and Remote are the addresses of its two uplinks.
	Local, Remote netip.Addr
	// Unproven keeps flows off it until they are steered there.
	Unproven bool
}

// A Route is the paths to a host, in the kernel's form. It never changes.
type Route struct{ entry bpfRoute }

// NewRoute takes at least one path. One that can't be used gives its place to
// one that can, so that its flows lose nothing while it is found out.
func NewRoute(paths []Path) *Route {
	r := &Route{bpfRoute{Count: uint16(len(paths)), Trusted: uint16(len(paths))}}
	if first := slices.IndexFunc(paths, func(p Path) bool { return p.Unproven }); first >= 0 {
		r.entry.Trusted = uint16(max(first, 1))
	}
	usable := slices.DeleteFunc(slices.Clone(paths), func(p Path) bool { return p.Ifindex == 0 })
	for i, p := range paths {
		if p.Ifindex == 0 && len(usable) > 0 {
			p = usable[i%len(usable)]
		}
		r.entry.Paths[i] = pathEntry(p)
	}
	return r
}

func (r *Route) bounces() bool { return r.entry.Paths[0].Bounces != 0 }

func pathEntry(p Path) bpfPath {
	entry := bpfPath{
		Ifindex:    uint32(p.Ifindex),
		Vlan:       p.Header.Link.VLAN,
		TenantMask: 1<<p.Header.Envelope.TenantBits - 1,
		Ends:       bpfEnds{Local: wireAddr(p.Local), Remote: wireAddr(p.Remote)},
	}
	entry.Header = [len(entry.Header)]byte(p.Header.Bytes())
	entry.HeaderSum = onesSum(entry.Header[ethernetLen:][:ipv4Len])
	if b := p.Header.Bounce; b.Dst.IsValid() {
		entry.Bounces, entry.Bounce = 1, bpfEnds{Local: wireAddr(b.Src), Remote: wireAddr(b.Dst)}
	}
	return entry
}

const (
	ethernetLen = 14
	ipv4Len     = 20
)

// onesSum adds up 16-bit words as the Internet checksum does (RFC 1071).
func onesSum(b []byte) uint16 {
	var sum uint32
	for ; len(b) > 0; b = b[2:] {
		sum += uint32(binary.BigEndian.Uint16(b))
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}
