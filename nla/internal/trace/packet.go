package trace

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/slowpath/wire"
)

const (
	// maxSize is past every MTU, and within what the kernel gives a test run.
	maxSize = 12000
	maxVLAN = 4094
	// The first of the dynamic ports (RFC 6335), and the web's.
	defaultFromPort, defaultPort = 49152, 80
)

// A packet is the description of one. Its addresses may be yet to be filled in.
type packet struct {
	fromMAC, toMAC *encap.MAC
	from, to       netip.Addr
	asks           bool // it is ARP, or a neighbour solicitation
	protocol       model.Protocol
	fromPort, port uint16
	tcp            layers.TCP // has the flags
	size           int
	ttl            uint8
	tag            encap.Tag
	mayFragment    bool
}

func parsePacket(m *rpc.TracePacket) (p packet, err error) {
	var errs []error
	address := func(what, text string) netip.Addr {
		a, err := netip.ParseAddr(text)
		if err != nil || a.Zone() != "" || a.Is4In6() {
			errs = append(errs, fmt.Errorf("%s %.80q is not an IP address", what, text))
		}
		return a
	}
	mac := func(flag, text string) *encap.MAC {
		if text == "" {
			return nil
		}
		mac, err := encap.ParseMAC(text)
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", flag, err))
		}
		return &mac
	}
	upTo := func(flag string, n, most uint32) uint16 {
		if n > most {
			errs = append(errs, fmt.Errorf("%s %d is too large: the most is %d", flag, n, most))
		}
		return uint16(n)
	}
	p = packet{
		to: address("the destination", m.GetTo()), fromMAC: mac("--from-mac", m.GetFromMac()), toMAC: mac("--to-mac", m.GetToMac()),
		fromPort: upTo("--from-port", cmp.Or(m.GetFromPort(), defaultFromPort), math.MaxUint16), port: upTo("--port", cmp.Or(m.GetPort(), defaultPort), math.MaxUint16),
		size: int(upTo("--size", m.GetSize(), maxSize)), ttl: wire.DefaultHops, mayFragment: m.GetMayFragment(),
	}
	if m.GetFromIp() != "" {
		if p.from = address("--from-ip", m.GetFromIp()); errs == nil && p.from.Is4() != p.to.Is4() {
			errs = append(errs, fmt.Errorf("--from-ip %s can't send to %s: give two addresses of one family", p.from, p.to))
		}
	}
	if m.Ttl != nil {
		p.ttl = uint8(upTo("--ttl", m.GetTtl(), math.MaxUint8))
	}
	if m.GetVlan() != 0 {
		p.tag = encap.TagOf(upTo("--vlan", m.GetVlan(), maxVLAN))
	}
	if err := errors.Join(append(errs, p.parseProtocol(m))...); err != nil {
		return p, err
	}
	// Whether the headers fit its size doesn't depend on the addresses that are yet to be found.
	draft := p
	draft.fromMAC, draft.toMAC, draft.from = new(encap.MAC), new(encap.MAC), p.to
	_, err = draft.frame()
	return p, err
}

func (p *packet) parseProtocol(m *rpc.TracePacket) (err error) {
	hasPorts, flags := m.GetPort()|m.GetFromPort() != 0, m.GetTcpFlags()
	switch name := m.GetProtocol(); {
	case strings.EqualFold(name, protocolARP):
		p.asks = true
	case name == "" && (hasPorts || len(flags) > 0):
		p.protocol = model.ProtocolTCP
	case name == "":
		p.protocol = model.ProtocolICMP
	default:
		if p.protocol, _ = model.ParseProtocol(name); p.protocol == model.ProtocolAny {
			return fmt.Errorf("--proto %.80q is no packet's protocol: use a name such as tcp, udp, icmp or arp, or a number from 1 to 255", name)
		}
	}
	if hasPorts && !p.protocol.HasPorts() {
		return fmt.Errorf("--proto %s has no ports: use tcp, udp or sctp, or leave them out", m.GetProtocol())
	}
	if len(flags) > 0 && p.protocol != model.ProtocolTCP {
		return fmt.Errorf("--proto %s has no --tcp-flags: leave them out", m.GetProtocol())
	}
	p.tcp.SYN = len(flags) == 0
	known := map[string]*bool{"fin": &p.tcp.FIN, "syn": &p.tcp.SYN, "rst": &p.tcp.RST, "psh": &p.tcp.PSH, "ack": &p.tcp.ACK}
	for _, name := range flags {
		flag := known[strings.ToLower(name)]
		if flag == nil {
			return fmt.Errorf("--tcp-flags has %.80q: use fin, syn, rst, psh or ack", name)
		}
		*flag = true
	}
	return nil
}

