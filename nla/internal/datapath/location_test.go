package datapath

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/internal/nstest"
	"weft/nla/internal/steer"
)

func TestLabelsStandBetweenTheLinkAndTheEnvelope(t *testing.T) {
	h := newHost(t, Options{})
	guest := h.guests["acme/web/a"]
	for _, format := range []encap.LabelFormat{encap.LabelsVLAN, encap.LabelsMPLS, encap.LabelsLESS} {
		labels := encap.Labels{Format: format, Count: 5, Hops: [encap.MaxLabels]uint16{103, 104, 101, 102, 108}}
		for _, peer := range []model.HostName{"there", "yonder"} {
			h.route(h.state.View.Hosts[peer], func(p *Path) { p.Header.Labels = labels })
		}
		h.sync(t)
		expect := func(frame []byte) {
			t.Helper()
			got := h.uplink.receive(t)
			rest, ok := slices.Clone(got[:tagOffset]), slices.Equal(got[tagOffset:][:len(labels.Bytes())], labels.Bytes())
			if !ok || len(got) != len(frame)+encap.Overhead+labels.Len() || !slices.Equal(got[len(got)-len(frame):], frame) || !slices.Equal(rest, slices.Concat(nextHopMAC[:], uplinkMAC[:])) {
				t.Fatalf("want the labels %x on\n%sgot %x", labels.Bytes(), dump(frame), got)
			}
		}
		guest.send(t, udp4(a, c))
		expect(udp4(a, c))
		guest.send(t, udp4(a, broadcast))
		expect(udp4(a, broadcast))
		expect(udp4(a, broadcast))
	}
}

// location returns the address of a port's number on a host, under a root.
func location(root, host byte, number uint16) encap.MAC {
	return encap.MAC{root<<2 | 2, host, 0, 0, byte(number >> 8), byte(number)}
}

func under(frame []byte, src, dst encap.MAC) []byte {
	return patched(frame, 0, slices.Concat(dst[:], src[:])...)
}

// numbered is a host whose fabric rewrites, with one root. Each port's number is its last byte, plus 100 in globex.
func numbered(t testing.TB) *host {
	h := newHost(t, Options{})
	h.connect(t, func(*model.Router) {})
	view := h.state.View
	view.Fabric.Mode, h.state.Overhead, h.state.Inbound = model.ModeTorii, 0, fabric.Inbound{AnyMAC: true}
	for name, p := range view.Ports {
		if number := uint16(p.MAC[5]); p.Binding.Bound() && name.Network() != "acme/plain" {
			if name.Network() == "globex/web" {
				number += 100
			}
			p.Numbers = []model.PortNumber{{Host: p.Binding.HostID, Number: number, Since: 7}}
			view.Ports[name] = p
		}
	}
	header := pathTo(there)
	header.Link, header.Rewrites = encap.Link{Src: location(1, 1, 0), Dst: location(1, 2, 0)}, true
	h.state.Routes[2] = NewRoute([]Path{{Ifindex: h.state.Uplink.Ifindex, Header: header, Local: here, Remote: there}})
	h.sync(t)
	return h
}

// probeAt has there ask a probe that says where its tables are, and returns the revision in the answer.
func (h *host) probeAt(t testing.TB, revision uint64) uint64 {
	t.Helper()
	body, err := binary.Append(make([]byte, ethernetLen), binary.LittleEndian, bpfProbe{Kind: uint8(bpfProbeKindPROBE_QUESTION), Revision: revision})
	nstest.Check(t, err)
	h.uplink.send(t, wrap(location(1, 2, 0), location(1, 1, 0), header4(there, here, layers.IPProtocolUDP), 50000, 0, body))
	answer := h.uplink.receive(t)
	return binary.LittleEndian.Uint64(answer[len(answer)-8:])
}

func TestFramesAreRewrittenOnceTheirHostKnowsTheNumbers(t *testing.T) {
	h := numbered(t)
	guest := h.guests["acme/web/a"]
	enveloped := func(frame []byte) {
		t.Helper()
		guest.send(t, frame)
		if got := h.uplink.receive(t); len(got) < len(frame)+encap.Overhead || got[5] != 0 {
			t.Fatalf("want an envelope, got\n%s", dump(got))
		}
	}
	nstest.Check(t, h.Reached(9))
	if got := h.probeAt(t, 6); got != 9 {
		t.Errorf("the host says that it is at revision %d, want 9", got)
	}
	enveloped(udp4(a, c))

	h.probeAt(t, 7)
	for _, frame := range [][]byte{udp4(a, c), udp6(a, c)} {
		guest.send(t, frame)
		h.uplink.expect(t, under(frame, location(1, 1, 10), location(1, 2, 12)))
	}
	sent, routed := hop(udp4(a, far.routed()), udp4(a.routed(), far))
	guest.send(t, sent)
	h.uplink.expect(t, under(routed, location(1, 1, 0x8000|10), location(1, 2, 2)))
	enveloped(arp(a.mac, c.mac, layers.ARPReply, a, c))

	later := *h.state.Routes[2]
	entry := later.entry.unpack()
	entry.Paths[0].Since = 8
	later.entry, h.state.Routes[2] = entry.pack(), &later
	h.sync(t)
	enveloped(udp4(a, c))
	h.probeAt(t, 8)
	h.change(t, "acme/web/c", func(p *model.Port) { p.Numbers = nil })
	enveloped(udp4(a, c))
}

