package datapath

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/nstest"
)

func TestFurtherMACsAreLearnedAndMayMove(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		guestA, guestB := h.guests["acme/plain/a"], h.guests["acme/plain/b"]
		toStranger := udp4(a, stranger)
		expectUnknown := func() {
			t.Helper()
			h.viaAgent(t, guestA, toStranger)
			guestB.expect(t, toStranger)
			for range peersIn(h) {
				h.uplink.receive(t)
			}
			h.expectSilence(t)
		}
		expectUnknown()

		guestB.send(t, udp4(stranger, a))
		guestA.expect(t, udp4(stranger, a))
		guestA.send(t, toStranger)
		guestB.expect(t, toStranger)
		h.uplink.send(t, arriving(there, plainVNI, udp4(c, stranger)))
		guestB.expect(t, udp4(c, stranger))
		h.expectSilence(t)

		h.uplink.send(t, arriving(there, plainVNI, family(ip4).tcp(stranger, a, false)))
		guestA.receive(t)
		guestA.send(t, toStranger)
		h.expectTunnelled(t, there, plainVNI, toStranger)
		h.expectSilence(t)

		// Its host has no port in the network any more.
		h.change(t, "acme/plain/c", func(p *model.Port) { p.Binding = model.Binding{} })
		expectUnknown()

		h.expectDrop(t, guestB, "source-mac", func() { guestB.send(t, udp4(d, a)) })
	})
}

// peersIn returns the other hosts that have a port in the plain network.
func peersIn(h *host) map[model.HostID]bool {
	peers := map[model.HostID]bool{}
	for name, p := range h.state.View.Ports {
		if name.Network() == "acme/plain" && p.Binding.Bound() && p.Binding.HostID != h.state.Self {
			peers[p.Binding.HostID] = true
		}
	}
	return peers
}

func TestLearningHasALimitThatSilenceFrees(t *testing.T) {
	h := newHost(t, Options{})
	hoarder, neighbour := h.guests["acme/plain/a"], h.guests["acme/plain/b"]
	numbered := func(n int) endpoint { return a.withMAC(encap.MAC{2, 0, 0, 0, byte(n >> 8), byte(n)}) }
	after := func(d time.Duration) {
		var now unix.Timespec
		nstest.Check(t, unix.ClockGettime(unix.CLOCK_MONOTONIC, &now))
		nstest.Check(t, h.forget(time.Duration(now.Nano())+d))
	}

	for n := range 256 {
		hoarder.send(t, udp4(numbered(n), b))
		neighbour.receive(t)
	}
	after(0)
	h.expectDrop(t, hoarder, "mac-limit", func() { hoarder.send(t, udp4(numbered(256), b)) })
	hoarder.send(t, udp4(numbered(0), b))
	neighbour.receive(t)
	neighbour.send(t, udp4(stranger, a))
	hoarder.receive(t)

	after(10 * time.Minute)
	hoarder.send(t, udp4(numbered(256), stranger)) // still known: its port was not full
	neighbour.expect(t, udp4(numbered(256), stranger))
	h.expectSilence(t)

	after(2 * time.Hour)
	hoarder.send(t, udp4(a, stranger))
	h.expectAtAgent(t, Frame{From: hoarder.slot, Data: udp4(a, stranger)})
}
