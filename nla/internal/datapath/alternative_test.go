package datapath

import (
	"bytes"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/fabric"
	"weft/internal/model"
	"weft/lmac"
	"weft/nla/internal/steer"
)

// rerouting is a host whose path n to there is under root n+1. All have the labels that it returns.
func rerouting(t *testing.T) (*host, encap.Labels) {
	h := newHost(t, Options{})
	h.state.View.Fabric.Mode, h.state.View.Fabric.Discover = model.ModeLESS, true
	h.state.Overhead, h.state.Inbound = lmac.ReroutingOverhead, fabric.Inbound{AnyMAC: true}
	labels := encap.Labels{Format: encap.LabelsLESS, Count: 5, Hops: [encap.MaxLabels]uint16{3, 4, 1, 2, 8}}
	for i := range labels.Alternatives {
		labels.Alternatives[i] = encap.Alternative{Dst: location(byte(40+i), 2, 1), Src: location(byte(40+i), 1, 1)}
	}
	root := byte(0)
	h.route(h.state.View.Hosts["there"], func(p *Path) {
		root++
		p.Header.Link, p.Header.Labels = encap.Link{Dst: location(root, 2, 1), Src: location(root, 1, 1)}, labels
	})
	h.sync(t)
	return h, labels
}

func TestOnlyDataCarriesAlternatives(t *testing.T) {
	h, labels := rerouting(t)
	expect := func(what string) {
		t.Helper()
		if got := h.uplink.receive(t); !bytes.HasPrefix(got[tagOffset:], slices.Concat(labels.Bytes(), []byte{0x45})) {
			t.Errorf("want %x before the envelope of %s, got %x", labels.Bytes(), what, got)
		}
	}
	h.guests["acme/web/a"].send(t, udp4(a, c))
	expect("a guest's frame")

	clear(labels.Alternatives[:])
	h.steering.Ask(2, Now(), steer.Probe{Path: 3})
	expect("a probe")
}

func TestReroutedFrameNamesThePathForItsAnswer(t *testing.T) {
	h, _ := rerouting(t)
	arriveUnder := func(root byte) {
		t.Helper()
		h.uplink.send(t, wrap(location(root, 2, 1), location(root, 1, 1), header4(there, here, layers.IPProtocolUDP), layers.UDPPort(FirstPathPort), webVNI, udp4(c, a)))
		h.guests["acme/web/a"].expect(t, udp4(c, a))
	}
	arriveUnder(1)
	h.expectRerouted(t, 0, 1)

	arriveUnder(32)
	h.expectRerouted(t, 1, 1)
	h.steering.With(2, func(g steer.Gauges) {
		if onto, heard := g.Detour(0), g.(gauges).Heard[31]; onto != 31 || heard != 0 {
			t.Errorf("the detour is path %d, and path 31 was heard %d times", onto, heard)
		}
	})

	// These are no path's addresses, so they show neither that it works nor where to go.
	arriveUnder(40)
	h.expectRerouted(t, 0, 1)
}
