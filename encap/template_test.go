package encap

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"
)

func TestTemplateIsWhatGopacketWrites(t *testing.T) {
	mac, ip := rapid.Make[MAC](), rapid.Map(rapid.Make[[4]byte](), netip.AddrFrom4)
	rapid.Check(t, func(t *rapid.T) {
		link := Link{Dst: mac.Draw(t, "dst MAC"), Src: mac.Draw(t, "src MAC")}
		e := Envelope{
			Src: ip.Draw(t, "src"), Dst: ip.Draw(t, "dst"),
			DstPort: rapid.Uint16().Draw(t, "dst port"), SrcPort: rapid.Uint16().Draw(t, "src port"),
		}
		packet := make([]byte, 100)
		frame := append(make([]byte, ethernetLen), packet...)

		// Without options, gopacket leaves the lengths and the checksums zero, as slots are.
		want := gopacket.NewSerializeBuffer()
		err := gopacket.SerializeLayers(want, gopacket.SerializeOptions{},
			&layers.Ethernet{DstMAC: link.Dst[:], SrcMAC: link.Src[:], EthernetType: layers.EthernetTypeIPv4},
			&layers.IPv4{
				Version: 4, IHL: 5, Flags: layers.IPv4DontFragment, TTL: 64, Protocol: layers.IPProtocolUDP,
				SrcIP: e.Src.AsSlice(), DstIP: e.Dst.AsSlice(),
			},
			&layers.UDP{SrcPort: layers.UDPPort(e.SrcPort), DstPort: layers.UDPPort(e.DstPort)},
			&layers.VXLAN{ValidIDFlag: true},
			gopacket.Payload(frame))
		if err != nil {
			t.Fatal(err)
		}
		got := append(Template{Link: link, Envelope: e}.Bytes(), frame...)
		if !bytes.Equal(got, want.Bytes()) {
			t.Fatalf("got  %x\nwant %x", got, want.Bytes())
		}
		if grown := len(got) - ethernetLen - len(packet); grown != Overhead {
			t.Fatalf("a packet grows by %d bytes, but Overhead is %d", grown, Overhead)
		}
	})
}
