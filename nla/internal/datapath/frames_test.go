package datapath

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
)

var (
	broadcast = endpoint{encap.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, addr("255.255.255.255"), addr("ff02::1")}
	allNodes  = endpoint{mac: encap.MAC{0x33, 0x33, 0, 0, 0, 1}, ip6: addr("ff02::1")}
)

// with returns the endpoint with one address changed.
func (e endpoint) with(ip netip.Addr) endpoint {
	if ip.Is4() {
		e.ip4 = ip
	} else {
		e.ip6 = ip
	}
	return e
}

func (e endpoint) withMAC(mac encap.MAC) endpoint {
	e.mac = mac
	return e
}

type layer = gopacket.SerializableLayer

// build fills in lengths and checksums, and pads nothing.
func build(src, dst encap.MAC, etherType layers.EthernetType, stack ...layer) []byte {
	var ip gopacket.NetworkLayer
	for _, l := range stack {
		switch l := l.(type) {
		case gopacket.NetworkLayer:
			ip = l
		case interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}:
			must(l.SetNetworkLayerForChecksum(ip))
		}
	}
	buf := gopacket.NewSerializeBuffer()
	must(gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...))
	return slices.Concat(dst[:], src[:], binary.BigEndian.AppendUint16(nil, uint16(etherType)), buf.Bytes())
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

func header4(from, to netip.Addr, proto layers.IPProtocol) *layers.IPv4 {
	return &layers.IPv4{Version: 4, TTL: 64, Protocol: proto, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
}

func ip4(from, to endpoint, proto layers.IPProtocol, upper ...layer) []byte {
	return build(from.mac, to.mac, layers.EthernetTypeIPv4, append([]layer{header4(from.ip4, to.ip4, proto)}, upper...)...)
}

func ip6(from, to endpoint, next layers.IPProtocol, upper ...layer) []byte {
	ip := &layers.IPv6{Version: 6, HopLimit: 255, NextHeader: next, SrcIP: from.ip6.AsSlice(), DstIP: to.ip6.AsSlice()}
	return build(from.mac, to.mac, layers.EthernetTypeIPv6, append([]layer{ip}, upper...)...)
}

// A family is ip4 or ip6.
type family func(from, to endpoint, proto layers.IPProtocol, upper ...layer) []byte

func (f family) udp(from, to endpoint, src, dst layers.UDPPort, size int) []byte {
	return f(from, to, layers.IPProtocolUDP, &layers.UDP{SrcPort: src, DstPort: dst}, gopacket.Payload(slices.Repeat([]byte{'x'}, size)))
}

func (f family) tcp(from, to endpoint, syn bool, options ...layers.TCPOption) []byte {
	return f(from, to, layers.IPProtocolTCP, &layers.TCP{SrcPort: 1000, DstPort: 2000, SYN: syn, Options: options})
}

func udp4(from, to endpoint) []byte { return family(ip4).udp(from, to, 1000, 2000, 30) }
func udp6(from, to endpoint) []byte { return family(ip6).udp(from, to, 1000, 2000, 30) }

// exotic is a frame of no protocol that weft knows.
func exotic(from, to endpoint) []byte {
	return build(from.mac, to.mac, 0x88b5, gopacket.Payload("local experimental"))
}

func tagged(frame []byte, tpid layers.EthernetType, vlan uint16) []byte {
	return slices.Concat(frame[:12], binary.BigEndian.AppendUint32(nil, uint32(tpid)<<16|uint32(vlan)), frame[12:])
}

// arp is sent from src to dst, whatever it says of its sender and target.
func arp(src, dst encap.MAC, operation uint16, sender, target endpoint) []byte {
	return build(src, dst, layers.EthernetTypeARP, &layers.ARP{
		AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: operation,
		SourceHwAddress: sender.mac[:], SourceProtAddress: sender.ip4.AsSlice(),
		DstHwAddress: target.mac[:], DstProtAddress: target.ip4.AsSlice(),
	})
}

func whoHas(from endpoint, ip netip.Addr) []byte {
	return arp(from.mac, broadcast.mac, layers.ARPRequest, from, endpoint{ip4: ip})
}

func icmp6(from, to endpoint, icmpType uint8, body layer) []byte {
	return ip6(from, to, layers.IPProtocolICMPv6, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(icmpType, 0)}, body)
}

func solicitation(from endpoint, target netip.Addr, options ...layers.ICMPv6Option) []byte {
	return icmp6(from, allNodes, layers.ICMPv6TypeNeighborSolicitation,
		&layers.ICMPv6NeighborSolicitation{TargetAddress: target.AsSlice(), Options: options})
}

func advertisement(from, to endpoint, flags uint8, target endpoint) []byte {
	return icmp6(from, to, layers.ICMPv6TypeNeighborAdvertisement, &layers.ICMPv6NeighborAdvertisement{
		Flags: flags, TargetAddress: target.ip6.AsSlice(),
		Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: target.mac[:]}},
	})
}

func sourceMAC(mac encap.MAC) layers.ICMPv6Option {
	return layers.ICMPv6Option{Type: layers.ICMPv6OptSourceAddress, Data: mac[:]}
}

// behind puts extension headers of the least size, outermost first, into an IPv6 frame.
func behind(frame []byte, extensions ...layers.IPProtocol) []byte {
	const length, next, end = 14 + 4, 14 + 6, 14 + 40
	for _, kind := range slices.Backward(extensions) {
		frame = slices.Concat(frame[:end], []byte{frame[next], 0, 0, 0, 0, 0, 0, 0}, frame[end:])
		frame[next] = byte(kind)
		binary.BigEndian.PutUint16(frame[length:], uint16(len(frame)-end))
	}
	return frame
}

// patched returns a frame with some bytes overwritten.
func patched(frame []byte, at int, bytes ...byte) []byte {
	frame = slices.Clone(frame)
	copy(frame[at:], bytes)
	return frame
}

func wrap(src, dst encap.MAC, outer *layers.IPv4, sourcePort layers.UDPPort, vni encap.VNI, frame []byte) []byte {
	packet := build(src, dst, layers.EthernetTypeIPv4, outer,
		&layers.UDP{SrcPort: sourcePort, DstPort: encap.DefaultPort},
		&layers.VXLAN{ValidIDFlag: true, VNI: uint32(vni)}, gopacket.Payload(frame))
	return patched(packet, len(packet)-len(frame)-10, 0, 0) // no UDP checksum
}

// arriving is a frame as another host sends it here.
func arriving(from netip.Addr, vni encap.VNI, frame []byte) []byte {
	return wrap(nextHopMAC, uplinkMAC, header4(from, here, layers.IPProtocolUDP), 50000, vni, frame)
}
