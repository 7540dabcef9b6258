package datapath

import (
	"encoding/binary"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/nstest"
	"weft/nla/internal/steer"
)

// expectRerouted checks what has been noted of there since the last call, and how often its path 0 has ever been heard.
func (h *host) expectRerouted(t *testing.T, want steer.Set, wantHeard uint16) {
	t.Helper()
	h.steering.With(2, func(g steer.Gauges) {
		if got, heard := g.TakeRerouted(), g.(gauges).Heard[0]; got != want || heard != wantHeard {
			t.Errorf("rerouted are the paths %b, and %d packets were heard; want %b and %d", got, heard, want, wantHeard)
		}
	})
}

// turned returns a packet from there that has left under root 1, and arrives under root 5.
func turned(vni encap.VNI, frame []byte) []byte {
	return wrap(location(5, 2, 0), location(1, 1, 0), header4(there, here, layers.IPProtocolUDP), layers.UDPPort(FirstPathPort), vni, frame)
}

func TestTurnedFramesArriveAndTellOfTheirPath(t *testing.T) {
	h := numbered(t)
	guest := h.guests["acme/web/a"]
	bare := under(udp4(c, a), location(5, 2, 12), location(1, 1, 10))
	for _, packet := range [][]byte{bare, bare, turned(webVNI, udp4(c, a))} {
		h.uplink.send(t, packet)
		guest.expect(t, udp4(c, a))
		h.expectRerouted(t, 1, 0)
	}
	h.uplink.send(t, under(bare, location(1, 2, 12), location(1, 1, 10)))
	guest.expect(t, udp4(c, a))
	h.expectRerouted(t, 0, 1)
	if got, ok := h.state.SourceOf(bare); !ok || got != (model.PortNumber{Host: 2, Number: 12}) {
		t.Errorf("the slow path takes the source for %+v", got)
	}
}

func TestTurnedFrameEntersOnlyItsSendersNetwork(t *testing.T) {
	h := numbered(t)
	to := location(1, 1, 10)
	h.expectDrop(t, h.uplink, "unknown-source", func() { h.viaAgent(t, h.uplink, under(udp4(c, a), location(5, 2, 112), to)) })

	// No edge checks a source that is outside the mode's range.
	universal := location(5, 2, 12)
	universal[0] &^= 2
	h.uplink.send(t, under(udp4(c, a), universal, to))
	h.uplink.send(t, under(udp4(c, a), location(5, 9, 12), to))
	h.expectSilence(t)

	h.state.View.Fabric.Mode = model.ModePortLand
	h.sync(t)
	h.uplink.send(t, under(udp4(c, a), location(6, 2, 12), to))
	h.expectSilence(t)
	h.expectRerouted(t, 0, 0)
}

func TestTurnedProbeProvesNothingOfItsPath(t *testing.T) {
	h := numbered(t)
	asked := Now()
	question, err := binary.Append(make([]byte, ethernetLen), binary.LittleEndian, bpfProbe{Kind: uint8(bpfProbeKindPROBE_QUESTION), Asked: uint64(asked)})
	nstest.Check(t, err)
	h.uplink.send(t, turned(0, question))
	answer := h.uplink.receive(t)
	h.expectSilence(t)
	h.expectRerouted(t, 1, 0)

	// This host plays the asker too, and the answer comes straight.
	h.uplink.send(t, under(turned(0, answer[encap.Overhead:]), location(1, 2, 0), location(1, 1, 0)))
	h.expectSilence(t)
	h.expectRerouted(t, 1, 1)
	h.steering.With(2, func(g steer.Gauges) {
		if answered, _ := g.Summary(); answered != asked || g.Echo(0) != (steer.Echo{}) {
			t.Errorf("the probe of %d gave an answer to that of %d, and the echo %+v", asked, answered, g.Echo(0))
		}
	})
}
