package wire

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"weft/encap"
)

var headers = []Header{
	FromGateway(encap.MAC{2}, netip.MustParseAddr("10.0.1.1"), netip.MustParseAddr("10.0.1.10")),
	FromGateway(encap.MAC{2}, netip.MustParseAddr("fd00::1"), netip.MustParseAddr("fd00::10")),
}

func TestGopacketAgreesOnDatagrams(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h, data := rapid.SampledFrom(headers).Draw(t, "header"), rapid.SliceOfN(rapid.Byte(), 1, 300).Draw(t, "data")
		h.Alert = rapid.Bool().Draw(t, "alert")
		frame := h.UDP(Datagram{SrcPort: 40000, DstPort: 40001, Data: data})

		theirs := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		udp, ok := theirs.TransportLayer().(*layers.UDP)
		if !ok || udp.SetNetworkLayerForChecksum(theirs.NetworkLayer()) != nil || !bytes.Equal(udp.Payload, data) {
			t.Fatalf("gopacket reads %v", theirs)
		}
		if err, wrong := theirs.VerifyChecksums(); err != nil || len(wrong) > 0 {
			t.Fatalf("checksums: %v, %v", err, wrong)
		}
		p, _ := Parse(append(frame, 0, 0, 0)) // with Ethernet's padding
		if d, ok := p.Datagram(); !ok || p.Src != h.Src || p.Dst != h.Dst || d.DstPort != 40001 || !bytes.Equal(d.Data, data) {
			t.Fatalf("got %+v", p)
		}
	})
}

func TestOnlyAllFragmentsMakeAPacket(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h, data := rapid.SampledFrom(headers).Draw(t, "header"), rapid.SliceOfN(rapid.Byte(), 200, 2000).Draw(t, "data")
		frames := h.fragments(layers.IPProtocolUDP, data, rapid.IntRange(68, 200).Draw(t, "mtu"))
		lost := rapid.IntRange(-1, len(frames)-1).Draw(t, "lost")
		var r Reassembler
		for i, frame := range frames {
			if i == lost {
				continue
			}
			p, _ := Parse(frame)
			if whole, ok := r.Add(p); ok != (lost < 0 && i == len(frames)-1) || ok && !bytes.Equal(whole.Payload, data) {
				t.Fatalf("after fragment %d of %d: %v, with %d bytes", i, len(frames), ok, len(whole.Payload))
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	for _, h := range headers {
		frames := h.fragments(h.icmp(), []byte{layers.ICMPv6TypeEchoRequest, 99: 0}, 112)
		f.Add(frames[0], frames[1])
		h.Alert = true
		f.Add(h.UDP(Datagram{}), []byte{})
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		var r Reassembler
		for _, frame := range [][]byte{first, second} {
			p, ok := Parse(frame)
			if !ok {
				continue
			}
			if !bytes.HasPrefix(frame[len(p.Link):], p.IP) || !bytes.HasSuffix(p.IP, p.Payload) {
				t.Fatalf("not a view of the frame: %+v", p)
			}
			if complaint := p.Complaint(NoProtocol, p.Dst); complaint != nil {
				if c, ok := Parse(complaint); !ok || c.Dst != p.Src || len(c.IP) > 1280 || c.Complaint(Expired, p.Src) != nil {
					t.Fatalf("a bad complaint: %x", complaint)
				}
			}
			if whole, ok := r.Add(p); ok {
				d, _ := whole.Datagram()
				if whole.IsFragment() || !bytes.Contains(whole.Payload, d.Data) || d.DstPort != 0 && whole.Echo(1280) != nil {
					t.Fatalf("not one whole packet: %+v", whole)
				}
			}
		}
	})
}
