package wire

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
)

// DefaultHops is the TTL or hop limit of a packet that may be routed.
const DefaultHops = 64

// The addresses of everyone on a link.
var (
	BroadcastMAC = encap.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	Broadcast    = netip.AddrFrom4([4]byte{255, 255, 255, 255})
)

// A Header says how a packet travels.
type Header struct {
	Link     []byte // the Ethernet header, with any VLAN tags
	Src, Dst netip.Addr
	Hops     uint8 // 0 for DefaultHops
	Alert    bool  // write the router alert of IGMP and MLD
}

// FromGateway returns the header of a packet that a gateway sends to a MAC.
func FromGateway(to encap.MAC, src, dst netip.Addr) Header {
	etherType := layers.EthernetTypeIPv6
	if dst.Is4() {
		etherType = layers.EthernetTypeIPv4
	}
	return Header{Link: gatewayLink(to, etherType), Src: src, Dst: dst}
}

func gatewayLink(to encap.MAC, t layers.EthernetType) []byte {
	return be.AppendUint16(slices.Concat(to[:], model.GatewayMAC[:]), uint16(t))
}

// GroupMAC returns the MAC of a multicast group (RFC 1112, 6.4; RFC 2464, 7).
func GroupMAC(group netip.Addr) encap.MAC {
	b := group.As16()
	if group.Is4() {
		return encap.MAC{0x01, 0x00, 0x5e, b[13] & 0x7f, b[14], b[15]}
	}
	return encap.MAC{0x33, 0x33, b[12], b[13], b[14], b[15]}
}

// SolicitedGroup returns the group in which an IPv6 address is asked for (RFC 4291, 2.7.1).
func SolicitedGroup(target netip.Addr) netip.Addr {
	t := target.As16()
	return netip.AddrFrom16([16]byte{0xff, 2, 11: 1, 0xff, t[13], t[14], t[15]})
}

// Back returns the header of an answer to the packet.
func (p Packet) Back() Header {
	return Header{Link: slices.Concat(p.Link[macsLen/2:macsLen], p.Link[:macsLen/2], p.Link[macsLen:]), Src: p.Dst, Dst: p.Src}
}

// Bare returns the packet without its options or extension headers.
func (p Packet) Bare() []byte {
	return Header{Src: p.Src, Dst: p.Dst}.frame(p.Protocol, p.Payload, piece{})
}

// Room returns how much UDP data fits into a packet of this family.
func (h Header) Room(mtu int) int { return mtu - h.ipLen() - udpLen }

func (h Header) ipLen() int {
	if h.Dst.Is4() {
		return ipv4Len
	}
	return ipv6Len
}

func (h Header) icmp() layers.IPProtocol {
	if h.Dst.Is4() {
		return layers.IPProtocolICMPv4
	}
	return layers.IPProtocolICMPv6
}

// UDP returns the frame of a datagram.
func (h Header) UDP(d Datagram) []byte {
	b := append(make([]byte, udpLen, udpLen+len(d.Data)), d.Data...)
	be.PutUint16(b, d.SrcPort)
	be.PutUint16(b[2:], d.DstPort)
	be.PutUint16(b[4:], uint16(len(b)))
	be.PutUint16(b[6:], cmp.Or(checksum(h.pseudoHeader(layers.IPProtocolUDP, b), b), 0xffff))
	return h.frame(layers.IPProtocolUDP, b, piece{})
}

// ICMP returns the frame of an ICMP message, whose checksum it fills in.
func (h Header) ICMP(message []byte) []byte {
	return h.frame(h.icmp(), h.summed(message), piece{})
}

// IGMP returns the frame of an IGMP message, whose checksum it fills in.
func (h Header) IGMP(message []byte) []byte {
	return h.frame(layers.IPProtocolIGMP, h.summed(message), piece{})
}

func (h Header) summed(message []byte) []byte {
	var pseudo []byte
	if h.Dst.Is6() {
		pseudo = h.pseudoHeader(layers.IPProtocolICMPv6, message)
	}
	clear(message[2:4])
	be.PutUint16(message[2:], checksum(pseudo, message))
	return message
}

// pseudoHeader has IPv4's layout, which sums to the same as IPv6's.
func (h Header) pseudoHeader(protocol layers.IPProtocol, payload []byte) []byte {
	return be.AppendUint16(slices.Concat(h.Src.AsSlice(), h.Dst.AsSlice(), []byte{0, byte(protocol)}), uint16(len(payload)))
}

func checksum(pseudoHeader, data []byte) uint16 {
	return gopacket.FoldChecksum(gopacket.ComputeChecksum(data, gopacket.ComputeChecksum(pseudoHeader, 0)))
}

func (h Header) frame(protocol layers.IPProtocol, payload []byte, part piece) []byte {
	if h.Dst.Is4() {
		return slices.Concat(h.Link, h.ipv4(protocol, len(payload), part), payload)
	}
	return slices.Concat(h.Link, h.ipv6(protocol, len(payload), part), payload)
}

func (h Header) ipv4(protocol layers.IPProtocol, size int, part piece) []byte {
	b := slices.Concat([]byte{8: cmp.Or(h.Hops, DefaultHops), 9: byte(protocol), 11: 0}, h.Src.AsSlice(), h.Dst.AsSlice())
	if h.Alert {
		b = append(b, 0x94, 4, 0, 0) // RFC 2113
	}
	b[0] = 4<<4 | byte(len(b)/4)
	be.PutUint16(b[2:], uint16(len(b)+size))
	be.PutUint16(b[4:], uint16(part.id))
	be.PutUint16(b[6:], uint16(part.offset>>3))
	if part.more {
		b[6] |= 0x20
	}
	be.PutUint16(b[10:], checksum(nil, b))
	return b
}

func (h Header) ipv6(protocol layers.IPProtocol, size int, part piece) []byte {
	b := slices.Concat([]byte{0: 6 << 4, 6: byte(protocol), 7: cmp.Or(h.Hops, DefaultHops)}, h.Src.AsSlice(), h.Dst.AsSlice())
	switch {
	case h.Alert:
		b[6] = byte(layers.IPProtocolIPv6HopByHop)
		b = append(b, byte(protocol), 0, 5, 2, 0, 0, 1, 0) // RFC 2711, and padding
	case part != piece{}:
		b[6] = byte(layers.IPProtocolIPv6Fragment)
		b = be.AppendUint32(be.AppendUint16(append(b, byte(protocol), 0), uint16(part.offset)), part.id)
		if part.more {
			b[ipv6Len+3] |= 1
		}
	}
	be.PutUint16(b[4:], uint16(len(b)-ipv6Len+size))
	return b
}

// Solicitation returns the frame in which a gateway asks who has an address.
func Solicitation(gateway, target netip.Addr) []byte {
	mac := model.GatewayMAC[:]
	if target.Is4() {
		request := []byte{0, 1, 8, 0, 6, 4, 0, layers.ARPRequest} // RFC 826, for IPv4 on Ethernet
		return slices.Concat(gatewayLink(BroadcastMAC, layers.EthernetTypeARP), request, mac, gateway.AsSlice(), make([]byte, len(mac)), target.AsSlice())
	}
	t, group := target.As16(), SolicitedGroup(target)
	h := FromGateway(GroupMAC(group), gateway, group)
	h.Hops = 255
	return h.ICMP(slices.Concat([]byte{layers.ICMPv6TypeNeighborSolicitation, 7: 0}, t[:], []byte{byte(layers.ICMPv6OptSourceAddress), 1}, mac))
}
