package vmtest

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// largeTenant is large to a server that gives no host a network whole. Only
// peers may open connections to strict ports, or be their destination.
const largeTenant = `
tenants:
  acme:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports:
          a: {}
          b: {}
          c: {}
          d: {}
          e: {}
          peer: {security-groups: [peers, strict]}
          strict: {security-groups: [peers, strict]}
      db:
        subnets: [10.0.2.0/24, "fd00:2::/64"]
        ports: {x: {}, y: {}}
    routers:
      main: {networks: [web, db]}
    security-groups:
      peers: {}
      strict:
        ingress: {from-group: peers}
        egress: {to-group: peers}
`

// expectHolds compares the ports in a host's tables with those that it should have.
func expectHolds(t *testing.T, h *rig.Host, want ...*rig.TAP) {
	t.Helper()
	macs := h.Placed(t)
	if len(macs) != len(want) || slices.ContainsFunc(want, func(g *rig.TAP) bool { return !slices.Contains(macs, g.MAC) }) {
		t.Fatalf("%s has %v in its tables, want those of %d guests", h.Name, macs, len(want))
	}
}

// expectRouted sends a single datagram through the router, which must arrive.
func expectRouted(t *testing.T, from, to *rig.TAP) {
	t.Helper()
	from.Send(t, from.Datagram(t, model.GatewayMAC, to.IPv6, "routed"))
	to.Expect(t, "the routed datagram", rig.Has(layers.LayerTypeUDP))
}

func TestHostHoldsOnlyWhatItsGuestsTalkTo(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 3, Partial: true})
	c.Apply(t, largeTenant)
	home, from, to := c.Hosts[0], c.Hosts[1], c.Hosts[2]
	a, b, x := home.TAP(t, "acme/web/a"), from.TAP(t, "acme/web/b"), from.TAP(t, "acme/db/x")
	bystander := to.TAP(t, "acme/web/c")
	c.Settle(t)

	everyone := a.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "everyone")
	a.Send(t, everyone)
	b.Expect(t, "the broadcast", rig.Is(everyone))
	bystander.Expect(t, "the broadcast", rig.Is(everyone))
	expectHolds(t, home, a)

	a.Resolve(t, b.Port)
	expectReach(t, a, b)
	expectRouted(t, a, x)
	expectHolds(t, home, a, b, x)
	expectHolds(t, from, b, x)

	// The holder has heard of the move, though it can neither ask nor be relayed for afterwards.
	next := to.UnattachedTAP(t, b.Port)
	to.Attach(t, next.Path, next.Device, "--move")
	c.Settle(t)
	expectHolds(t, to, bystander, next)
	home.Agent.Freeze(t)
	from.Sh(t, "ip link set "+from.Uplink+" down")
	expectReach(t, a, next)
}

func TestStrangersMeetWithoutAServer(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 4, Partial: true})
	c.Apply(t, largeTenant)
	one, two, three, four := c.Hosts[0], c.Hosts[1], c.Hosts[2], c.Hosts[3]
	a, peer := one.Guest(t, "acme/web/a"), one.Guest(t, "acme/web/peer")
	b, strict := two.Guest(t, "acme/web/b"), two.Guest(t, "acme/web/strict")
	outsider, d, x := three.TAP(t, "acme/web/c"), one.TAP(t, "acme/web/d"), three.TAP(t, "acme/db/x")
	// The fourth host has had a guest in the network, and has none now.
	e := four.TAP(t, "acme/web/e")
	four.Weft(t, "port", "detach", e.Path)
	c.Settle(t)
	if slices.Contains(one.Placed(t), b.MAC) || slices.Contains(two.Placed(t), a.MAC) {
		t.Fatal("the guests have met already")
	}
	c.Server.Kill(t)

	t.Log("the first packets arrive, in both directions")
	a.Ping(t, b.IPv4)
	expectRouted(t, d, x)
	expectRouted(t, x, d)
	rig.Mentions(t, a.Sh(t, "dig -r +short +tries=1 @10.0.1.1 c"), outsider.IPv4.String())
	rig.Mentions(t, b.Sh(t, "dig -r +short +tries=1 @10.0.1.1 -x "+x.IPv6.String()), "x.db.acme.internal.")
	d.Send(t, d.WhoHas(t, netip.MustParseAddr("10.0.1.222")))
	one.ExpectDrops(t, d.Path, "unknown-address", 1)

	t.Log("groups hold, also on a host whose agent has only its cache")
	for _, h := range []*rig.Host{one, two} {
		h.Agent.Kill(t)
		h.Agent.Start(t)
	}
	peer.Ping(t, strict.IPv6)
	strict.Transfer(t, peer.Node, peer.IPv4, 1<<20)
	awaitDenial(t, two, strict.Path, func() { outsider.Send(t, outsider.Datagram(t, strict.MAC, strict.IPv4, "let me in")) })

	t.Log("a guest starts on a host that is new to the network")
	four.Attach(t, e.Path, e.Device)
	everyone := outsider.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "everyone")
	rig.Eventually(t, "broadcasts reach it", func() bool {
		outsider.Send(t, everyone)
		return len(e.Drain(t, rig.Is(everyone))) > 0
	})
	expectReach(t, e, outsider)

	t.Log("a guest moves to a host that has never heard of it, and can't be started twice")
	twin := two.UnattachedTAP(t, d.Port)
	rig.Mentions(t, two.Fails(t, 1, "weft", "port", "attach", d.Path, "--dev", twin.Device), "is attached on host "+one.Name)
	next := prepare(t, four, d)
	next.Send(t, rarp(t, next))
	d.Close()
	awaitReach(t, outsider, next)

	t.Log("the server returns, and keeps current what the hosts have told each other")
	c.Server.Start(t)
	c.WaitHealthy(t)
	awaitOwner(t, c, next.Path, four)
	awaitOwner(t, c, e.Path, four)
	a.Ping(t, b.IPv6)
	c.Weft(t, "port", "set", peer.Path, "--security-group", "")
	c.Settle(t)
	awaitDenial(t, two, strict.Path, func() { peer.UDP(t, peer.IPv4, 0).Send(t, netip.AddrPortFrom(strict.IPv4, 9), []byte("late")) })
}
