package datapath

import (
	"net/netip"
	"testing"

	"weft/internal/model"
	"weft/internal/nstest"
)

// withhold makes a port's network one that the view has only in part, and leaves
// the port out. It returns what the agent does when it has looked the port up.
func (h *host) withhold(t *testing.T, name model.PortName, rest model.Summary) (find func()) {
	t.Helper()
	view := h.state.View
	p := view.Ports[name]
	rest.Hosts = []model.HostID{1, 2, model.MaxHosts}
	view.Partial = map[model.NetworkName]model.Summary{name.Network(): rest}
	delete(view.Ports, name)
	h.sync(t)
	return func() {
		view.Ports[name] = p
		h.sync(t)
	}
}

// afterFinding sends a frame that must go nowhere but to the agent, which finds what it needs.
func (h *host) afterFinding(t *testing.T, w *wire, frame []byte, find func()) {
	t.Helper()
	w.send(t, frame)
	h.expectAtAgent(t, Frame{From: w.slot, Data: frame})
	h.expectSilence(t)
	find()
	nstest.Check(t, h.slow.Replay(w.slot, frame))
}

func TestSummaryStandsForThePortsThatAreNotHeld(t *testing.T) {
	h := newHost(t, Options{})
	guest, neighbour := h.guests["acme/web/a"], h.guests["acme/web/b"]
	h.withhold(t, "acme/web/d", model.Summary{Listening: []model.HostID{1, model.MaxHosts}})

	guest.send(t, udp4(a, broadcast))
	neighbour.expect(t, udp4(a, broadcast))
	h.expectTunnelled(t, there, webVNI, udp4(a, broadcast))
	h.expectTunnelled(t, yonder, webVNI, udp4(a, broadcast))

	group := udp4(a, endpoint{mac: [6]byte{1, 0, 0x5e, 1, 2, 3}, ip4: addr("239.1.2.3")})
	guest.send(t, group)
	h.expectTunnelled(t, yonder, webVNI, group)
	h.expectSilence(t)
}

func TestLinkLocalAddressOfAPortThatIsNotHeldIsNotFloodedFor(t *testing.T) {
	h := newHost(t, Options{})
	guest, local := h.guests["acme/web/a"], c.with(model.LinkLocal(c.mac))
	h.afterFinding(t, guest, solicitation(a, local.ip6), h.withhold(t, "acme/web/c", model.Summary{}))
	guest.expect(t, advertisement(local, a, 0x60, local))
	h.expectSilence(t)
}

func TestGuestCannotTakeTheAddressOfAPortThatIsNotHeld(t *testing.T) {
	h := newHost(t, Options{})
	taken := a.with(model.LinkLocal(c.mac))
	for _, tt := range []struct {
		network, reason string
		frame           []byte
	}{
		{"acme/web", "source-ip", udp6(taken, b)},
		{"acme/web", "nd-sender", advertisement(a, b, 0x20, taken)},
		{"acme/plain", "source-mac", exotic(c, b)},
	} {
		guest, find := h.guests[model.PortName(tt.network+"/a")], h.withhold(t, model.PortName(tt.network+"/c"), model.Summary{})
		h.expectDrop(t, guest, tt.reason, func() { h.afterFinding(t, guest, tt.frame, find) })
	}

	// An address that is nobody's is late, and a MAC only once.
	h.viaAgent(t, h.guests["acme/plain/a"], exotic(stranger, b))
	h.guests["acme/plain/b"].expect(t, exotic(stranger, b))
	h.guests["acme/plain/a"].send(t, exotic(stranger, b))
	h.guests["acme/plain/b"].expect(t, exotic(stranger, b))

	h.withhold(t, "acme/web/c", model.Summary{})
	free := udp6(a.with(model.LinkLocal(stranger.mac)), b)
	h.viaAgent(t, h.guests["acme/web/a"], free)
	h.guests["acme/web/b"].expect(t, free)
}

