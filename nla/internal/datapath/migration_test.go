package datapath

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/nstest"
)

// notices is a Listener that puts what it hears into words.
type notices chan string

func (n notices) Arrived(slot Slot) { n <- fmt.Sprint("arrived ", slot) }

func (n notices) Straggled(sender model.HostID, vni encap.VNI, mac encap.MAC) {
	n <- fmt.Sprint("straggled ", sender, vni, mac)
}

func (notices) Sent(model.HostID) {}

func (n notices) Lags(host model.HostID) { n <- fmt.Sprint("lags ", host) }

func (h *host) expectNotice(t *testing.T, want string) {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	heard := make(notices, 100)
	wait := nstest.Go(t, func() error { return h.Listen(ctx, heard) })
	defer func() { stop(); nstest.Check(t, wait()) }()
	select {
	case got := <-heard:
		if got != want {
			t.Fatalf("the agent heard %q, want %q", got, want)
		}
	case <-time.After(patience):
		t.Fatalf("the agent did not hear %q", want)
	}
}

func TestIncomingGuestForwardsBeforeItOwnsItsPort(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		neighbour, incoming := h.guests["acme/web/a"], h.guests["acme/web/b"]
		i := slices.IndexFunc(h.state.Guests, func(g Guest) bool { return g.Slot == incoming.slot })
		h.state.Guests[i].Incoming = true
		h.change(t, "acme/web/b", func(p *model.Port) { p.Binding.HostID = 2 })

		neighbour.send(t, udp4(a, b))
		h.expectTunnelled(t, there, webVNI, udp4(a, b))
		h.uplink.send(t, arriving(yonder, webVNI, udp6(d, b)))
		incoming.expect(t, udp6(d, b))

		incoming.send(t, udp4(b, a))
		neighbour.expect(t, udp4(b, a))
		h.expectNotice(t, fmt.Sprint("arrived ", incoming.slot))
		h.expectDrop(t, incoming, "source-ip", func() { incoming.send(t, udp4(b.with(c.ip4), a)) })
	})
}

func TestStragglersAreRelayedButNeverLoop(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		h.state.Departed = []model.PortName{"acme/web/c"}
		h.sync(t)
		straggler := func(from model.HostName, ttl uint8) {
			outer := header4(h.state.View.Hosts[from].Address, here, layers.IPProtocolUDP)
			outer.TTL = ttl
			h.uplink.send(t, wrap(nextHopMAC, uplinkMAC, outer, 50000, webVNI, udp4(d, c)))
		}
		for _, hop := range []struct {
			from    model.HostName
			in, out uint8
		}{{"yonder", 60, 30}, {"yonder", 255, 32}, {"yonder", 2, 1}, {"there", 60, 30}} {
			straggler(hop.from, hop.in)
			got := h.uplink.receive(t)
			ip := decode(got).NetworkLayer().(*layers.IPv4)
			if ip.TTL != hop.out || !ip.DstIP.Equal(there.AsSlice()) || !slices.Equal(got[encap.Overhead:], udp4(d, c)) {
				t.Fatalf("a straggler with a TTL of %d became\n%s", hop.in, dump(got))
			}
		}
		h.expectNotice(t, fmt.Sprint("straggled ", model.MaxHosts, webVNI, c.mac))

		h.expectDrop(t, h.uplink, "not-here", func() { straggler("yonder", 1) })
		h.expectDrop(t, h.uplink, "not-here", func() { straggler("there", 30) })
		// The twin never was here.
		h.expectDrop(t, h.uplink, "not-here", func() { h.viaAgent(t, h.uplink, arriving(yonder, twinVNI, udp4(d, c))) })
	})
}
