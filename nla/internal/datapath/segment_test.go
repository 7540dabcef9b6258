package datapath

import (
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/internal/model"
	"weft/internal/nstest"
)

// fromSegment is a frame as another host sends it here from its own link to the segment.
func fromSegment(frame []byte) []byte {
	outer := header4(there, here, layers.IPProtocolUDP)
	outer.TTL = 127
	return wrap(nextHopMAC, uplinkMAC, outer, 50000, webVNI, frame)
}

func TestSegmentIsJoinedByOneHostAndMakesNoLoop(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		n := h.state.View.Networks["acme/web"]
		n.Physical = model.Physical{Interface: "segment", Hosts: []model.HostName{"here", "there"}}
		h.state.View.Networks[n.Name] = n
		delete(h.state.View.Ports, "acme/web/b")
		delete(h.state.View.Ports, "acme/web/d")
		segment, guest := newWire(t, "segment"), h.guests["acme/web/a"]
		segment.slot, h.guests["segment"] = h.SegmentSlot(segment.link.Attrs().Index, nil), segment
		h.state.Segments = []Segment{{Slot: segment.slot, Ifindex: segment.link.Attrs().Index, Network: n.Name}}
		h.sync(t)
		segment.send(t, udp4(idle, a))
		h.expectSilence(t)

		// Port idle runs nowhere, so its machine may be on the segment.
		nstest.Check(t, h.slow.SendBeacon(webVNI, segment.slot, 1, 5))
		h.expectTunnelled(t, there, webVNI, beaconFrame(webVNI, 1, 5))
		segment.expect(t, beaconFrame(webVNI, 1, 5))
		segment.send(t, beaconFrame(webVNI, 1, 5))
		segment.send(t, beaconFrame(twinVNI, 2, 9))
		segment.send(t, udp4(idle, a))
		guest.expect(t, udp4(idle, a))
		guest.send(t, udp4(a, idle))
		segment.expect(t, udp4(a, idle))
		h.uplink.send(t, arriving(there, webVNI, udp4(c, idle)))
		segment.expect(t, udp4(c, idle))

		bpdu := udp4(a, b.withMAC([6]byte{1, 0x80, 0xc2}))
		h.expectDrop(t, segment, "forbidden", func() {
			guest.send(t, bpdu)
			h.expectTunnelled(t, there, webVNI, bpdu)
		})

		// There takes itself for the joiner too.
		h.uplink.send(t, fromSegment(udp4(stranger, broadcast)))
		guest.expect(t, udp4(stranger, broadcast))
		h.uplink.send(t, fromSegment(udp4(stranger, idle)))
		guest.expect(t, udp4(stranger, idle))
		h.expectDrop(t, segment, "source-mac", func() { segment.send(t, udp4(c, broadcast)) })
		h.expectDrop(t, guest, "ethertype", func() { guest.send(t, patched(beaconFrame(webVNI, 2, 9), 6, a.mac[:]...)) })
		h.expectDrop(t, guest, "forbidden", func() { guest.send(t, udp4(a, b.withMAC([6]byte(beaconFrame(0, 0, 0))))) })

		h.uplink.send(t, arriving(there, webVNI, beaconFrame(webVNI, 2, 6)))
		eventually(t, "there is the joiner", func() bool { return h.slow.LastBeacon(webVNI).Term == 6 })
		guest.send(t, udp4(a, idle))
		h.expectTunnelled(t, there, webVNI, udp4(a, idle))
		segment.send(t, udp4(idle, a))
		h.expectSilence(t)
	})
}
