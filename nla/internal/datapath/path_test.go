package datapath

import (
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/fabric"
	"weft/internal/nstest"
	"weft/nla/internal/steer"
)

func (h *host) steerAll(path int, gap time.Duration) {
	h.steering.With(2, func(g steer.Gauges) {
		for i := range steer.Buckets {
			g.Steer(i, path, Now(), gap)
		}
	})
}

func TestFlowsGoWhereTheyAreSteered(t *testing.T) {
	h := newHost(t, Options{})
	takes := func(want uint16) {
		t.Helper()
		h.guests["acme/web/a"].send(t, udp4(a, c))
		if got := uint16(h.expectTunnelled(t, there, webVNI, udp4(a, c))) - FirstPathPort; got != want {
			t.Fatalf("the flow took path %d, want %d", got, want)
		}
		h.steering.With(2, func(g steer.Gauges) {
			if used := g.TakeUsed(); used != 1<<want {
				t.Fatalf("the paths in use are %b", used)
			}
		})
	}
	h.route(h.state.View.Hosts["there"], func(p *Path) { p.Unproven = true })
	h.sync(t)
	takes(0)
	h.steerAll(31, 0)
	takes(31)
	for _, frame := range [][]byte{udp6(a, c), exotic(a, c)} {
		frame = tagged(frame, layers.EthernetTypeDot1Q, 7)
		h.guests["acme/plain/a"].send(t, frame)
		if port := uint16(h.expectTunnelled(t, there, plainVNI, frame)); port != FirstPathPort+31 {
			t.Fatalf("a tagged frame left from port %d", port)
		}
	}
	takes(31)

	const gap = 20 * time.Millisecond
	h.steerAll(5, gap)
	quietUntil := Now() + gap
	eventually(t, "the gap has passed", func() bool { return Now() > quietUntil })
	takes(5)
}

func TestTaggedPathsAndTheirWayIn(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		edge, everyHost := encap.MAC{2, 0, 0, 0, 0xee, 1}, encap.MAC{2, 0, 0, 0, 0xee, 2}
		h.state.Inbound = fabric.Inbound{Prefix: netip.MustParsePrefix("100.64.0.0/10"), MAC: everyHost}
		h.route(h.state.View.Hosts["there"], func(p *Path) {
			p.Header.Link = encap.Link{Dst: nextHopMAC, Src: edge, VLAN: 12}
			p.Header.Envelope.Dst, p.Header.Envelope.TenantBits = addr("100.65.0.0"), 12
		})
		h.sync(t)
		h.steerAll(0, 0)
		guest := h.guests["acme/web/a"]
		outer := header4(here, addr("100.65.13.239"), layers.IPProtocolUDP)
		outer.Flags = layers.IPv4DontFragment
		wrapped := func(frame []byte) []byte {
			return tagged(wrap(edge, nextHopMAC, outer, layers.UDPPort(FirstPathPort), webVNI, frame), layers.EthernetTypeDot1Q, 12)
		}
		guest.send(t, udp4(a, c))
		h.uplink.expect(t, wrapped(udp4(a, c)))

		guest.send(t, udp4(a, broadcast))
		h.guests["acme/web/b"].expect(t, udp4(a, broadcast))
		h.uplink.expect(t, wrapped(udp4(a, broadcast)))
		h.expectTunnelled(t, yonder, webVNI, udp4(a, broadcast))

		for _, frame := range [][]byte{udp4(c, a), family(ip6).tcp(c, a, false)} {
			inbound := wrap(edge, everyHost, header4(there, addr("100.66.1.2"), layers.IPProtocolUDP), 50000, webVNI, frame)
			for _, packet := range [][]byte{inbound, tagged(inbound, layers.EthernetTypeDot1Q, 12)} {
				h.uplink.send(t, packet)
				guest.expect(t, frame)
			}
			h.uplink.send(t, patched(inbound, 0, edge[:]...)) // flooded on its way to another switch
		}
		h.expectSilence(t)

		accepted := func() bool {
			entries, err := netlink.NeighList(h.state.Uplink.Ifindex, unix.AF_BRIDGE)
			nstest.Check(t, err)
			return slices.ContainsFunc(entries, func(n netlink.Neigh) bool { return slices.Equal(n.HardwareAddr, net.HardwareAddr(everyHost[:])) })
		}
		before := accepted()
		if nstest.Check(t, h.Remove()); !before || accepted() {
			t.Errorf("the uplink accepts the fabric's MAC: %v while weft runs, %v after", before, accepted())
		}
	})
}

func TestBounceAddsAHeader(t *testing.T) {
	h := newHost(t, Options{})
	source, anycast := addr("198.18.0.7"), addr("203.0.113.1")
	h.route(h.state.View.Hosts["there"], func(p *Path) { p.Header.Bounce = encap.Bounce{Src: source, Dst: anycast} })
	h.sync(t)
	h.steerAll(3, 0)
	inner, outer := header4(here, there, layers.IPProtocolUDP), header4(source, anycast, layers.IPProtocolIPv4)
	inner.Flags, outer.Flags = layers.IPv4DontFragment, layers.IPv4DontFragment
	packet := wrap(uplinkMAC, nextHopMAC, inner, layers.UDPPort(FirstPathPort+3), webVNI, udp6(a, c))[ethernetLen:]
	h.guests["acme/web/a"].send(t, udp6(a, c))
	h.uplink.expect(t, build(uplinkMAC, nextHopMAC, layers.EthernetTypeIPv4, outer, gopacket.Payload(packet)))

	h.route(h.state.View.Hosts["there"], func(*Path) {})
	h.sync(t)
	if _, err := netlink.LinkByName(splitName); err == nil {
		t.Error("the veth outlasts the bounces")
	}
}

// The test turns each probe round, so that this host plays both ends.
func TestProbesAreAnsweredWithWhatWasHeard(t *testing.T) {
	h := newHost(t, Options{})
	from := func(path uint16, vni encap.VNI, frame []byte) []byte {
		return wrap(nextHopMAC, uplinkMAC, header4(there, here, layers.IPProtocolUDP), layers.UDPPort(FirstPathPort+path), vni, frame)
	}
	turnRound := func(wantPath uint16) {
		t.Helper()
		packet := h.uplink.receive(t)
		if port := uint16(decode(packet).TransportLayer().(*layers.UDP).SrcPort); port != FirstPathPort+wantPath {
			t.Fatalf("want a probe on path %d, got\n%s", wantPath, dump(packet))
		}
		h.uplink.send(t, from(wantPath, 0, packet[encap.Overhead:]))
	}
	for range 3 {
		h.uplink.send(t, from(9, webVNI, udp4(c, a)))
		h.guests["acme/web/a"].expect(t, udp4(c, a))
	}
	now := Now()
	h.steering.Ask(2, now, steer.Probe{Path: 4, Back: 6})
	turnRound(4)
	turnRound(6)
	h.expectSilence(t)

	h.steering.With(2, func(g steer.Gauges) {
		asked, heard := g.Summary()
		if echo := g.Echo(4); asked != now || heard != [steer.MaxPaths]uint16{4: 1, 9: 3} || g.TakeReturned() != 1<<6 || g.TakeUsed() != 0 ||
			echo.Asked != now || echo.RoundTrip <= 0 || time.Duration(echo.Delay)*time.Microsecond > echo.RoundTrip {
			t.Errorf("the answer to a probe at %d says %d, %v and %+v", now, asked, heard, echo)
		}
	})
}
