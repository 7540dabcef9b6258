package slowpath

import (
	"bytes"
	"encoding/binary"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"weft/nla/internal/slowpath/wire"
)

const mtu = 1450

var (
	senderMAC, targetMAC = []byte{2, 0, 0, 0, 0, 1}, []byte{2, 0, 0, 0, 0, 2}
	groupMAC             = []byte{1, 0, 0x5e, 0, 0, 1}
	sender4, target4     = net.IP{10, 0, 1, 1}, net.IP{10, 0, 1, 2}
	sender6, target6     = net.ParseIP("fd00::1"), net.ParseIP("fd00::2")

	type4, type6 = []byte{0x08, 0x00}, []byte{0x86, 0xdd}
	twoTags      = []byte{0x88, 0xa8, 0, 5, 0x81, 0x00, 0, 7}

	routerAlert = layers.IPv4Option{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}} // in every fragment
	recordRoute = layers.IPv4Option{OptionType: 7, OptionLength: 7, OptionData: []byte{4, 0, 0, 0, 0}}
)

func payload(first byte, n int) gopacket.Payload {
	b := make([]byte, n)
	for i := range b {
		b[i] = first + byte(i%251)
	}
	return b
}

func ipv4(protocol layers.IPProtocol, flags layers.IPv4Flag) *layers.IPv4 {
	return &layers.IPv4{Version: 4, TOS: 0xb8, Id: 77, TTL: 9, Flags: flags, Protocol: protocol, SrcIP: sender4, DstIP: target4}
}

func ipv6(next layers.IPProtocol) *layers.IPv6 {
	return &layers.IPv6{Version: 6, HopLimit: 9, NextHeader: next, SrcIP: sender6, DstIP: target6}
}

func toTarget(rest ...[]byte) []byte {
	return slices.Concat(targetMAC, senderMAC, slices.Concat(rest...))
}

func shrinkFrame(frame []byte, mtu int) (fragments [][]byte, complaint []byte) {
	p, ok := wire.Parse(frame)
	if !ok {
		return nil, nil
	}
	return shrink(p, mtu, p.Dst)
}

// sumsUp checks an Internet checksum (RFC 1071), without gopacket's help.
func sumsUp(parts ...[]byte) bool {
	sum := 0
	for i, b := range slices.Concat(parts...) {
		sum += int(b) << (8 * (1 - i%2))
	}
	return sum%0xffff == 0
}

func decode4(t rapid.TB, frame, link []byte) *layers.IPv4 {
	t.Helper()
	packet, ok := bytes.CutPrefix(frame, link)
	var ip layers.IPv4
	if !ok || ip.DecodeFromBytes(packet, gopacket.NilDecodeFeedback) != nil || int(ip.Length) != len(packet) || !sumsUp(ip.Contents) {
		t.Fatalf("not a sound IPv4 packet behind %x: %.100x", link, frame)
	}
	return &ip
}

// checkFragments reassembles them as their receiver would.
func checkFragments(t rapid.TB, frame []byte, fragments [][]byte, mtu int) {
	t.Helper()
	p, _ := wire.Parse(frame)
	link := p.Link
	var whole layers.IPv4
	if err := whole.DecodeFromBytes(frame[len(link):], gopacket.NilDecodeFeedback); err != nil {
		t.Fatalf("fragments of what is not IPv4: %v", err)
	}
	var data []byte
	for i, f := range fragments {
		ip, flags := decode4(t, f, link), whole.Flags
		if i < len(fragments)-1 {
			flags |= layers.IPv4MoreFragments
		}
		if int(ip.Length) > mtu || ip.Flags != flags || 8*int(ip.FragOffset) != 8*int(whole.FragOffset)+len(data) {
			t.Fatalf("fragment %d, after %d bytes: length %d, flags %v, offset %d", i, len(data), ip.Length, ip.Flags, ip.FragOffset)
		}
		if ip.Id != whole.Id || ip.TOS != whole.TOS || ip.TTL != whole.TTL || ip.Protocol != whole.Protocol ||
			!ip.SrcIP.Equal(whole.SrcIP) || !ip.DstIP.Equal(whole.DstIP) {
			t.Fatalf("fragment %d has the header %x; the packet had %x", i, ip.Contents, whole.Contents)
		}
		data = append(data, ip.Payload...)
	}
	if !bytes.Equal(data, whole.Payload) || len(whole.Contents)+len(data) != int(whole.Length) {
		t.Fatalf("%d fragments hold %d bytes, which are not those of the packet of %d", len(fragments), len(data), whole.Length)
	}
}

