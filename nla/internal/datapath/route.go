package datapath

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"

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
	// Since is a revision of the directory from which the host knows the path too.
	Since int64
}

// A Route is the paths to a host, in the kernel's form. It never changes.
type Route struct {
	entry packedRoute
	// legs has the number of each path that rewrites, by the addresses of frames that come back on it.
	legs map[bpfLeg]uint16
	// only is its one path, if that is usable and goes by location addresses.
	only   *Path
	splits bool // some of its packets cross the splitter
}

// NewRoute takes at least one path. One that can't be used gives its place to
// one that can, so that its flows lose nothing while it is found out.
func NewRoute(paths []Path) *Route {
	r, entry := &Route{legs: map[bpfLeg]uint16{}}, bpfRoute{Count: uint16(len(paths)), Trusted: uint16(len(paths))}
	if first := slices.IndexFunc(paths, func(p Path) bool { return p.Unproven }); first >= 0 {
		entry.Trusted = uint16(max(first, 1))
	}
	usable := slices.DeleteFunc(slices.Clone(paths), func(p Path) bool { return p.Ifindex == 0 })
	for i, p := range paths {
		if link := p.Header.Link; p.Header.Rewrites {
			r.legs[bpfLeg{Dst: hostPart(link.Src), Src: hostPart(link.Dst)}] = uint16(i)
		}
		if p.Ifindex == 0 && len(usable) > 0 {
			p = usable[i%len(usable)]
		}
		entry.Paths[i] = pathEntry(p)
		r.splits = r.splits || entry.Paths[i].Bounces|entry.Paths[i].LabelsLen != 0
	}
	if len(paths) == 1 && len(usable) == 1 && usable[0].Header.Rewrites {
		r.only = &usable[0]
	}
	r.entry = entry.pack()
	return r
}

// A packedRoute has, of a route's bytes, the place and value of each that differs
// from the one a path before. Paths are much alike, so that is about a tenth.
type packedRoute string

const pathLen = int(unsafe.Sizeof(bpfPath{}))

func (r *bpfRoute) bytes() []byte { return unsafe.Slice((*byte)(unsafe.Pointer(r)), unsafe.Sizeof(*r)) }

func (r *bpfRoute) pack() packedRoute {
	var packed []byte
	var last [pathLen]byte
	for at, b := range r.bytes() {
		if b != last[at%pathLen] {
			packed, last[at%pathLen] = append(packed, byte(at>>8), byte(at), b), b
		}
	}
	return packedRoute(packed)
}

func (p packedRoute) unpack() *bpfRoute {
	r := new(bpfRoute)
	var last [pathLen]byte
	for at := range r.bytes() {
		if p != "" && int(p[0])<<8|int(p[1]) == at {
			last[at%pathLen], p = p[2], p[3:]
		}
		r.bytes()[at] = last[at%pathLen]
	}
	return r
}

// A routeTable is a [table] that keeps its copies packed.
type routeTable struct {
	m    *ebpf.Map
	have map[uint32]packedRoute
}

func (t *routeTable) open(m *ebpf.Map) error {
	*t = routeTable{m: m, have: map[uint32]packedRoute{}}
	return each(m, func(host uint32, r bpfRoute) {
		if r.Count != 0 {
			t.have[host] = r.pack()
		}
	})
}

func (t *routeTable) put(want map[uint32]packedRoute) error {
	for host, r := range want {
		if t.have[host] != r {
			if err := t.m.Put(host, r.unpack()); err != nil {
				return fmt.Errorf("writing the %s table: %w", bpfMapRoutes, err)
			}
		}
		t.have[host] = r
	}
	return nil
}

func (t *routeTable) prune(want map[uint32]packedRoute) error {
	for host := range t.have {
		if want[host] != "" {
			continue
		}
		if err := t.m.Put(host, new(bpfRoute)); err != nil {
			return fmt.Errorf("removing from the %s table: %w", bpfMapRoutes, err)
		}
		delete(t.have, host)
	}
	return nil
}

// hostPart returns the bytes of a location address that say where its host is.
func hostPart(m encap.MAC) [2]uint16 {
	return [2]uint16{binary.NativeEndian.Uint16(m[:]), binary.NativeEndian.Uint16(m[2:])}
}

func pathEntry(p Path) bpfPath {
	entry := bpfPath{
		Ifindex:    uint32(p.Ifindex),
		Since:      uint64(p.Since),
		TenantMask: 1<<p.Header.Envelope.TenantBits - 1,
		Ends:       bpfEnds{Local: wireAddr(p.Local), Remote: wireAddr(p.Remote)},
	}
	entry.Header = [len(entry.Header)]byte(p.Header.Bytes())
	entry.HeaderSum = onesSum(entry.Header[ethernetLen:][:ipv4Len])
	switch labels := p.Header.Labels; {
	case p.Header.Rewrites:
		entry.Rewrites = 1
	case p.Header.Link.VLAN != 0:
		entry.TagCount, entry.Tags[0] = 1, p.Header.Link.VLAN
	case labels.Format == encap.LabelsVLAN:
		entry.TagCount, entry.Tags = labels.Count, labels.Hops
		slices.Reverse(entry.Tags[:labels.Count])
	default:
		entry.LabelsLen = uint8(labels.Len())
		copy(entry.Labels[:], labels.Bytes())
		clear(labels.Alternatives[:])
		entry.AlternativesLen = entry.LabelsLen - uint8(labels.Len())
	}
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
