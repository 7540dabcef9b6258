package datapath

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/nstest"
)

const dbVNI encap.VNI = 9

var (
	gateway = endpoint{model.GatewayMAC, addr("10.0.1.1"), addr("fd00:1::1")}
	// Ports of acme/db: near runs here, and far there.
	near = endpoint{encap.MAC{0x52, 0x54, 0, 0, 2, 1}, addr("10.0.2.10"), addr("fd00:2::10")}
	far  = endpoint{encap.MAC{0x52, 0x54, 0, 0, 2, 2}, addr("10.0.2.11"), addr("fd00:2::11")}
	// world is in no subnet.
	world = endpoint{model.GatewayMAC, addr("198.51.100.7"), addr("2001:db8::7")}
)

// routed returns the endpoint as it looks from another subnet.
func (e endpoint) routed() endpoint { return e.withMAC(model.GatewayMAC) }

// connect adds acme/db, on one router with acme/web.
func (h *host) connect(t testing.TB, edit func(*model.Router)) {
	t.Helper()
	if _, ok := h.state.View.Networks["acme/db"]; !ok {
		db := model.Network{Name: "acme/db", VNI: dbVNI, MTU: 1300, Subnets: []model.Subnet{
			{CIDR: netip.MustParsePrefix("10.0.2.0/24")}, {CIDR: netip.MustParsePrefix("fd00:2::/64")},
		}}
		h.state.View.Networks[db.Name] = db
		h.addPort(t, db, "near", near, 1)
		h.addPort(t, db, "far", far, 2)
	}
	r := model.Router{Name: "acme/main", Networks: []model.NetworkName{"acme/web", "acme/db"}}
	edit(&r)
	h.state.View.Routers = map[model.RouterName]model.Router{r.Name: r}
	h.sync(t)
}

// withTTL returns a frame whose packet has so many hops left.
func withTTL(frame []byte, ttl uint8) []byte {
	if frame[12] != 0x08 {
		return patched(frame, ethernetLen+7, ttl)
	}
	frame = patched(frame, ethernetLen+8, ttl, frame[ethernetLen+9], 0, 0)
	sum := ^onesSum(frame[ethernetLen:][:ipv4Len])
	return patched(frame, ethernetLen+10, byte(sum>>8), byte(sum))
}

// hop returns a frame with 9 hops left, and with 8.
func hop(sent, arrives []byte) (before, after []byte) { return withTTL(sent, 9), withTTL(arrives, 8) }

// expectRefusal checks that a frame is dropped, and goes to the agent for an ICMP error.
func (h *host) expectRefusal(t *testing.T, w *wire, frame []byte, missesFirst bool, errand Errand, reason string) {
	t.Helper()
	h.expectDrop(t, w, reason, func() {
		if missesFirst {
			h.viaAgent(t, w, frame)
		} else {
			w.send(t, frame)
		}
		h.expectAtAgent(t, Frame{From: w.slot, Errand: errand, Data: frame})
	})
}

func TestRouter(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		h := newHost(t, Options{})
		h.connect(t, func(*model.Router) {})
		guest := h.guests["acme/web/a"]
		udp := func(from, to endpoint) []byte { return f.udp(from, to, 1000, 2000, 30) }

		sent, arrives := hop(udp(a, near.routed()), udp(a.routed(), near))
		guest.send(t, sent)
		h.guests["acme/db/near"].expect(t, arrives)
		sent, arrives = hop(udp(a, far.routed()), udp(a.routed(), far))
		guest.send(t, sent)
		h.expectTunnelled(t, there, dbVNI, arrives)

		guest.send(t, f.echo(a, gateway, true, 5))
		guest.expect(t, withTTL(f.echo(gateway, a, false, 5), 64))
		guest.send(t, udp(a, gateway))
		h.expectAtAgent(t, Frame{From: guest.slot, Errand: Serve, Data: udp(a, gateway)})
		large := f.udp(a, near.routed(), 1000, 2000, 1300)
		guest.send(t, large)
		h.expectAtAgent(t, Frame{From: guest.slot, Errand: TooBig, Data: large})

		h.expectRefusal(t, guest, withTTL(udp(a, near.routed()), 1), false, Expired, "ttl-exceeded")
		h.expectRefusal(t, guest, udp(a, idle.routed()), true, NoNeighbour, "unknown-address")
		h.expectRefusal(t, guest, udp(a, world), true, NoRoute, "no-route")
		h.expectRefusal(t, h.guests["globex/web/a"], udp(a, near.routed()), true, NoRoute, "no-route")
	})
}

func TestApplianceSpeaksForWhatIsRoutedToIt(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		h := newHost(t, Options{})
		h.connect(t, func(r *model.Router) {
			r.Routes = []model.StaticRoute{{To: anywhere[0], Via: near.ip4}, {To: anywhere[1], Via: near.ip6}}
		})
		guest, appliance := h.guests["acme/web/a"], h.guests["acme/db/near"]
		udp := func(from, to endpoint) []byte { return f.udp(from, to, 1000, 2000, 30) }

		sent, arrives := hop(udp(a, world), udp(a.routed(), world.withMAC(near.mac)))
		guest.send(t, sent)
		appliance.expect(t, arrives)
		sent, arrives = hop(udp(world.withMAC(near.mac), a.routed()), udp(world, a))
		appliance.send(t, sent)
		guest.expect(t, arrives)
		h.expectDrop(t, appliance, "source-ip", func() { appliance.send(t, udp(b.withMAC(near.mac), a.routed())) })
		h.expectDrop(t, guest, "source-ip", func() { guest.send(t, udp(world.withMAC(a.mac), b)) })
		h.expectRefusal(t, appliance, udp(near, world), true, NoRoute, "no-route")
	})
}

