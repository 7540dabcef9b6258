package plane_test

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/internal/nstest"
	"weft/internal/switchd/plane/internal/toy"
	"weft/internal/switchd/plane/planetest"
	"weft/internal/switchd/protocol"
)

// The ports of the edge under test, which is at position 2 of pod 3.
const (
	hostA, hostB, up, miswired, undecided = 1, 2, 3, 4, 5
)

var (
	macA, macB = net.HardwareAddr{0x52, 0x54, 0, 0, 0, 0xa}, net.HardwareAddr{0x52, 0x54, 0, 0, 0, 0xb}
	ownA, ownB = net.HardwareAddr{0x7e, 3, 2, hostA, 0x80, 0}, net.HardwareAddr{0x7e, 3, 2, hostB, 0x80, 0}
	guestA     = net.HardwareAddr{0x7e, 3, 2, hostA, 0, 7}
	guestB     = net.HardwareAddr{0x7e, 3, 2, hostB, 0, 7}
	farGuest   = net.HardwareAddr{0x7e, 9, 1, 1, 0, 7}
	neighbour  = net.HardwareAddr{0x01, 0x80, 0xc2, 0, 0, 0x0e}
	everyone   = layers.EthernetBroadcast
)

func newEdge(t *testing.T) (*planetest.Switch, *toy.Mode) {
	mode := &toy.Mode{View: protocol.View{Place: protocol.Place{Pod: 3, Position: 2}}}
	for i, side := range []protocol.Side{protocol.Host, protocol.Host, protocol.Up, protocol.Miswired, protocol.Undecided} {
		mode.View.Ports = append(mode.View.Ports, protocol.Port{Number: uint8(i + 1), Side: side, Alive: true})
	}
	s := planetest.New(t)
	s.Set(mode.View, mode)
	return s, mode
}

func frame(t *testing.T, dst, src net.HardwareAddr, etherType layers.EthernetType, rest ...gopacket.SerializableLayer) []byte {
	buf := gopacket.NewSerializeBuffer()
	all := append([]gopacket.SerializableLayer{&layers.Ethernet{DstMAC: dst, SrcMAC: src, EthernetType: etherType}}, rest...)
	nstest.Check(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, all...))
	return buf.Bytes()
}

func udp(t *testing.T, dst, src net.HardwareAddr, port int) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 9, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{10, 0, 0, 2}}
	u := &layers.UDP{SrcPort: layers.UDPPort(port), DstPort: 9}
	nstest.Check(t, u.SetNetworkLayerForChecksum(ip))
	return frame(t, dst, src, layers.EthernetTypeIPv4, ip, u)
}

func arp(t *testing.T, dst, src, target net.HardwareAddr) []byte {
	return frame(t, dst, src, layers.EthernetTypeARP, &layers.ARP{
		AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPReply,
		SourceHwAddress: src, SourceProtAddress: net.IP{10, 0, 0, 1}, DstHwAddress: target, DstProtAddress: net.IP{10, 0, 0, 2},
	})
}

func solicitation(t *testing.T, src net.HardwareAddr) []byte {
	ip := &layers.IPv6{Version: 6, HopLimit: 255, NextHeader: layers.IPProtocolICMPv6, SrcIP: net.ParseIP("fd00::1"), DstIP: net.ParseIP("ff02::1:ff00:2")}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborSolicitation, 0)}
	nstest.Check(t, icmp.SetNetworkLayerForChecksum(ip))
	nonce := layers.ICMPv6Option{Type: 14, Data: macA}
	return frame(t, net.HardwareAddr{0x33, 0x33, 0xff, 0, 0, 2}, src, layers.EthernetTypeIPv6, ip, icmp, &layers.ICMPv6NeighborSolicitation{
		TargetAddress: net.ParseIP("fd00::2"), Options: layers.ICMPv6Options{nonce, {Type: layers.ICMPv6OptSourceAddress, Data: src}, nonce},
	})
}

func wantExit(t *testing.T, got []protocol.Exit, port uint8, frame []byte) {
	t.Helper()
	if len(got) != 1 || got[0].Port != port || !bytes.Equal(got[0].Frame, frame) {
		t.Fatalf("got %x, want on port %d only: %x", got, port, frame)
	}
}

func TestHostsMeetUnderTheirLocations(t *testing.T) {
	s, mode := newEdge(t)
	wantExit(t, s.Compare(mode, hostA, udp(t, ownB, macA, 1)), hostB, udp(t, everyone, ownA, 1))
	wantExit(t, s.Compare(mode, hostA, arp(t, everyone, macA, macB)), hostB, arp(t, everyone, ownA, macB))
	wantExit(t, s.Compare(mode, hostB, arp(t, ownA, macB, ownA)), hostA, arp(t, macA, ownB, macA))
	wantExit(t, s.Compare(mode, hostA, udp(t, ownB, macA, 1)), hostB, udp(t, macB, ownA, 1))
	wantExit(t, s.Compare(mode, hostA, solicitation(t, macA)), hostB, solicitation(t, ownA))
}

// As when a plain bridge joins two ports.
func TestABroadcastThatComesBackIsDropped(t *testing.T) {
	s, mode := newEdge(t)
	s.Compare(mode, hostB, arp(t, everyone, macB, macA))
	for _, src := range []net.HardwareAddr{ownA, ownB, {0x7e, 9, 1, 1, 0x80, 0}} {
		if exits := s.Compare(mode, hostB, arp(t, everyone, src, macB)); exits != nil {
			t.Errorf("that of %s left again as %x", src, exits)
		}
	}
	wantExit(t, s.Compare(mode, hostA, udp(t, ownB, macA, 1)), hostB, udp(t, macB, ownA, 1))

	burntIn := net.HardwareAddr{0, 0x1b, 0x21, 1, 0x80, 0}
	wantExit(t, s.Compare(mode, hostA, udp(t, ownB, burntIn, 1)), hostB, udp(t, macB, ownA, 1))
}

