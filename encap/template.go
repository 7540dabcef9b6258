package encap

import (
	"cmp"
	"encoding/binary"
	"net/netip"
)

// A VNI identifies a network on the wire. It has 24 bits.
type VNI uint32

const (
	// MaxVNI is the highest VNI.
	MaxVNI VNI = 1<<24 - 1
	// DefaultPort is the UDP port assigned to VXLAN (RFC 7348, section 5).
	DefaultPort = 4789
	// Overhead is how much larger than a network's MTU the uplink's must be:
	// the envelope, and the guest's Ethernet header inside it.
	Overhead = envelopeLen + ethernetLen
)

const (
	ethernetLen = 14
	envelopeLen = 20 + 8 + 8 // IPv4, UDP, VXLAN
)

// A Template is the header that sends a frame along one path. It has parts,
// because fabrics vary them separately: the link header, labels and a bounce steer the
// frame through the switches, and the envelope names the hosts and the network.
type Template struct {
	Link     Link
	Labels   Labels
	Bounce   Bounce
	Envelope Envelope
	// Rewrites says that a guest's frame may do without the envelope, and have
	// the link's MACs in place of its own. Their last two bytes are zero here,
	// and for each frame become the numbers of its two ports.
	Rewrites bool
}

// A Link is the part of a template that switches forward on.
type Link struct {
	Dst, Src MAC
	VLAN     uint16 // 0 for no tag
}

// A Bounce is a further IPv4 header, which a switch on the way takes off
// (RFC 2003). The zero Bounce stands for none.
type Bounce struct {
	Src, Dst netip.Addr
}

// BounceLen is how much a Bounce adds to [Overhead].
const BounceLen = 20

// An Envelope is the IPv4, UDP and VXLAN part of a template.
type Envelope struct {
	Src, Dst         netip.Addr // both IPv4
	SrcPort, DstPort uint16
	// TenantBits is how many of Dst's last bits are those of each frame's VNI.
	TenantBits uint8
}

// FirstHop returns the address that the first router looks at.
func (t Template) FirstHop() netip.Addr { return cmp.Or(t.Bounce.Dst, t.Envelope.Dst) }

// Bytes returns the link header and the envelope as they stand on the wire,
// with zeros in the slots that the datapath fills for each frame: the two
// lengths, the IP checksum and the VNI. It adds tags, labels and a bounce itself.
func (t Template) Bytes() []byte {
	const (
		dontFragment = 0x40
		ttl          = 64
		udp          = 17
		validVNI     = 0x08
	)
	src, dst := t.Envelope.Src.As4(), t.Envelope.Dst.As4()

	b := make([]byte, 0, ethernetLen+envelopeLen)
	b = append(b, t.Link.Dst[:]...)
	b = append(b, t.Link.Src[:]...)
	b = append(b, 0x08, 0x00)

	b = append(b, 0x45, 0, 0, 0, 0, 0, dontFragment, 0, ttl, udp, 0, 0)
	b = append(b, src[:]...)
	b = append(b, dst[:]...)

	b = binary.BigEndian.AppendUint16(b, t.Envelope.SrcPort)
	b = binary.BigEndian.AppendUint16(b, t.Envelope.DstPort)
	b = append(b, 0, 0, 0, 0)

	return append(b, validVNI, 0, 0, 0, 0, 0, 0, 0)
}