func TestGroupsMemberThatIsNotHeldIsAskedFor(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		h := newHost(t, Options{})
		guest, members := h.guests[guarded], []model.Rule{{Groups: []model.GroupName{"acme/g"}}}
		h.guard(t, model.SecurityGroup{Ingress: members, Egress: members})
		h.change(t, "acme/web/c", func(p *model.Port) { p.SecurityGroups = []model.GroupName{"acme/g"} })
		inspected := func(frame []byte, find func()) {
			t.Helper()
			h.uplink.send(t, arriving(there, webVNI, frame))
			h.expectAtAgent(t, Frame{From: guest.slot, Errand: Stranger, Data: frame})
			h.expectSilence(t)
			find()
			nstest.Check(t, h.slow.Inspect(guest.slot, frame))
		}

		// The second time, the connection is open and its far end has left the tables.
		for _, flags := range []string{"S", "."} {
			frame := f.segment(c, a, 40000, 80, flags)
			inspected(frame, h.withhold(t, "acme/web/c", model.Summary{}))
			guest.expect(t, frame)
		}
		frame := f.segment(a, c, 40001, 80, "S")
		h.afterFinding(t, guest, frame, h.withhold(t, "acme/web/c", model.Summary{}))
		h.expectTunnelled(t, there, webVNI, frame)

		h.expectDrop(t, guest, "security-group", func() { inspected(f.segment(d, a, 40000, 80, "S"), h.withhold(t, "acme/web/d", model.Summary{})) })
		// Neither one that is held nor one from beyond the subnets needs the agent.
		for _, from := range []endpoint{d, world} {
			h.expectDrop(t, guest, "security-group", func() { h.uplink.send(t, arriving(there, webVNI, f.segment(from, a, 40000, 80, "S"))) })
		}
	})
}

func TestStrangersLeaveAGuestItsOwnMisses(t *testing.T) {
	h := newHost(t, Options{})
	guest := h.guests[guarded]
	h.guard(t, model.SecurityGroup{Ingress: []model.Rule{{Groups: []model.GroupName{"acme/g"}}}})
	h.withhold(t, "acme/web/c", model.Summary{})
	eventually(t, "strangers reach their limit", func() bool {
		for range 100 {
			h.uplink.send(t, arriving(there, webVNI, udp4(c, a)))
		}
		return h.drops(t, guest.slot, "slow-path-limit").Dropped > 0
	})
	before := h.drops(t, guest.slot, "slow-path-limit")
	for range 100 {
		guest.send(t, whoHas(a, stranger.ip4))
	}
	if after := h.drops(t, guest.slot, "slow-path-limit"); after != before {
		t.Errorf("the guest's own misses were limited: %+v, and then %+v", before, after)
	}
}

func TestSharedAddressIsFollowedToAPortThatIsNotHeld(t *testing.T) {
	h := newHost(t, Options{})
	h.connect(t, func(*model.Router) {})
	guest, shared := h.guests["acme/web/a"], far.with(addr("10.0.2.100"))
	for _, name := range []model.PortName{"acme/db/near", "acme/db/far"} {
		h.change(t, name, func(p *model.Port) { p.AllowedAddresses = []netip.Addr{shared.ip4} })
	}
	find := h.withhold(t, "acme/db/far", model.Summary{Shares: true})
	h.uplink.send(t, arriving(there, dbVNI, whoHas(shared, shared.ip4)))
	h.guests["acme/db/near"].receive(t)
	if mac, _ := h.slow.Overheard(dbVNI, shared.ip4); mac != far.mac {
		t.Fatalf("the address was overheard from %s, want %s", mac, far.mac)
	}

	sent, arrives := hop(udp4(a, shared.routed()), udp4(a.routed(), shared))
	h.afterFinding(t, guest, sent, find)
	h.expectTunnelled(t, there, dbVNI, arrives)
}

func TestNumberOfAPortThatIsNotHeldIsAskedFor(t *testing.T) {
	h := numbered(t)
	frame := under(udp4(c, a), location(1, 2, 12), location(1, 1, 10))
	want := model.PortNumber{Host: 2, Number: 12}
	for _, frame := range [][]byte{frame, under(frame, location(1, 2, 0x8000|12), location(1, 1, 10))} {
		if got, _ := h.state.SourceOf(frame); got != want {
			t.Errorf("the source is %+v, want %+v", got, want)
		}
	}
	for _, frame := range [][]byte{nil, udp4(c, a), under(frame, location(1, 2, 0), location(1, 1, 0))} {
		if got, ok := h.state.SourceOf(frame); ok {
			t.Errorf("%x is from %+v, want no number", frame, got)
		}
	}
	h.afterFinding(t, h.uplink, frame, h.withhold(t, "acme/web/c", model.Summary{}))
	h.guests["acme/web/a"].expect(t, udp4(c, a))
}

func TestProbeFromAHostWithoutARouteIsNoticed(t *testing.T) {
	h := newHost(t, Options{})
	delete(h.state.Routes, 2)
	h.sync(t)
	h.uplink.send(t, arriving(there, 0, exotic(c, a)))
	h.expectNotice(t, "lags 2")
	h.expectSilence(t)
}
