package datapath

import (
	"net"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/nstest"
)

func everyIP(from, to endpoint) [][]byte {
	return [][]byte{
		udp4(from, to), udp6(from, to), family(ip4).tcp(from, to, false), family(ip6).tcp(from, to, false),
		family(ip4).udp(from, to, 1, 2, 0), family(ip4).udp(from, to, 1, 2, testMTU-28),
	}
}

func everyEthernet(from, to endpoint) [][]byte {
	one := tagged(udp4(from, to), layers.EthernetTypeDot1Q, 30)
	return append(everyIP(from, to),
		exotic(from, to), exotic(from, to)[:14], one, tagged(one, layers.EthernetTypeQinQ, 40),
		tagged(exotic(from, to), layers.EthernetTypeDot1Q, 0), arp(from.mac, to.mac, layers.ARPReply, from, to),
		patched(exotic(from, to), 12, 0, 18)) // a length in the type's place
}

func TestUnicast(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		for _, n := range h.state.View.Networks {
			frames := everyIP
			if !n.Managed() {
				frames = everyEthernet
			}
			guestA, guestB := h.guests[model.PortName(n.Name+"/a")], h.guests[model.PortName(n.Name+"/b")]
			for _, frame := range frames(a, b) {
				guestA.send(t, frame)
				guestB.expect(t, frame)
			}
			for _, frame := range frames(a, c) {
				guestA.send(t, frame)
				h.expectTunnelled(t, there, n.VNI, frame)
			}
			for _, frame := range frames(d, a) {
				h.uplink.send(t, arriving(yonder, n.VNI, frame))
				guestA.expect(t, frame)
			}
			h.expectSilence(t)
		}
	})
}

func TestFlowsSpreadOverSourcePortsAndKeepTheirs(t *testing.T) {
	h := newHost(t, Options{})
	for _, f := range []family{ip4, ip6} {
		used := map[layers.UDPPort]bool{}
		for flow := range layers.UDPPort(100) {
			var ports [2]layers.UDPPort
			for i := range ports {
				frame := f.udp(a, c, 1000+flow, 80, 10*i)
				h.guests["acme/web/a"].send(t, frame)
				ports[i] = h.expectTunnelled(t, there, webVNI, frame)
			}
			if ports[0] != ports[1] || ports[0] < layers.UDPPort(FirstPathPort) {
				t.Fatalf("one flow left from ports %d, want that of one path", ports)
			}
			used[ports[0]] = true
		}
		// 100 draws from 32 give 31 different ones on average.
		if len(used) < 28 {
			t.Errorf("100 flows took only %d source ports", len(used))
		}
	}
}

func TestBroadcastReachesEachMemberOnce(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		guestA, guestB := h.guests["acme/plain/a"], h.guests["acme/plain/b"]
		for _, frame := range append(everyEthernet(a, broadcast), udp6(a, allNodes)) {
			guestA.send(t, frame)
			guestB.expect(t, frame)
			h.expectTunnelled(t, there, plainVNI, frame)
			h.expectTunnelled(t, yonder, plainVNI, frame)
		}
		for _, frame := range everyEthernet(c, broadcast) {
			h.uplink.send(t, arriving(there, plainVNI, frame))
			guestA.expect(t, frame)
			guestB.expect(t, frame)
		}
		h.expectSilence(t)
	})
}

func TestKernelCarriesFramesWhileTheNextHopIsUnknown(t *testing.T) {
	h := newHost(t, Options{})
	h.route(h.state.View.Hosts["yonder"], func(p *Path) { p.Ifindex = 0 })
	h.sync(t)
	guest := h.guests["acme/web/a"]

	guest.send(t, udp4(a, d))
	h.expectTunnelled(t, yonder, webVNI, udp4(a, d))

	guest.send(t, udp4(a, broadcast))
	h.guests["acme/web/b"].expect(t, udp4(a, broadcast))
	h.expectTunnelled(t, yonder, webVNI, udp4(a, broadcast))
	h.expectTunnelled(t, there, webVNI, udp4(a, broadcast))
	h.expectSilence(t)
}

func TestBroadcastLimitHoldsOnlyTheFlooder(t *testing.T) {
	h := newHost(t, Options{})
	n := h.state.View.Networks["acme/web"]
	n.BroadcastLimit = 2
	h.state.View.Networks[n.Name] = n
	h.sync(t)
	flooder, neighbour := h.guests["acme/web/a"], h.guests["acme/web/b"]

	const sent = 200
	for range sent {
		flooder.send(t, udp4(a, broadcast))
	}
	var passed uint64
	for neighbour.poll(t) != nil {
		passed++
	}
	if dropped := h.drops(t, flooder.slot, "broadcast-limit").Dropped; passed < 2 || dropped == 0 || passed+dropped != sent {
		t.Errorf("of %d broadcasts, %d passed and %d were dropped", sent, passed, dropped)
	}
	neighbour.send(t, udp4(b, broadcast))
	flooder.expect(t, udp4(b, broadcast))
	flooder.send(t, udp4(a, b))
	neighbour.expect(t, udp4(a, b))
}

