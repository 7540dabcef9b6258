package rig

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
)

// Everyone stands for all ports of a network, as a frame's destination.
var Everyone = Port{
	MAC:  encap.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
	IPv4: netip.MustParseAddr("255.255.255.255"),
	IPv6: netip.IPv6LinkLocalAllNodes(),
}

// DiscardPort is the UDP port of the frames that [Port.Datagram] builds.
const DiscardPort = 9

// WithMAC returns the port with another MAC.
func (p Port) WithMAC(mac encap.MAC) Port {
	p.MAC = mac
	return p
}

// WithIP returns the port with another address in one family.
func (p Port) WithIP(ip netip.Addr) Port {
	if ip.Is4() {
		p.IPv4 = ip
	} else {
		p.IPv6 = ip
	}
	return p
}

// Frame builds a frame from the port.
func (p Port) Frame(t testing.TB, to encap.MAC, kind layers.EthernetType, stack ...gopacket.SerializableLayer) Frame {
	t.Helper()
	return Build(t, slices.Insert(stack, 0, gopacket.SerializableLayer(&layers.Ethernet{SrcMAC: p.MAC[:], DstMAC: to[:], EthernetType: kind}))...)
}

// Packet builds a frame with an IP packet from the port.
func (p Port) Packet(t testing.TB, to encap.MAC, ip netip.Addr, proto layers.IPProtocol, upper ...gopacket.SerializableLayer) Frame {
	t.Helper()
	const hops = 255 // as neighbour discovery demands
	kind, header := layers.EthernetTypeIPv4, gopacket.SerializableLayer(
		&layers.IPv4{Version: 4, TTL: hops, Flags: layers.IPv4DontFragment, Protocol: proto, SrcIP: p.IPv4.AsSlice(), DstIP: ip.AsSlice()})
	if ip.Is6() {
		kind, header = layers.EthernetTypeIPv6, &layers.IPv6{Version: 6, HopLimit: hops, NextHeader: proto, SrcIP: p.IPv6.AsSlice(), DstIP: ip.AsSlice()}
	}
	return p.Frame(t, to, kind, slices.Insert(upper, 0, header)...)
}

// Datagram builds a frame with a UDP datagram from the port.
func (p Port) Datagram(t testing.TB, to encap.MAC, ip netip.Addr, text string) Frame {
	t.Helper()
	return p.Packet(t, to, ip, layers.IPProtocolUDP, &layers.UDP{SrcPort: DiscardPort, DstPort: DiscardPort}, gopacket.Payload(text))
}

// ICMPv6 builds a frame with an ICMPv6 message from the port.
func (p Port) ICMPv6(t testing.TB, to Port, kind uint8, body gopacket.SerializableLayer) Frame {
	t.Helper()
	return p.Packet(t, to.MAC, to.IPv6, layers.IPProtocolICMPv6, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind, 0)}, body)
}

// WhoHas builds the port's ARP request or neighbour solicitation for an address.
func (p Port) WhoHas(t testing.TB, ip netip.Addr) Frame {
	t.Helper()
	if ip.Is4() {
		return p.Frame(t, Everyone.MAC, layers.EthernetTypeARP, &layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			SourceHwAddress: p.MAC[:], SourceProtAddress: p.IPv4.AsSlice(),
			DstHwAddress: make([]byte, len(p.MAC)), DstProtAddress: ip.AsSlice(),
		})
	}
	b := ip.As16()
	solicited := Port{ // RFC 4291, 2.7.1
		MAC:  encap.MAC{0x33, 0x33, 0xff, b[13], b[14], b[15]},
		IPv6: netip.AddrFrom16([16]byte{0xff, 0x02, 11: 1, 0xff, b[13], b[14], b[15]}),
	}
	return p.ICMPv6(t, solicited, layers.ICMPv6TypeNeighborSolicitation, &layers.ICMPv6NeighborSolicitation{
		TargetAddress: ip.AsSlice(), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: p.MAC[:]}},
	})
}

// IsAt matches the ARP replies and neighbour advertisements that give a MAC for an address.
func IsAt(ip netip.Addr, mac encap.MAC) Match {
	return func(f Frame) bool {
		if arp, ok := f.Packet().Layer(layers.LayerTypeARP).(*layers.ARP); ok {
			return arp.Operation == layers.ARPReply && slices.Equal(arp.SourceProtAddress, ip.AsSlice()) && slices.Equal(arp.SourceHwAddress, mac[:])
		}
		ad, ok := f.Packet().Layer(layers.LayerTypeICMPv6NeighborAdvertisement).(*layers.ICMPv6NeighborAdvertisement)
		return ok && slices.Equal(ad.TargetAddress, ip.AsSlice()) && len(ad.Options) == 1 && slices.Equal(ad.Options[0].Data, mac[:])
	}
}

// Resolve asks once for each of a peer's addresses, and must be given its MAC.
func (tap *TAP) Resolve(t testing.TB, peer Port) {
	t.Helper()
	for _, ip := range peer.IPs() {
		tap.Send(t, tap.WhoHas(t, ip))
		tap.Expect(t, "the MAC of "+ip.String(), IsAt(ip, peer.MAC))
	}
}

// Tagged returns a frame with one more VLAN tag.
func Tagged(f Frame, kind layers.EthernetType, vlan uint16) Frame {
	const macs = 12
	return slices.Concat(f[:macs], binary.BigEndian.AppendUint32(nil, uint32(kind)<<16|uint32(vlan)), f[macs:])
}