func TestGuestsAndLabelsPassUnchanged(t *testing.T) {
	s, mode := newEdge(t)
	for _, f := range [][]byte{udp(t, guestB, guestA, 1), frame(t, guestB, macA, toy.Labelled)} {
		wantExit(t, s.Compare(mode, hostA, f), hostB, f)
	}
}

func TestDropsHaveReasons(t *testing.T) {
	s, mode := newEdge(t)
	want := map[string]uint64{}
	for i, c := range []struct {
		in     uint8
		frame  []byte
		reason string
	}{
		{hostA, udp(t, farGuest, guestB, 1), "source"},
		{hostA, udp(t, ownB, guestA, 1), "source"},
		{hostA, udp(t, guestB, ownA, 1), "source"},
		{hostA, udp(t, ownB, everyone, 1), "source"},
		{hostA, frame(t, guestB, ownB, toy.Labelled), "source"},
		{hostA, frame(t, ownB, macA, toy.Labelled), "source"},
		{hostA, frame(t, guestB, farGuest, layers.EthernetTypeDot1Q, &layers.Dot1Q{Type: toy.Labelled}), "source"},
		{hostA, udp(t, macB, macA, 1), "no-route"},
		{hostA, udp(t, neighbour, macA, 1), "link-local"},
		{hostA, frame(t, neighbour, macA, layers.EthernetTypeDot1Q, &layers.Dot1Q{VLANIdentifier: 5, Type: 0x88b5}), "link-local"},
		{miswired, udp(t, guestA, farGuest, 1), "port-disabled"},
		{undecided, udp(t, guestA, farGuest, 1), "port-disabled"},
		{up, udp(t, net.HardwareAddr{0x7e, 3, 2, miswired, 0, 1}, farGuest, 1), "dead-port"},
		{up, udp(t, net.HardwareAddr{0x7e, 3, 2, 99, 0, 1}, farGuest, 1), "no-route"},
	} {
		want[c.reason]++
		if exits := s.Compare(mode, c.in, c.frame); exits != nil || !maps.Equal(s.Drops(), want) {
			t.Fatalf("frame %d left as %x, and the drops are %v, not %v", i, exits, s.Drops(), want)
		}
	}
}

func TestKeepalivesAreEchoedAndCountedOnEveryPort(t *testing.T) {
	s, mode := newEdge(t)
	keepalive, echo := frame(t, neighbour, macA, 0x88b5, gopacket.Payload{1, 0x80}), frame(t, neighbour, macA, 0x88b5, gopacket.Payload{1, 0x81})
	for _, p := range mode.View.Ports {
		wantExit(t, s.Send(p.Number, keepalive), p.Number, echo)
		if exits := s.Send(p.Number, echo); exits != nil || s.Plane.Echoes(p.Number) != 1 {
			t.Errorf("port %d counts %d echoes, and sent %x", p.Number, s.Plane.Echoes(p.Number), exits)
		}
	}
}

func TestForwardingOutlivesTheDaemon(t *testing.T) {
	s, mode := newEdge(t)
	mode.Pods = map[uint32]uint32{9: hostB}
	s.Set(mode.View, mode)
	f := udp(t, farGuest, guestA, 1)
	s.Reopen(func() { wantExit(t, s.Send(hostA, f), hostB, f) })
	if !s.Plane.Forwarding() {
		t.Error("the new plane does not see its predecessor's program")
	}
	wantExit(t, s.Send(hostA, f), hostB, f)

	s.Set(mode.View, &toy.Mode{})
	wantExit(t, s.Send(hostA, f), up, f)

	nstest.Check(t, s.Plane.Halt())
	if exits := s.Send(hostA, f); exits != nil || s.Plane.Forwarding() || s.Drops()["no-mode"] != 1 {
		t.Errorf("a halted switch sent %x, and dropped %v", exits, s.Drops())
	}
}

func TestSetsOfPortsSpanAllNumbers(t *testing.T) {
	s, r := planetest.New(t), rand.New(rand.NewPCG(1, 2))
	mode := &toy.Mode{View: protocol.View{Place: protocol.Place{Pod: 3, Position: 2}}}
	used := map[uint8]bool{}
	numbers := []uint8{1, 2, 31, 32, 63, 64, 65, 127, 128, 191, 192, 255}
	for range 40 {
		mode.View.Ports = []protocol.Port{{Number: hostA, Side: protocol.Host, Alive: true}}
		for _, n := range numbers[1:] {
			side := []protocol.Side{protocol.Host, protocol.Up}[r.IntN(2)]
			mode.View.Ports = append(mode.View.Ports, protocol.Port{Number: n, Side: side, Alive: r.IntN(4) > 0})
		}
		s.Set(mode.View, mode)
		s.Compare(mode, hostA, arp(t, everyone, macA, macB))
		for flow := range 40 {
			for _, exit := range s.Compare(mode, hostA, udp(t, farGuest, guestA, flow)) {
				used[exit.Port] = true
			}
		}
	}
	if got := slices.Sorted(maps.Keys(used)); !slices.Equal(got, numbers[1:]) {
		t.Errorf("flows left by %v, want %v", got, numbers[1:])
	}
}