func TestMissIsHeldUntilTheTablesKnow(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		guest := h.guests["acme/web/a"]
		guest.send(t, udp4(a, idle))
		h.expectAtAgent(t, Frame{From: guest.slot, Data: udp4(a, idle)})
		h.expectSilence(t)
		h.change(t, "acme/web/idle", func(p *model.Port) { p.Binding.HostID = 2 })
		nstest.Check(t, h.slow.Replay(guest.slot, udp4(a, idle)))
		h.expectTunnelled(t, there, webVNI, udp4(a, idle))

		newcomer := addr("192.0.2.9")
		frame := family(ip4).tcp(c, a, false)
		h.uplink.send(t, arriving(newcomer, webVNI, frame))
		h.expectAtAgent(t, Frame{Data: arriving(newcomer, webVNI, frame)})
		h.state.View.Hosts["newcomer"] = model.Host{ID: 9, Address: newcomer}
		h.sync(t)
		nstest.Check(t, h.slow.Replay(UplinkSlot, arriving(newcomer, webVNI, frame)))
		guest.expect(t, frame)

		if got, err := h.Traffic(guest.slot); err != nil || got != (Traffic{1, uint64(len(udp4(a, idle))), 1, uint64(len(frame))}) {
			t.Errorf("the counters are %+v (%v), want each frame counted once", got, err)
		}
	})
}

func TestMissThatStaysOneIsDropped(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		guest := h.guests["acme/web/a"]
		for _, tt := range []struct {
			from   *wire
			frame  []byte
			reason string
		}{
			{guest, udp4(a, stranger), "unknown-destination"},
			{guest, udp4(a, idle), "unknown-destination"},
			{h.guests["acme/plain/a"], udp4(a, idle), "unknown-destination"},
			{h.uplink, arriving(addr("192.0.2.66"), webVNI, udp4(c, a)), "unknown-host"},
			{h.uplink, arriving(there, webVNI, udp4(c, d)), "not-here"},
			{h.uplink, arriving(there, webVNI, udp4(c, stranger)), "not-here"},
			{h.uplink, arriving(there, 99, udp4(c, a)), "not-here"},
		} {
			h.expectDrop(t, tt.from, tt.reason, func() { h.viaAgent(t, tt.from, tt.frame) })
		}
		h.expectDrop(t, h.uplink, "not-here", func() { h.uplink.send(t, arriving(there, 0, udp4(c, broadcast))) })
		h.expectDrop(t, guest, "sent-to-self", func() { guest.send(t, udp4(a, a)) })

		// IP options get a packet past the uplink's program, but not past the device's.
		outer := header4(addr("192.0.2.66"), here, layers.IPProtocolUDP)
		outer.Options = []layers.IPv4Option{{OptionType: 1}, {OptionType: 1}, {OptionType: 1}, {OptionType: 1}}
		h.expectDrop(t, h.uplink, "unknown-host", func() {
			h.uplink.send(t, wrap(nextHopMAC, uplinkMAC, outer, 50000, webVNI, udp4(c, a)))
		})
	})
}

func TestOnePortCannotFillTheSlowPath(t *testing.T) {
	h := newHost(t, Options{})
	scanner, neighbour := h.guests["acme/web/a"], h.guests["acme/web/b"]
	// Forged by hand, since an emulated machine can't send fast enough to spend it.
	nstest.Check(t, h.objects.Maps[bpfMapBudgets].Put(uint32(scanner.slot), &bpfBudget{SlowPath: 1 << 62}))
	h.expectDrop(t, scanner, "slow-path-limit", func() { scanner.send(t, udp4(a, stranger)) })
	neighbour.send(t, udp4(b, stranger))
	h.expectAtAgent(t, Frame{From: neighbour.slot, Data: udp4(b, stranger)})
}

func TestWithoutAnAgentMissesAreCountedOrFlooded(t *testing.T) {
	h := newHost(t, Options{})
	nstest.Check(t, h.slow.close())
	guest := h.guests["acme/web/a"]
	h.expectDrop(t, guest, "agent-down", func() { guest.send(t, udp4(a, stranger)) })

	frame := tagged(udp4(a, stranger), layers.EthernetTypeDot1Q, 5)
	h.guests["acme/plain/a"].send(t, frame)
	h.guests["acme/plain/b"].expect(t, frame)
}

func TestPortThatIsBoundElsewhereStopsForwarding(t *testing.T) {
	h := newHost(t, Options{})
	h.change(t, "acme/web/a", func(p *model.Port) { p.Binding.HostID = 2 })
	loser := h.guests["acme/web/a"]
	h.expectDrop(t, loser, "not-bound", func() { loser.send(t, udp4(a, b)) })

	h.guests["acme/web/b"].send(t, udp4(b, a))
	h.expectTunnelled(t, there, webVNI, udp4(b, a))
	h.uplink.send(t, arriving(there, webVNI, udp4(c, broadcast)))
	h.guests["acme/web/b"].expect(t, udp4(c, broadcast))
	h.expectSilence(t)
}

func TestHostKeepsItsOwnTraffic(t *testing.T) {
	h := newHost(t, Options{})
	const port = encap.DefaultPort + 1
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{Port: port})
	nstest.Check(t, err)
	defer conn.Close()
	nstest.Check(t, conn.SetDeadline(time.Now().Add(patience)))

	// One is too short for a tunnel's, and one is a tunnel's but for its port.
	short := family(ip4).udp(endpoint{mac: nextHopMAC, ip4: there}, endpoint{mac: uplinkMAC, ip4: here}, 1, port, 1)
	alike := patched(arriving(there, webVNI, udp4(c, a)), 14+20+2, port>>8, port&0xff)
	for _, frame := range [][]byte{short, alike} {
		h.uplink.send(t, frame)
		buf := make([]byte, 2048)
		if n, err := conn.Read(buf); err != nil || string(buf[:n]) != string(frame[14+28:]) {
			t.Fatalf("the host read %x (%v) from\n%s", buf[:n], err, dump(frame))
		}
	}
	h.expectSilence(t)
}
