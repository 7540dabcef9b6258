package datapath

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/nstest"
	"weft/lmac"
)

var (
	herePMAC, therePMAC = lmac.PMAC{Pod: 1, Position: 2, Port: 3}.MAC(), lmac.PMAC{Pod: 4, Position: 5, Port: 6}.MAC()

	channel = endpoint{encap.MAC{1, 0, 0x5e, 1, 2, 3}, addr("239.1.2.3"), addr("ff05::1:3")}
)

// replicate puts a host into a discovered PortLand fabric, where some ports have joined the channel.
func (h *host) replicate(t *testing.T, listeners ...model.PortName) {
	h.state.View.Fabric = model.Fabric{Mode: model.ModePortLand, Discover: true}
	h.state.Inbound = fabric.Inbound{AnyMAC: true}
	for name, at := range map[model.HostName]encap.MAC{"there": therePMAC, "yonder": lmac.PMAC{Pod: 7, Position: 8, Port: 9}.MAC()} {
		peer := h.state.View.Hosts[name]
		header := pathTo(peer.Address)
		header.Link, header.Rewrites = encap.Link{Src: herePMAC, Dst: at}, true
		h.state.Routes[peer.ID] = NewRoute([]Path{{Ifindex: h.state.Uplink.Ifindex, Header: header, Local: here, Remote: peer.Address}})
	}
	for _, name := range listeners {
		h.change(t, name, func(p *model.Port) { p.Multicast = []netip.Addr{channel.ip4} })
	}
}

func TestOneCopyTakesTheTreeWhileItsLeaseLasts(t *testing.T) {
	h := newHost(t, Options{})
	guest, frame := h.guests["acme/web/a"], udp4(a, channel)
	ownCopies := func(want int) {
		t.Helper()
		guest.send(t, frame)
		for range want {
			if got := h.uplink.receive(t); !lmac.PMACs.Contains(encap.MAC(got)) {
				t.Fatalf("want a copy for one host, got\n%s", dump(got))
			}
		}
		h.expectSilence(t)
	}
	if h.replicate(t, "acme/web/c"); len(h.Audiences()) > 0 {
		t.Errorf("one other host needs no tree, but the audiences are %q", h.Audiences())
	}
	h.replicate(t, "acme/web/d")
	want := Audience{"acme/web", channel.ip4, "\x04\x05\x06\x07\x08\x09", "\x01\x02\x03"}
	if got := h.Audiences(); !slices.Equal(got, []Audience{want}) {
		t.Fatalf("the audiences are %q, want %q", got, want)
	}
	nstest.Check(t, h.LeaseTrees(Now()+time.Hour))
	ownCopies(2)

	h.state.Trees = map[Audience]uint32{want: 0xa1b2c3d4}
	h.sync(t)
	guest.send(t, frame)
	outer := header4(here, lmac.TreeAddress, layers.IPProtocolUDP)
	outer.Flags = layers.IPv4DontFragment
	h.uplink.expect(t, wrap(herePMAC, lmac.TreeMAC(0xa1b2c3d4), outer, layers.UDPPort(FirstPathPort-1), webVNI, frame))
	h.expectSilence(t)

	nstest.Check(t, h.LeaseTrees(Now()))
	ownCopies(2)

	// The tree is no longer theirs when the members change.
	nstest.Check(t, h.LeaseTrees(Now()+time.Hour))
	h.replicate(t, "acme/web/a")
	ownCopies(2)
	if want.Hosts = want.Sender + want.Hosts; !slices.Equal(h.Audiences(), []Audience{want}) {
		t.Errorf("the audiences are %q, want %q", h.Audiences(), want)
	}

	if h.route(h.state.View.Hosts["there"], func(*Path) {}); h.Sync(h.state) != nil || len(h.Audiences()) > 0 {
		t.Errorf("a host with several paths is on a tree: %q", h.Audiences())
	}
}

func TestFrameFromATreeReachesOnlyItsNetworksListeners(t *testing.T) {
	eachReceivePath(t, func(t *testing.T, h *host) {
		h.replicate(t, "acme/web/b", "globex/web/a")
		frame := udp4(c, channel)
		byTree := func(src encap.MAC, from netip.Addr, vni encap.VNI, frame []byte) {
			h.uplink.send(t, wrap(src, lmac.TreeMAC(5), header4(from, lmac.TreeAddress, layers.IPProtocolUDP), 49151, vni, frame))
		}
		byTree(therePMAC, there, webVNI, frame)
		h.guests["acme/web/b"].expect(t, frame)
		byTree(therePMAC, there, twinVNI, frame)
		h.guests["globex/web/a"].expect(t, frame)
		h.change(t, "acme/web/b", func(p *model.Port) { p.Multicast = []netip.Addr{channel.ip6} })
		byTree(therePMAC, there, webVNI, udp6(c, channel))
		h.guests["acme/web/b"].expect(t, udp6(c, channel))

		ofGuest := therePMAC
		ofGuest[5] = 12
		byTree(ofGuest, there, twinVNI, frame)
		byTree(herePMAC, here, twinVNI, frame)
		h.expectSilence(t)
	})
}
