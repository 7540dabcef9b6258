package wire

import (
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket/layers"
)

// How much of a packet an error may quote (RFC 1812, 4.3.2.3; RFC 4443, 2.4).
const (
	maxQuote4 = 576 - ipv4Len - icmpLen
	maxQuote6 = 1280 - ipv6Len - icmpLen
)

// A Problem is an ICMP error: its type and code in each family.
type Problem struct {
	v4, v6 [2]uint8
	mtu    int
}

// The problems of RFC 1812, 5.2.7, and RFC 4443, 3.
var (
	NoRoute    = Problem{v4: [2]uint8{3, 0}, v6: [2]uint8{1, 0}}
	NoHost     = Problem{v4: [2]uint8{3, 1}, v6: [2]uint8{1, 3}}
	NoProtocol = Problem{v4: [2]uint8{3, 2}, v6: [2]uint8{4, 1}}
	NoPort     = Problem{v4: [2]uint8{3, 3}, v6: [2]uint8{1, 4}}
	Prohibited = Problem{v4: [2]uint8{3, 13}, v6: [2]uint8{1, 1}}
	Expired    = Problem{v4: [2]uint8{11, 0}, v6: [2]uint8{3, 0}}
)

// TooBig returns the problem of a packet that exceeds an MTU.
func TooBig(mtu int) Problem { return Problem{v4: [2]uint8{3, 4}, v6: [2]uint8{2, 0}, mtu: mtu} }

// Complaint returns the frame that tells the packet's sender of a problem, or
// nil where none may be sent (RFC 1812, 4.3.2.7; RFC 4443, 2.4).
func (p Packet) Complaint(problem Problem, from netip.Addr) []byte {
	if !from.IsValid() || p.DstMAC().IsMulticast() || !single(p.Src) || !single(p.Dst) || p.piece.offset != 0 || p.isError() {
		return nil
	}
	kind, quote, word := problem.v4, maxQuote4, problem.mtu
	if p.Src.Is6() {
		kind, quote = problem.v6, maxQuote6
		if problem == NoProtocol {
			word = p.protocolAt
		}
	}
	h := p.Back()
	h.Src = from
	return h.ICMP(append(be.AppendUint32([]byte{kind[0], kind[1], 0, 0}, uint32(word)), p.IP[:min(len(p.IP), quote)]...))
}

// single reports whether an address can name one machine on a network.
func single(a netip.Addr) bool { return a.IsGlobalUnicast() || a.IsLinkLocalUnicast() }

func (p Packet) isError() bool {
	t, ok := p.ICMPType()
	switch {
	case !ok:
		return p.Protocol == p.icmp()
	case p.Src.Is6():
		return t < layers.ICMPv6TypeEchoRequest || t == layers.ICMPv6TypeRedirect
	}
	return slices.Contains([]uint8{
		layers.ICMPv4TypeDestinationUnreachable, layers.ICMPv4TypeSourceQuench, layers.ICMPv4TypeRedirect,
		layers.ICMPv4TypeTimeExceeded, layers.ICMPv4TypeParameterProblem,
	}, t)
}

// Echo returns the frames that answer the packet, if it is a ping.
func (p Packet) Echo(mtu int) [][]byte {
	request, reply := uint8(layers.ICMPv4TypeEchoRequest), uint8(layers.ICMPv4TypeEchoReply)
	if p.Src.Is6() {
		request, reply = layers.ICMPv6TypeEchoRequest, layers.ICMPv6TypeEchoReply
	}
	if t, ok := p.ICMPType(); !ok || t != request || !single(p.Src) {
		return nil
	}
	h := p.Back()
	return h.fragments(p.Protocol, h.summed(append([]byte{reply}, p.Payload[1:]...)), mtu)
}