func TestFragmentsReassemble(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		mtu := rapid.IntRange(minMTU, 9216).Draw(t, "mtu")
		ip := ipv4(layers.IPProtocolUDP, rapid.SampledFrom([]layers.IPv4Flag{0, layers.IPv4MoreFragments}).Draw(t, "flags"))
		ip.FragOffset = rapid.Uint16Max(1000).Draw(t, "offset")
		ip.Options = rapid.SliceOfN(rapid.SampledFrom([]layers.IPv4Option{routerAlert, recordRoute}), 0, 5).Draw(t, "options")
		link := toTarget(rapid.SampledFrom([][]byte{nil, twoTags}).Draw(t, "tags"), type4)
		frame := build(link, ip, payload(0, mtu+rapid.IntRange(-19, 20000).Draw(t, "excess")))

		fragments, complaint := shrinkFrame(frame, mtu)
		if complaint != nil {
			t.Fatalf("a complaint: %x", complaint)
		}
		checkFragments(t, frame, fragments, mtu)
	})
}

func TestOnlyCopiedOptionsRepeat(t *testing.T) {
	ip, link := ipv4(layers.IPProtocolUDP, 0), toTarget(type4)
	ip.Options = []layers.IPv4Option{recordRoute, routerAlert}
	fragments, _ := shrinkFrame(build(link, ip, payload(0, mtu)), mtu)
	var got [][]byte
	for _, f := range fragments {
		got = append(got, decode4(t, f, link).Contents[20:])
	}
	if want := [][]byte{{7, 7, 4, 0, 0, 0, 0, 148, 4, 0, 0, 0}, {148, 4, 0, 0}}; !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("the options are %v, want %v", got, want)
	}
}

func TestFragmentationNeeded(t *testing.T) {
	link := toTarget(twoTags, type4)
	frame := build(link, ipv4(layers.IPProtocolICMPv4, layers.IPv4DontFragment), payload(layers.ICMPv4TypeEchoRequest, mtu-20+1))
	fragments, complaint := shrinkFrame(frame, mtu)
	ip := decode4(t, complaint, slices.Concat(senderMAC, targetMAC, twoTags, type4))
	if fragments != nil || !ip.SrcIP.Equal(target4) || !ip.DstIP.Equal(sender4) || ip.Protocol != layers.IPProtocolICMPv4 || ip.Length != 576 {
		t.Fatalf("got %d fragments, and the header %x", len(fragments), ip.Contents)
	}
	icmp := ip.Payload
	if icmp[0] != 3 || icmp[1] != 4 || binary.BigEndian.Uint32(icmp[4:]) != mtu || !sumsUp(icmp) || !bytes.HasPrefix(frame[len(link):], icmp[8:]) {
		t.Errorf("the ICMP message is %.60x", icmp)
	}
}

func TestPacketTooBig(t *testing.T) {
	link := toTarget(type6)
	frame := build(link, ipv6(layers.IPProtocolICMPv6), payload(layers.ICMPv6TypeEchoRequest, mtu-40+1))
	fragments, complaint := shrinkFrame(frame, mtu)
	packet, ok := bytes.CutPrefix(complaint, slices.Concat(senderMAC, targetMAC, type6))
	var ip layers.IPv6
	if fragments != nil || !ok || len(packet) != 1280 || ip.DecodeFromBytes(packet, gopacket.NilDecodeFeedback) != nil ||
		!ip.SrcIP.Equal(target6) || !ip.DstIP.Equal(sender6) || ip.NextHeader != layers.IPProtocolICMPv6 {
		t.Fatalf("got %d fragments, and the complaint %.80x", len(fragments), complaint)
	}
	icmp := ip.Payload
	pseudoHeader := slices.Concat(ip.SrcIP, ip.DstIP, binary.BigEndian.AppendUint16(nil, ip.Length), []byte{0, byte(ip.NextHeader)})
	if icmp[0] != 2 || icmp[1] != 0 || binary.BigEndian.Uint32(icmp[4:]) != mtu || !sumsUp(pseudoHeader, icmp) || !bytes.HasPrefix(frame[len(link):], icmp[8:]) {
		t.Errorf("the ICMP message is %.60x", icmp)
	}
}

