// Package wire reads the IP packets that guests send, and writes those that
// the agent sends them, in the same terms for IPv4 and IPv6.
package wire

import (
	"encoding/binary"
	"net/netip"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
)

const (
	macsLen     = 12
	vlanLen     = 4
	ipv4Len     = 20
	ipv6Len     = 40
	udpLen      = 8
	icmpLen     = 8
	fragmentLen = 8
)

var be = binary.BigEndian

// A Packet is a view of a frame that holds IP.
type Packet struct {
	Header
	IP       []byte            // all of the packet
	Protocol layers.IPProtocol // of Payload, past IPv6's extension headers
	Payload  []byte

	piece      piece
	protocolAt int // where IP has Protocol
}

// A piece places a fragment in its packet.
type piece struct {
	id     uint32
	offset int
	more   bool
}

// Parse reads a frame, and reports whether it holds all of an IP packet or fragment.
func Parse(frame []byte) (Packet, bool) {
	for at := macsLen; at+2 <= len(frame); at += vlanLen {
		p := Packet{Header: Header{Link: frame[:at+2]}, IP: frame[at+2:]}
		switch layers.EthernetType(be.Uint16(frame[at:])) {
		case layers.EthernetTypeIPv4:
			ok := p.parse4()
			return p, ok
		case layers.EthernetTypeIPv6:
			ok := p.parse6()
			return p, ok
		case layers.EthernetTypeDot1Q, layers.EthernetTypeQinQ:
		default:
			return Packet{}, false
		}
	}
	return Packet{}, false
}

func (p *Packet) parse4() bool {
	b := p.IP
	if len(b) < ipv4Len || b[0]>>4 != 4 {
		return false
	}
	start, end := int(b[0]&0xf)*4, int(be.Uint16(b[2:]))
	if start < ipv4Len || end < start || end > len(b) {
		return false
	}
	p.Src, p.Dst, p.Hops = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:])), b[8]
	p.IP, p.Protocol, p.Payload = b[:end], layers.IPProtocol(b[9]), b[start:end]
	p.piece = piece{id: uint32(be.Uint16(b[4:])), offset: int(be.Uint16(b[6:]) << 3), more: b[6]&0x20 != 0}
	return true
}

func (p *Packet) parse6() bool {
	b := p.IP
	if len(b) < ipv6Len || b[0]>>4 != 6 || ipv6Len+int(be.Uint16(b[4:])) > len(b) {
		return false
	}
	p.Src, p.Dst, p.Hops = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:])), b[7]
	p.IP, p.protocolAt = b[:ipv6Len+int(be.Uint16(b[4:]))], 6
	for at := ipv6Len; ; {
		p.Protocol, p.Payload = layers.IPProtocol(p.IP[p.protocolAt]), p.IP[at:]
		if p.piece.offset != 0 || !isExtension(p.Protocol) {
			return !p.Src.Is4In6() && !p.Dst.Is4In6()
		}
		h, size := p.Payload, fragmentLen
		if len(h) < size {
			return false
		}
		if p.Protocol == layers.IPProtocolIPv6Fragment {
			p.piece = piece{id: be.Uint32(h[4:]), offset: int(be.Uint16(h[2:]) &^ 7), more: h[3]&1 != 0}
		} else if size += 8 * int(h[1]); size > len(h) {
			return false
		}
		p.protocolAt, at = at, at+size
	}
}

func isExtension(p layers.IPProtocol) bool {
	return p == layers.IPProtocolIPv6HopByHop || p == layers.IPProtocolIPv6Routing ||
		p == layers.IPProtocolIPv6Fragment || p == layers.IPProtocolIPv6Destination
}

// SrcMAC returns the frame's source.
func (p Packet) SrcMAC() encap.MAC { return encap.MAC(p.Link[macsLen/2:]) }

// DstMAC returns the frame's destination.
func (p Packet) DstMAC() encap.MAC { return encap.MAC(p.Link) }

// IsFragment reports whether the packet is only a part of one.
func (p Packet) IsFragment() bool { return p.piece.more || p.piece.offset != 0 }

// A Datagram is what UDP carries.
type Datagram struct {
	SrcPort, DstPort uint16
	Data             []byte
}

// Datagram returns the packet's UDP, if it has that, and all of it.
func (p Packet) Datagram() (Datagram, bool) {
	b := p.Payload
	if p.Protocol != layers.IPProtocolUDP || p.IsFragment() || len(b) < udpLen {
		return Datagram{}, false
	}
	end := int(be.Uint16(b[4:]))
	if end < udpLen || end > len(b) {
		return Datagram{}, false
	}
	return Datagram{SrcPort: be.Uint16(b), DstPort: be.Uint16(b[2:]), Data: b[udpLen:end]}, true
}

// ICMPType returns the type of the ICMP message, of the packet's own family, with which the packet begins.
func (p Packet) ICMPType() (uint8, bool) {
	if p.Protocol != p.icmp() || p.piece.offset != 0 || len(p.Payload) < icmpLen {
		return 0, false
	}
	return p.Payload[0], true
}

// Target returns the address that an ARP packet, or a neighbour solicitation or advertisement, is about.
func Target(frame []byte) (netip.Addr, bool) {
	const arpTargetAt = macsLen + 2 + 24
	if len(frame) >= arpTargetAt+4 && layers.EthernetType(be.Uint16(frame[macsLen:])) == layers.EthernetTypeARP {
		return netip.AddrFrom4([4]byte(frame[arpTargetAt:])), true
	}
	p, ok := Parse(frame)
	kind, _ := p.ICMPType()
	if !ok || !p.Src.Is6() || len(p.Payload) < icmpLen+16 ||
		kind != layers.ICMPv6TypeNeighborSolicitation && kind != layers.ICMPv6TypeNeighborAdvertisement {
		return netip.Addr{}, false
	}
	return netip.AddrFrom16([16]byte(p.Payload[icmpLen:])), true
}
