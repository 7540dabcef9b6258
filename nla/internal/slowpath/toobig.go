package slowpath

import (
	"encoding/binary"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
)

const (
	macsLen = 12
	vlanLen = 4

	// How much of a packet an error may quote (RFC 1812, 4.3.2.3; RFC 4443, 2.4).
	maxQuote4 = 576 - 20 - 8
	maxQuote6 = 1280 - 40 - 8

	minMTU = 68 // RFC 791
	ttl    = 64
)

// shrink does what a router does with a packet that exceeds the MTU: it returns
// the fragments, or else the ICMP error for the sender, or neither.
func shrink(frame []byte, mtu int) (fragments [][]byte, complaint []byte) {
	link, etherType := linkHeader(frame)
	packet := frame[len(link):]
	if mtu < minMTU || len(packet) <= mtu {
		return nil, nil
	}
	switch etherType {
	case layers.EthernetTypeIPv4:
		var ip layers.IPv4
		// Fragments of a packet that is cut off would pass for a whole one.
		if ip.DecodeFromBytes(packet, gopacket.NilDecodeFeedback) != nil || int(ip.Length) > len(packet) {
			return nil, nil
		}
		if ip.Flags&layers.IPv4DontFragment == 0 {
			return fragment(link, ip, mtu), nil
		}
		return nil, fragmentationNeeded(link, &ip, packet, mtu)
	case layers.EthernetTypeIPv6:
		var ip layers.IPv6
		if ip.DecodeFromBytes(packet, gopacket.NilDecodeFeedback) != nil {
			return nil, nil
		}
		return nil, packetTooBig(link, &ip, packet, mtu)
	default:
		return nil, nil
	}
}

// linkHeader returns a frame's Ethernet header with its VLAN tags, and the type of what follows.
func linkHeader(frame []byte) ([]byte, layers.EthernetType) {
	for at := macsLen; at+2 <= len(frame); at += vlanLen {
		if t := layers.EthernetType(binary.BigEndian.Uint16(frame[at:])); t != layers.EthernetTypeDot1Q && t != layers.EthernetTypeQinQ {
			return frame[:at+2], t
		}
	}
	return nil, 0
}

// fragment follows RFC 791, section 3.2. The packet may be a fragment itself.
func fragment(link []byte, ip layers.IPv4, mtu int) [][]byte {
	const copied = 0x80 // the option belongs in every fragment
	var fragments [][]byte
	size := (mtu - int(ip.IHL)*4) &^ 7
	last, rest := ip.Flags, ip.Payload
	for len(rest) > 0 {
		part := rest[:min(size, len(rest))]
		rest = rest[len(part):]
		if ip.Flags = last; len(rest) > 0 {
			ip.Flags |= layers.IPv4MoreFragments
		}
		out := build(link, &ip, gopacket.Payload(part))
		if out == nil || ip.FragOffset >= 1<<13 {
			return nil
		}
		fragments = append(fragments, out)
		ip.FragOffset += uint16(size / 8)
		ip.Options = slices.DeleteFunc(ip.Options, func(o layers.IPv4Option) bool { return o.OptionType&copied == 0 })
	}
	return fragments
}

// An error comes from the packet's destination, since no router is involved. So
// there is none for a group. Nor is there one for another error (RFC 1122, 3.2.2).
func fragmentationNeeded(link []byte, ip *layers.IPv4, packet []byte, mtu int) []byte {
	if toGroup(link) || ip.FragOffset != 0 || ip.Protocol == layers.IPProtocolICMPv4 && isError4(ip.Payload) {
		return nil
	}
	return build(reversed(link),
		&layers.IPv4{Version: 4, TTL: ttl, Protocol: layers.IPProtocolICMPv4, SrcIP: ip.DstIP, DstIP: ip.SrcIP},
		&layers.ICMPv4{
			TypeCode: layers.CreateICMPv4TypeCode(layers.ICMPv4TypeDestinationUnreachable, layers.ICMPv4CodeFragmentationNeeded),
			Seq:      uint16(mtu), // RFC 1191, section 4
		},
		gopacket.Payload(packet[:min(len(packet), maxQuote4)]))
}

func isError4(icmp []byte) bool {
	return len(icmp) > 0 && slices.Contains([]uint8{
		layers.ICMPv4TypeDestinationUnreachable, layers.ICMPv4TypeSourceQuench, layers.ICMPv4TypeRedirect,
		layers.ICMPv4TypeTimeExceeded, layers.ICMPv4TypeParameterProblem,
	}, icmp[0])
}

func packetTooBig(link []byte, ip *layers.IPv6, packet []byte, mtu int) []byte {
	isError := ip.NextHeader == layers.IPProtocolICMPv6 && len(ip.Payload) > 0 && ip.Payload[0] < layers.ICMPv6TypeEchoRequest
	if toGroup(link) || isError {
		return nil
	}
	back := &layers.IPv6{Version: 6, HopLimit: ttl, NextHeader: layers.IPProtocolICMPv6, SrcIP: ip.DstIP, DstIP: ip.SrcIP}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypePacketTooBig, 0)}
	if icmp.SetNetworkLayerForChecksum(back) != nil {
		return nil
	}
	body := append(binary.BigEndian.AppendUint32(nil, uint32(mtu)), packet[:min(len(packet), maxQuote6)]...)
	return build(reversed(link), back, icmp, gopacket.Payload(body))
}

func toGroup(link []byte) bool { return encap.MAC(link).IsMulticast() }

// reversed returns a link header with its two MACs swapped.
func reversed(link []byte) []byte {
	return slices.Concat(link[macsLen/2:macsLen], link[:macsLen/2], link[macsLen:])
}

// build returns a frame, or nil if the guest's headers can't be written again.
func build(link []byte, packet ...gopacket.SerializableLayer) []byte {
	buf := gopacket.NewSerializeBuffer()
	if gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, packet...) != nil {
		return nil
	}
	return slices.Concat(link, buf.Bytes())
}