// unanswered are frames that get neither fragments nor an error.
func unanswered() map[string][]byte {
	const udp, dontFragment = layers.IPProtocolUDP, layers.IPv4DontFragment
	big := payload(0, 2*mtu)
	later, last := ipv4(udp, dontFragment), ipv4(udp, 0)
	later.FragOffset, last.FragOffset = 1, 1<<13-1
	return map[string][]byte{
		"IPv4 that fits":        build(toTarget(twoTags, type4), ipv4(udp, dontFragment), payload(0, mtu-20)),
		"IPv6 that fits":        build(toTarget(type6), ipv6(udp), payload(0, mtu-40)),
		"IPv4 to a group":       build(slices.Concat(groupMAC, senderMAC, type4), ipv4(udp, dontFragment), big),
		"IPv6 to a group":       build(slices.Concat(groupMAC, senderMAC, type6), ipv6(udp), big),
		"an ICMP error":         build(toTarget(type4), ipv4(layers.IPProtocolICMPv4, dontFragment), payload(layers.ICMPv4TypeTimeExceeded, mtu)),
		"an ICMPv6 error":       build(toTarget(type6), ipv6(layers.IPProtocolICMPv6), payload(layers.ICMPv6TypePacketTooBig, mtu)),
		"a later fragment":      build(toTarget(type4), later, big),
		"past the last offset":  build(toTarget(type4), last, big),
		"IPv4 that is cut off":  build(toTarget(type4), ipv4(udp, 0), big)[:mtu+100],
		"IPv4 without a header": toTarget(type4, big),
		"not IP":                toTarget([]byte{0x88, 0xb5}, big),
		"nothing but tags":      toTarget(bytes.Repeat(twoTags, mtu)),
	}
}

func TestUnanswered(t *testing.T) {
	for name, frame := range unanswered() {
		if fragments, complaint := shrinkFrame(frame, mtu); fragments != nil || complaint != nil {
			t.Errorf("%s: got %d fragments, and the complaint %.60x", name, len(fragments), complaint)
		}
	}
}

func FuzzShrink(f *testing.F) {
	options := ipv4(layers.IPProtocolUDP, 0)
	options.Options = []layers.IPv4Option{recordRoute, routerAlert}
	f.Add(build(toTarget(twoTags, type4), options, payload(0, 100)), uint16(minMTU))
	f.Add(build(toTarget(type4), ipv4(layers.IPProtocolICMPv4, layers.IPv4DontFragment), payload(8, 100)), uint16(minMTU))
	f.Add(build(toTarget(type6), ipv6(layers.IPProtocolICMPv6), payload(128, 100)), uint16(minMTU))
	f.Add(build(toTarget(type4), options, payload(0, 100)), uint16(0))
	f.Fuzz(func(t *testing.T, frame []byte, mtu uint16) {
		before := slices.Clone(frame)
		fragments, complaint := shrinkFrame(frame, int(mtu))
		switch {
		case !bytes.Equal(frame, before):
			t.Fatal("the frame has changed, though it may be replayed")
		case fragments != nil && complaint != nil:
			t.Fatal("both fragments and a complaint")
		case fragments != nil:
			checkFragments(t, frame, fragments, int(mtu))
		case complaint != nil:
			p, _ := wire.Parse(complaint)
			link := p.Link
			if !bytes.Equal(link[:6], frame[6:12]) || link[6]&1 != 0 || len(complaint)-len(link) > 1280 {
				t.Fatalf("a complaint of %d bytes, with the link header %x", len(complaint), link)
			}
		}
	})
}