func TestSharedAddressFollowsItsAnnouncements(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		h := newHost(t, Options{})
		h.connect(t, func(*model.Router) {})
		shared := endpoint{ip4: addr("10.0.2.100"), ip6: addr("fd00:2::100")}
		for _, name := range []model.PortName{"acme/db/near", "acme/db/far"} {
			h.change(t, name, func(p *model.Port) { p.AllowedAddresses = []netip.Addr{shared.ip4, shared.ip6} })
		}
		guest, holder := h.guests["acme/web/a"], h.guests["acme/db/near"]
		announcement := func(by endpoint) []byte {
			if by = shared.withMAC(by.mac); f.is4() {
				return whoHas(by, by.ip4)
			}
			return advertisement(by, allNodes, 0x20, by)
		}
		toward := func(holder endpoint) (sent, arrives []byte) {
			return hop(f.udp(a, shared.routed(), 1, 2, 8), f.udp(a.routed(), shared.withMAC(holder.mac), 1, 2, 8))
		}

		sent, arrives := toward(near)
		h.viaAgent(t, guest, sent)
		h.expectAtAgent(t, Frame{From: guest.slot, Errand: NoNeighbour, Data: sent})

		// Yonder has no port in acme/db, but routes into it.
		holder.send(t, announcement(near))
		h.expectTunnelled(t, there, dbVNI, announcement(near))
		h.expectTunnelled(t, yonder, dbVNI, announcement(near))
		guest.send(t, sent)
		holder.expect(t, arrives)

		h.uplink.send(t, arriving(there, dbVNI, announcement(far)))
		holder.expect(t, announcement(far))
		sent, arrives = toward(far)
		guest.send(t, sent)
		h.expectTunnelled(t, there, dbVNI, arrives)

		h.change(t, "acme/db/near", func(p *model.Port) { p.AllowedAddresses = nil })
		h.expectDrop(t, holder, map[bool]string{true: "arp-sender", false: "source-ip"}[f.is4()], func() { holder.send(t, announcement(near)) })
	})
}

func TestMulticastGoesToThoseWhoJoined(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		h := newHost(t, Options{})
		group := endpoint{encap.MAC{1, 0, 0x5e, 1, 2, 3}, addr("239.1.2.3"), addr("ff05::1:3")}
		guest, neighbour, frame := h.guests["acme/web/a"], h.guests["acme/web/b"], f.udp(a, group, 1, 2, 8)
		h.expectDrop(t, guest, "no-listener", func() { guest.send(t, frame) })

		h.change(t, "acme/web/d", func(p *model.Port) { p.Multicast = []netip.Addr{group.ip4, group.ip6} })
		guest.send(t, frame)
		h.expectTunnelled(t, yonder, webVNI, frame)
		h.expectSilence(t)

		h.state.Joined = map[model.PortName][]netip.Addr{"acme/web/b": {group.ip4, group.ip6}}
		h.sync(t)
		h.uplink.send(t, arriving(there, webVNI, f.udp(c, group, 1, 2, 8)))
		neighbour.expect(t, f.udp(c, group, 1, 2, 8))
		h.expectSilence(t)

		h.state.Offline = true
		h.sync(t)
		guest.send(t, frame)
		neighbour.expect(t, frame)
		h.expectTunnelled(t, there, webVNI, frame)
		h.expectTunnelled(t, yonder, webVNI, frame)
	})
}

func TestOuterHeaderCarriesECNAndTheTenantsClass(t *testing.T) {
	const ef, capable, congested = 46, 2, 3
	marked := func(f family, frame []byte, ecn byte) []byte {
		if f.is4() {
			return withTTL(patched(frame, ethernetLen+1, ecn), 64)
		}
		return patched(frame, ethernetLen+1, ecn<<4)
	}
	eachReceivePath(t, func(t *testing.T, h *host) {
		h.state.View.Tenants = map[model.TenantName]model.Tenant{"acme": {DSCP: ef}}
		h.sync(t)
		guest := h.guests["acme/web/a"]
		for _, f := range []family{ip4, ip6} {
			guest.send(t, marked(f, f.udp(a, c, 1, 2, 8), capable))
			got := h.uplink.receive(t)
			if got[ethernetLen+1] != ef<<2|capable || !slices.Equal(got, withTTL(got, 64)) {
				t.Errorf("want class ef, the ECN bits and a right checksum; got\n%s", dump(got))
			}

			outer := header4(there, here, layers.IPProtocolUDP)
			outer.TOS = congested
			h.uplink.send(t, wrap(nextHopMAC, uplinkMAC, outer, 50000, webVNI, f.udp(c, a, 1, 2, 8))) // a loss is all that its sender understands
			h.uplink.send(t, wrap(nextHopMAC, uplinkMAC, outer, 50000, webVNI, marked(f, f.udp(c, a, 3, 4, 8), capable)))
			guest.expect(t, marked(f, f.udp(c, a, 3, 4, 8), congested))
		}
	})
}

func TestGatewaySendsIntoANetwork(t *testing.T) {
	h := newHost(t, Options{})
	nstest.Check(t, h.slow.Send(webVNI, udp4(gateway, c)))
	h.expectTunnelled(t, there, webVNI, udp4(gateway, c))
	nstest.Check(t, h.slow.Send(twinVNI, udp4(gateway, b)))
	h.guests["globex/web/b"].expect(t, udp4(gateway, b))
	h.expectSilence(t)
}
