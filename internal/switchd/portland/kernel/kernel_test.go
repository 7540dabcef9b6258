package kernel

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"weft/encap"
	"weft/internal/switchd/plane/planetest"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// The ports' numbers are in every word of a set.
var numbers = []uint8{1, 2, 3, 63, 64, 130, 200, 255}

// dice make views, orders and frames from so few numbers that they often match.
type dice struct{ *rand.Rand }

func (d dice) small() uint8 { return uint8(1 + d.IntN(2)) }

func (d dice) port() uint8 { return numbers[d.IntN(len(numbers))] }

func (d dice) ports() (s protocol.PortSet) {
	for range d.IntN(len(numbers)) {
		s.Add(d.port())
	}
	return s
}

func (d dice) place(level protocol.Level) protocol.Place {
	return []protocol.Place{{Pod: d.small(), Position: d.small()}, {Level: level, Pod: d.small()}, {Level: level}}[level]
}

func (d dice) input(level protocol.Level) protocol.Input {
	in := protocol.Input{View: protocol.View{Place: d.place(level)}, Changed: true}
	for _, n := range numbers {
		p := protocol.Port{Number: n, Side: protocol.Host, Alive: d.IntN(6) > 0}
		switch {
		case d.IntN(12) == 0:
			p.Side = protocol.Miswired
		case level < protocol.Core && d.IntN(2) == 0:
			p.Side, p.Far.Place = protocol.Up, d.place(level+1)
		case level > protocol.Edge:
			p.Side, p.Far.Place = protocol.Down, d.place(level-1)
		}
		in.View.Ports = append(in.View.Ports, p)
	}
	for range d.IntN(3) {
		in.Orders.Avoid = append(in.Orders.Avoid, protocol.Avoid{Pod: d.small(), Position: uint8(d.IntN(3)), Ports: d.ports()})
	}
	for range d.IntN(8) {
		g := protocol.Group{ID: d.tree(), From: d.port(), Ports: d.ports()}
		if d.IntN(3) == 0 {
			g.Pod, g.Position = d.small(), d.small()
		}
		in.Orders.Groups = append(in.Orders.Groups, g)
	}
	return in
}

func (d dice) tree() uint32 { return []uint32{0, 1, 0xf1020304}[d.IntN(3)] }

func (d dice) frame(v protocol.View, in protocol.Port) []byte {
	src := lmac.PMAC{Pod: d.small(), Position: d.small(), Port: d.port()}.MAC()
	if in.Side == protocol.Host {
		src = lmac.PMAC{Pod: v.Pod, Position: v.Position, Port: in.Number}.MAC()
	}
	binary.BigEndian.PutUint16(src[4:], []uint16{0, 0, 7, 0x8000}[d.IntN(4)])
	if in.Side == protocol.Host && src[4] != 0 {
		src = encap.MAC{0, 1, 2, 3, 4, 5} // the host's own
	}
	pmac := lmac.PMAC{Pod: uint8(d.IntN(4)), Position: uint8(d.IntN(3)), Port: d.port()}.MAC()
	dst := []encap.MAC{pmac, pmac, pmac, lmac.TreeMAC(d.tree()), lmac.TreeMAC(d.tree()), {0x7f, 1, 0, 0, 0, 1}, {0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, {2, 1, 1, 1}}[d.IntN(8)]
	udp := binary.BigEndian.AppendUint32([]byte{8, 0, 0x45, 0, 0, 46, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2}, d.Uint32())
	return slices.Concat(dst[:], src[:], udp, make([]byte, 22))
}

func TestKernelForwardsAsTheTableDoes(t *testing.T) {
	s, d, machine := planetest.New(t), dice{rand.New(rand.NewPCG(1, 2))}, new(driver)
	var routed, replicated int
	for round := range 150 {
		in := d.input(protocol.Level(round % 3))
		machine.Step(time.Duration(round)*time.Second, in)
		s.Set(in.View, machine)
		for range 60 {
			port := in.View.Ports[d.IntN(len(numbers))]
			frame := d.frame(in.View, port)
			switch exits := s.Compare(machine, port.Number, frame); {
			case len(exits) > 1:
				replicated++
			case len(exits) == 1 && frame[0]&1 == 0:
				routed++
			}
		}
	}
	if drops := s.Drops(); routed < 500 || replicated < 200 || drops["wrong-way"] == 0 || drops["no-group"] == 0 || drops["no-route"] == 0 {
		t.Errorf("the frames were too few of a kind: %d routed, %d replicated, dropped %v", routed, replicated, drops)
	}
}