// question returns the packet with which p's sender asks who has an address.
func (p packet) question(target netip.Addr) packet {
	return packet{fromMAC: p.fromMAC, from: p.from, to: target, asks: true}
}

// frame needs all addresses, but for the destination MAC of a question.
func (p packet) frame() ([]byte, error) {
	var upper []gopacket.SerializableLayer
	protocol, to, toMAC := layers.IPProtocol(p.protocol), p.to, p.toMAC
	switch {
	case p.asks && to.Is4():
		return p.serialize(cmp.Or(toMAC, &wire.BroadcastMAC), layers.EthernetTypeARP, &layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			SourceHwAddress: p.fromMAC[:], SourceProtAddress: p.from.AsSlice(), DstHwAddress: make([]byte, macLen), DstProtAddress: to.AsSlice(),
		})
	case p.asks:
		protocol, to, p.ttl, p.size = layers.IPProtocolICMPv6, wire.SolicitedGroup(to), math.MaxUint8, 0
		toMAC = cmp.Or(toMAC, new(wire.GroupMAC(to)))
		upper = append(upper, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborSolicitation, 0)},
			&layers.ICMPv6NeighborSolicitation{TargetAddress: p.to.AsSlice(), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: p.fromMAC[:]}}})
	case p.protocol == model.ProtocolICMP && to.Is4():
		upper = append(upper, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(layers.ICMPv4TypeEchoRequest, 0)})
	case p.protocol == model.ProtocolICMP:
		protocol = layers.IPProtocolICMPv6
		upper = append(upper, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeEchoRequest, 0)}, &layers.ICMPv6Echo{})
	case p.protocol == model.ProtocolTCP:
		p.tcp.SrcPort, p.tcp.DstPort = layers.TCPPort(p.fromPort), layers.TCPPort(p.port)
		upper = append(upper, &p.tcp)
	case p.protocol == model.ProtocolUDP:
		upper = append(upper, &layers.UDP{SrcPort: layers.UDPPort(p.fromPort), DstPort: layers.UDPPort(p.port)})
	case p.protocol == model.ProtocolSCTP:
		upper = append(upper, &layers.SCTP{SrcPort: layers.SCTPPort(p.fromPort), DstPort: layers.SCTPPort(p.port)})
	default:
		upper = append(upper, gopacket.Payload(make([]byte, 8)))
	}

	etherType := layers.EthernetTypeIPv6
	var ip gopacket.SerializableLayer = &layers.IPv6{Version: 6, HopLimit: p.ttl, NextHeader: protocol, SrcIP: p.from.AsSlice(), DstIP: to.AsSlice()}
	if to.Is4() {
		v4 := &layers.IPv4{Version: 4, TTL: p.ttl, Protocol: protocol, SrcIP: p.from.AsSlice(), DstIP: to.AsSlice()}
		if etherType, ip = layers.EthernetTypeIPv4, v4; !p.mayFragment {
			v4.Flags = layers.IPv4DontFragment
		}
	}
	stack := slices.Insert(upper, 0, ip)
	bare, err := p.serialize(toMAC, etherType, stack...)
	if p.size == 0 || err != nil {
		return bare, err
	}
	_, bare = encap.Untag(bare)
	least := len(bare) - ethernetLen
	if p.size < least {
		return nil, fmt.Errorf("--size %d is too small: this packet's headers take %d bytes", p.size, least)
	}
	return p.serialize(toMAC, etherType, append(stack, gopacket.Payload(make([]byte, p.size-least)))...)
}

// serialize leaves the checksums out, since no program looks at them.
func (p packet) serialize(to *encap.MAC, etherType layers.EthernetType, stack ...gopacket.SerializableLayer) ([]byte, error) {
	buf := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, stack...)
	return p.tag.Onto(slices.Concat(to[:], p.fromMAC[:], be.AppendUint16(nil, uint16(etherType)), buf.Bytes())), err
}
