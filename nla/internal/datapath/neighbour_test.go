package datapath

import (
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/internal/model"
)

func TestKnownAddressesAreAnsweredHere(t *testing.T) {
	const solicited, override = 0x40, 0x20
	h := newHost(t, Options{})
	guest := h.guests["acme/web/a"]
	nobody := a.with(netip.IPv4Unspecified()).with(netip.IPv6Unspecified())
	cLocal := c.with(model.LinkLocal(c.mac))
	if want := addr("fe80::5054:ff:fe00:c"); cLocal.ip6 != want {
		t.Fatalf("the link-local address is %s, want %s", cLocal.ip6, want)
	}
	for name, tt := range map[string]struct{ question, answer []byte }{
		"ARP for a port here":      {whoHas(a, b.ip4), arp(b.mac, a.mac, layers.ARPReply, b, a)},
		"ARP for a port elsewhere": {whoHas(a, c.ip4), arp(c.mac, a.mac, layers.ARPReply, c, a)},
		"ARP to an outdated MAC":   {patched(whoHas(a, c.ip4), 0, stranger.mac[:]...), arp(c.mac, a.mac, layers.ARPReply, c, a)},
		"a probe of a taken one":   {whoHas(nobody, c.ip4), arp(c.mac, a.mac, layers.ARPReply, c, nobody)},
		"a probe of its own":       {whoHas(nobody, a.ip4), nil},
		"a solicitation":           {solicitation(a, c.ip6, sourceMAC(a.mac)), advertisement(c, a, solicited|override, c)},
		"one without options":      {solicitation(a, b.ip6), advertisement(b, a, solicited|override, b)},
		"one that is longer":       {behind(solicitation(a, c.ip6, sourceMAC(a.mac)), hopByHop), advertisement(c, a, solicited|override, c)},
		"one for a link-local":     {solicitation(a, cLocal.ip6), advertisement(cLocal, a, solicited|override, cLocal)},
		"a check of a taken one":   {solicitation(nobody, c.ip6), advertisement(c, allNodes, override, c)},
		"a check of its own":       {solicitation(nobody, a.ip6), nil},
	} {
		t.Run(name, func(t *testing.T) {
			guest.send(t, tt.question)
			if tt.answer != nil {
				guest.expect(t, tt.answer)
			}
			h.expectSilence(t)
		})
	}
}

func TestQuestionsThatOnlyGuestsCanAnswer(t *testing.T) {
	h := newHost(t, Options{})
	guest := h.guests["acme/web/a"]
	expectFlooded := func(frame []byte) {
		t.Helper()
		h.guests["acme/web/b"].expect(t, frame)
		h.expectTunnelled(t, there, webVNI, frame)
		h.expectTunnelled(t, yonder, webVNI, frame)
		h.expectSilence(t)
	}
	for _, frame := range [][]byte{whoHas(a, a.ip4), solicitation(a, addr("fe80::77"))} {
		guest.send(t, frame)
		expectFlooded(frame)
	}

	unknown := [][]byte{whoHas(a, stranger.ip4), whoHas(a, idle.ip4), solicitation(a, stranger.ip6)}
	for _, frame := range unknown {
		h.expectDrop(t, guest, "unknown-address", func() { h.viaAgent(t, guest, frame) })
	}

	// An unchecked port may have any address, and may be a router.
	h.change(t, "acme/web/c", func(p *model.Port) { p.SourceCheck = model.SourceCheckOff })
	for _, frame := range unknown {
		h.viaAgent(t, guest, frame)
		expectFlooded(frame)
	}
	guest.send(t, solicitation(a, model.LinkLocal(c.mac)))
	expectFlooded(solicitation(a, model.LinkLocal(c.mac)))
}
