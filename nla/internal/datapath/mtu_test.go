package datapath

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/internal/nstest"
)

func TestMSSIsClamped(t *testing.T) {
	h := newHost(t, Options{})
	mss := func(n uint16) layers.TCPOption {
		return layers.TCPOption{OptionType: layers.TCPOptionKindMSS, OptionData: binary.BigEndian.AppendUint16(nil, n)}
	}
	nop, sack := layers.TCPOption{OptionType: layers.TCPOptionKindNop}, layers.TCPOption{OptionType: layers.TCPOptionKindSACKPermitted}
	for name, tt := range map[string]struct {
		family    family
		syn       bool
		before    []layers.TCPOption
		sent, got uint16
	}{
		"IPv4":             {ip4, true, nil, 1460, testMTU - 40},
		"IPv6":             {ip6, true, nil, 1440, testMTU - 60},
		"after others":     {ip4, true, []layers.TCPOption{sack, nop, nop}, 8960, testMTU - 40},
		"at an odd offset": {ip4, true, []layers.TCPOption{nop}, 1460, testMTU - 40},
		"the very last":    {ip4, true, slices.Repeat([]layers.TCPOption{nop}, 36), 1460, testMTU - 40},
		"small enough":     {ip4, true, nil, 536, 536},
		"not in a SYN":     {ip4, false, nil, 1460, 1460},
	} {
		t.Run(name, func(t *testing.T) {
			h.guests["acme/web/a"].send(t, tt.family.tcp(a, b, tt.syn, append(tt.before, mss(tt.sent))...))
			h.guests["acme/web/b"].expect(t, tt.family.tcp(a, b, tt.syn, append(tt.before, mss(tt.got))...))
		})
	}

	h.state.Uplink.MTU = 1400
	h.sync(t)
	h.guests["acme/web/a"].send(t, family(ip4).tcp(a, c, true, mss(1460)))
	h.expectTunnelled(t, there, webVNI, family(ip4).tcp(a, c, true, mss(1400-50-40)))
}

func TestOversizedPacketsGoToTheAgent(t *testing.T) {
	h := newHost(t, Options{})
	guest := h.guests["acme/plain/a"]
	for _, frame := range [][]byte{
		family(ip4).udp(a, c, 1, 2, testMTU-28+1),
		family(ip6).udp(a, b, 1, 2, testMTU-48+1),
		tagged(family(ip4).udp(a, c, 1, 2, testMTU-28+1), layers.EthernetTypeDot1Q, 5),
	} {
		guest.send(t, frame)
		h.expectAtAgent(t, Frame{From: guest.slot, Errand: TooBig, Data: frame})
		h.expectDrop(t, guest, "too-big", func() { nstest.Check(t, h.slow.Replay(guest.slot, frame)) })
	}
	h.expectDrop(t, guest, "too-big", func() { guest.send(t, append(exotic(a, b), make([]byte, testMTU)...)) })

	full := tagged(tagged(family(ip4).udp(a, b, 1, 2, testMTU-28), layers.EthernetTypeDot1Q, 5), layers.EthernetTypeQinQ, 6)
	guest.send(t, full)
	h.guests["acme/plain/b"].expect(t, full)

	answer := tagged(udp4(c, a), layers.EthernetTypeDot1Q, 5)
	nstest.Check(t, h.slow.Deliver(guest.slot, answer))
	guest.expect(t, answer)
}
