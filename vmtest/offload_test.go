package vmtest

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// An offload is how much a device takes off the kernel's hands. There is no
// segmentation without checksums.
type offload string

const (
	everything offload = "all"
	checksums  offload = "checksums"
	nothing    offload = "none"
)

func (o offload) settings(uplink, wire bool) string {
	word := map[bool]string{true: "on", false: "off"}
	segments := word[o == everything && (!uplink || !wire)]
	settings := fmt.Sprintf("tx %s tso %s gso %[2]s", word[o != nothing], segments)
	if uplink {
		settings += fmt.Sprintf(" tx-udp_tnl-segmentation %[1]s tx-udp_tnl-csum-segmentation %[1]s rx %s gro %s", segments, word[o != nothing], word[o == everything])
	}
	return settings
}

// offloads has a setting for the guests, for their TAPs, and for each uplink.
type offloads struct{ guest, tap, uplink1, uplink2 offload }

func talkWithOffloads(t *testing.T, c *rig.Cluster, combinations []offloads) {
	c.Apply(t, twins)
	guests := []*rig.Guest{c.Hosts[0].TAPGuest(t, "acme/web/a"), c.Hosts[1].TAPGuest(t, "acme/web/b")}
	for _, o := range combinations {
		t.Run(fmt.Sprintf("guest=%s,tap=%s,uplinks=%s+%s", o.guest, o.tap, o.uplink1, o.uplink2), func(t *testing.T) {
			for i, uplink := range []offload{o.uplink1, o.uplink2} {
				guests[i].SetOffloads(t, lab.NIC, o.guest.settings(false, false))
				c.Hosts[i].SetOffloads(t, guests[i].Device, o.tap.settings(false, false))
				c.Hosts[i].SetOffloads(t, lab.NIC, uplink.settings(true, c.Options.Wire))
			}
			talk(t, guests[0], guests[1])
		})
	}
	// TCP would hide a few spoilt segments by sending them again.
	for _, g := range guests {
		var counters struct{ Kernel map[string]int }
		rig.Check(t, json.Unmarshal([]byte(g.Sh(t, "nstat --ignore --noupdate --json '*InCsumErrors'")), &counters))
		if len(counters.Kernel) > 0 {
			t.Errorf("%s received wrong checksums: %v", g.Path, counters.Kernel)
		}
	}
}

// Each side finishes the other's work at least once; TestSoakOffloads has every combination.
func TestDatapathOffloads(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		talkWithOffloads(t, c, []offloads{
			{everything, nothing, everything, everything},
			{everything, everything, nothing, everything},
			{nothing, everything, everything, everything},
			{checksums, checksums, checksums, nothing},
			{nothing, nothing, nothing, nothing},
		})
	})
}

func TestDatapathKeepsOffloadsFromTAPToTAP(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, twins)
		a, b := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
		c.Settle(t)
		const segments = 20
		for _, ip := range b.IPs() {
			mss := b.MTU - ipHeaderLen(ip) - 20
			data := noise(segments * mss)

			b.SetOffloads(t, 0)
			sendUnsegmented(t, a, b.Port, ip, data, mss)
			for _, frame := range receiveSegments(t, b, data, mss) {
				packet := frame.Packet()
				rig.Check(t, packet.TransportLayer().(*layers.TCP).SetNetworkLayerForChecksum(packet.NetworkLayer()))
				if err, wrong := packet.VerifyChecksums(); err != nil || len(wrong) > 0 || len(frame) != 14+b.MTU {
					t.Fatalf("a guest without offloads received an unfinished frame (%v, %v):\n%s", err, wrong, frame)
				}
			}

			b.SetOffloads(t, rig.AllOffloads)
			sendUnsegmented(t, a, b.Port, ip, data, mss)
			if frames := receiveSegments(t, b, data, mss); len(frames) == segments {
				t.Errorf("%s takes large frames, but received each segment on its own", ip)
			}
		}
	})
}

func TestDatapathSegmentsInsideAGuestsVLAN(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, "tenants: {acme: {networks: {lan: {ports: {a: {}, b: {}}}}}}")
		a, b := c.Hosts[0].TAP(t, "acme/lan/a"), c.Hosts[1].TAP(t, "acme/lan/b")
		a.IPv4, a.IPv6 = netip.MustParseAddr("192.168.7.1"), netip.MustParseAddr("fd07::1")
		c.Settle(t)
		const mss = 1300
		data := bytes.Repeat([]byte("0123456789abcdefg"), 2000)
		for _, ip := range a.IPs() {
			sendUnsegmented(t, a, b.Port, ip.Next(), data, mss, 7)
			for _, frame := range receiveSegments(t, b, data, mss) {
				packet := frame.Packet()
				rig.Check(t, packet.Layer(layers.LayerTypeTCP).(*layers.TCP).SetNetworkLayerForChecksum(packet.NetworkLayer()))
				tag, _ := packet.Layer(layers.LayerTypeDot1Q).(*layers.Dot1Q)
				if err, wrong := packet.VerifyChecksums(); err != nil || len(wrong) > 0 || tag == nil || tag.VLANIdentifier != 7 {
					t.Fatalf("a segment is spoilt (%v, %v):\n%s", err, wrong, frame)
				}
			}
		}
	})
}

// sendUnsegmented sends data in one TCP frame, as a guest with offloads does.
func sendUnsegmented(t *testing.T, from *rig.TAP, to rig.Port, ip netip.Addr, data []byte, mss int, vlans ...uint16) {
	t.Helper()
	const checksumAt = 16
	frame := from.Packet(t, to.MAC, ip, layers.IPProtocolTCP, &layers.TCP{SrcPort: 20000, DstPort: rig.DiscardPort, ACK: true, PSH: true}, gopacket.Payload(data))
	for _, vlan := range vlans {
		frame = rig.Tagged(frame, layers.EthernetTypeDot1Q, vlan)
	}
	tcpAt := 14 + 4*len(vlans) + ipHeaderLen(ip)

	// The checksum holds only the pseudo-header's sum.
	sum := uint32(layers.IPProtocolTCP) + uint32(len(frame)-tcpAt)
	sum = gopacket.ComputeChecksum(slices.Concat(from.IPLike(ip).AsSlice(), ip.AsSlice()), sum)
	binary.BigEndian.PutUint16(frame[tcpAt+checksumAt:], ^gopacket.FoldChecksum(sum))

	header := rig.VnetHeader{
		Flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, CsumStart: uint16(tcpAt), CsumOffset: checksumAt,
		GSOType: unix.VIRTIO_NET_HDR_GSO_TCPV4, GSOSize: uint16(mss), HeaderLen: uint16(tcpAt + 20),
	}
	if ip.Is6() {
		header.GSOType = unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	from.SendOffloaded(t, header, frame)
}

// receiveSegments returns the frames in which data arrives.
func receiveSegments(t *testing.T, tap *rig.TAP, data []byte, mss int) (frames []rig.Frame) {
	t.Helper()
	for arrived := 0; arrived < len(data); {
		header, frame := tap.Receive(t)
		tcp, ok := frame.Packet().Layer(layers.LayerTypeTCP).(*layers.TCP)
		if !ok || int(tcp.Seq) > len(data) || !bytes.HasPrefix(data[tcp.Seq:], tcp.Payload) {
			t.Fatalf("%s received what was not sent:\n%s", tap.Path, frame)
		}
		if len(tcp.Payload) > mss && int(header.GSOSize) != mss {
			t.Fatalf("segments of %d bytes arrived as segments of %d", mss, header.GSOSize)
		}
		arrived += len(tcp.Payload)
		frames = append(frames, frame)
	}
	return frames
}