func TestRewrittenFrameEntersOnlyItsSendersNetwork(t *testing.T) {
	h := numbered(t)
	guest := h.guests["acme/web/a"]
	arriving := func(frame []byte, from, to uint16) []byte {
		return under(frame, location(1, 2, from), location(1, 1, to))
	}
	refused := func(frame []byte, reason string) {
		t.Helper()
		h.expectDrop(t, h.uplink, reason, func() { h.viaAgent(t, h.uplink, frame) })
	}

	h.uplink.send(t, arriving(udp6(c, a), 12, 10))
	guest.expect(t, udp6(c, a))
	h.uplink.send(t, arriving(udp4(c, a), 112, 110))
	h.guests["globex/web/a"].expect(t, udp4(c, a))
	h.uplink.send(t, arriving(udp4(far, a), 0x8000|2, 10))
	guest.expect(t, udp4(far.routed(), a))
	h.steering.With(2, func(g steer.Gauges) {
		if heard := g.(gauges).Heard[0]; heard != 3 {
			t.Errorf("the path has been heard %d times, want 3", heard)
		}
	})

	refused(arriving(udp4(c, a), 112, 10), "unknown-source")
	refused(arriving(udp4(c, a), 0x8000|112, 10), "unknown-source")
	refused(arriving(udp4(far, a), 2, 10), "unknown-source")
	refused(arriving(udp4(c, a), 12, 99), "not-here")

	// A guest's own packet may look like any host's tunnel.
	forged := wrap(c.mac, a.mac, header4(there, here, layers.IPProtocolUDP), 50000, twinVNI, udp4(c, a))
	h.uplink.send(t, arriving(forged, 12, 10))
	guest.expect(t, forged)
	refused(arriving(forged, 12, 0), "not-here")
	h.uplink.send(t, under(forged, location(1, 9, 12), location(1, 1, 10)))
	h.expectSilence(t)

	h.change(t, "acme/web/c", func(p *model.Port) { p.Numbers = nil })
	refused(arriving(udp6(c, a), 12, 10), "unknown-source")
}

func TestRewrittenStragglerIsRelayed(t *testing.T) {
	h := numbered(t)
	h.state.Departed = []model.PortName{"acme/web/a"}
	h.change(t, "acme/web/a", func(p *model.Port) { p.Binding.HostID = model.MaxHosts })
	h.uplink.send(t, under(udp4(c, a), location(1, 2, 12), location(1, 1, 10)))
	got := h.uplink.receive(t)
	if ip, _ := decode(got).NetworkLayer().(*layers.IPv4); ip == nil || !slices.Equal(ip.DstIP, yonder.AsSlice()) || !slices.Equal(got[encap.Overhead:], udp4(c, a)) {
		t.Fatalf("want the frame with its own MACs, in a tunnel to yonder; got\n%s", dump(got))
	}
}

func TestBothDirectionsOfAFlowTakeOnePath(t *testing.T) {
	h := newHost(t, Options{})
	h.change(t, "acme/web/a", func(p *model.Port) { p.SourceCheck = model.SourceCheckOff })
	guest, paths := h.guests["acme/web/a"], map[layers.UDPPort]bool{}
	pathOf := func(frame []byte) layers.UDPPort {
		guest.send(t, frame)
		return h.expectTunnelled(t, there, webVNI, frame)
	}
	for port := range layers.UDPPort(40) {
		for _, f := range []family{ip4, ip6} {
			out, back := pathOf(f.udp(a, c, 1000+port, 2000, 8)), pathOf(f.udp(c.withMAC(a.mac), a.withMAC(c.mac), 2000, 1000+port, 8))
			if paths[out] = true; out != back {
				t.Fatalf("a flow takes source port %d, and its answers %d", out, back)
			}
		}
	}
	if len(paths) < 20 {
		t.Errorf("80 flows take %d of 32 paths", len(paths))
	}
}
