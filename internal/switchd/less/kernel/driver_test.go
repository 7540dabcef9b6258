package kernel

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"weft/encap"
	"weft/internal/nstest"
	"weft/internal/switchd/less"
	"weft/internal/switchd/plane/planetest"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// A bench is one real switch, which plays any other in turn.
type bench struct {
	*planetest.Switch
	driver *Driver
}

func newBench(t *testing.T) bench { return bench{planetest.New(t), NewDriver()} }

// become gives the switch some addresses. Sides has a letter for each port, a capital if it is alive.
func (b bench) become(place protocol.Place, sides string, addresses ...lmac.Held) protocol.View {
	view := protocol.View{Place: place}
	for i, letter := range sides {
		p := protocol.Port{Number: uint8(i + 1), Alive: letter < 'a'}
		p.Side = map[string]protocol.Side{"H": protocol.Host, "D": protocol.Down, "U": protocol.Up, "M": protocol.Miswired}[strings.ToUpper(string(letter))]
		for _, h := range addresses {
			if h.Port == p.Number {
				p.Far.Number = h.Address[len(h.Address)-1]
			}
		}
		view.Ports = append(view.Ports, p)
	}
	*b.driver = Driver{} // another driver would have the program loaded again
	b.driver.Machine = less.NewMachine(&b.driver.unlabelled.Machine)
	b.driver.Resume(addresses)
	b.driver.Step(0, protocol.Input{View: view, Changed: true})
	b.Set(view, b.driver)
	return view
}

var (
	edge        = protocol.Place{Level: protocol.Edge, Pod: 1, Position: 1}
	aggregation = protocol.Place{Level: protocol.Aggregation, Pod: 4}
	core        = protocol.Place{Level: protocol.Core, Root: 1}

	packet = append([]byte{0x45}, bytes.Repeat([]byte{0xee}, 63)...)
)

// frame reads headers in hexadecimal, and adds a packet.
func frame(headers ...string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(strings.Join(headers, ""), " ", ""))
	if err != nil {
		panic(err)
	}
	return append(b, packet...)
}

// expect takes port 0 for a drop.
func (b bench) expect(t *testing.T, what string, in uint8, frame []byte, out uint8, want []byte) {
	t.Helper()
	exits := b.Compare(b.driver, in, frame)
	if out == 0 && exits == nil {
		return
	}
	if len(exits) != 1 || exits[0].Port != out || !bytes.Equal(exits[0].Frame, want) {
		t.Errorf("%s: got %x, want %x out of port %d", what, exits, want, out)
	}
}

// The hosts' addresses in Figures 4 to 6, the destination's first.
const (
	underRoot1 = "060401040104 060101030103"
	underRoot2 = "0a0402040104 0a0102030103"
	underRoot3 = "0e0402040204 0e0101030203"
)

func TestTheFourLabelActions(t *testing.T) {
	b := newBench(t)
	b.become(edge, "UUHH")
	for _, alternatives := range []string{"", underRoot3, underRoot3 + underRoot2 + underRoot3} {
		with := func(labels string) []byte { return frame(underRoot1, "8847", labels, alternatives) }
		b.expect(t, "Top LSP", 3, with("01020303 04050082"), 1, with("02030002 04050082"))
		b.expect(t, "Last Port", 3, with("02000001 04050082"), 2, with("04050082"))
		b.expect(t, "Last LSP", 3, with("01050082"), 1, with("05000081"))
		b.expect(t, "Last Hop", 1, with("04000081"), 4, frame(underRoot1, "0800"))
	}
}

func TestRoutesThatLeadNowhereAreDropped(t *testing.T) {
	b := newBench(t)
	b.become(edge, "UuHhM")
	for what, labels := range map[string]string{
		"a dead port":          "02050082",
		"a dead host":          "04000081",
		"a miswired port":      "05050082",
		"no such port":         "09050082",
		"ending at a switch":   "01000081",
		"going on past a host": "03050082",
		"no hops":              "01000080",
		"four hops in a label": "01010184",
		"four labels":          "01010103 01010103 01010103 01010183",
	} {
		b.expect(t, what, 3, frame(underRoot1, "8847", labels), 0, nil)
	}
	b.expect(t, "no packet", 3, frame(underRoot1, "8847 01050082")[:30], 0, nil)
	if got := fmt.Sprint(b.Drops()); got != "map[dead-port:6 malformed:4]" {
		t.Errorf("the drops are %s", got)
	}
}

func TestThePapersReroutes(t *testing.T) {
	b := newBench(t)
	with := func(labels string) []byte { return frame(underRoot1, "8847", labels, underRoot3) }
	b.become(edge, "uUHH", lmac.Held{Address: lmac.LMAC{3, 1, 1, 3}, Port: 2})
	b.expect(t, "Figure 4", 3, with("01010403 04040082"), 2, frame(underRoot3, "8847 01040403 04000081"))

	b.become(aggregation, "UUDd", lmac.Held{Address: lmac.LMAC{2, 4}, Port: 2}, lmac.Held{Address: lmac.LMAC{3, 4, 2, 3, 2, 1}, Port: 3})
	b.expect(t, "Figure 5", 1, with("04040082"), 3, frame(underRoot3, "8847 02040483"))
	b.expect(t, "an alternative with the dead link", 1, frame(underRoot1, "8847 04040082", underRoot2, underRoot3),
		3, frame(underRoot3, "8847 02040483", underRoot2))

	b.become(aggregation, "UUDd", lmac.Held{Address: lmac.LMAC{1, 4, 1, 3, 1, 2}, Port: 3})
	b.expect(t, "the longest detour", 1, with("04040082"), 3, frame(underRoot3, "8847 01010103 03020103 04040483"))

	b.become(core, "DDDd")
	b.expect(t, "Figure 6", 1, with("04000001 04040082"), 1, frame(underRoot3, "8847 03020103 04040483"))
}

func TestNoAlternativeGivesAFrameAHostsOwnAddress(t *testing.T) {
	b := newBench(t)
	b.become(edge, "uUHH", lmac.Held{Address: lmac.LMAC{3, 1, 1, 3}, Port: 2})
	for _, forged := range []string{"0e0402040204 0e0101038000", "0e0402048000 0e0101030203"} {
		b.expect(t, forged, 3, frame(underRoot1, "8847 01010403 04040082", forged), 0, nil)
	}
}

func TestFramesWithoutLabelsGoByTorii(t *testing.T) {
	b := newBench(t)
	b.become(protocol.Place{Level: protocol.Edge, Root: 1, Pod: 1, Position: 1}, "HH")
	bare := frame("060101020007 060101010007 0800")
	b.expect(t, "a frame between two hosts", 1, bare, 2, bare)
}

func TestRestartedDaemonKeepsTheAddresses(t *testing.T) {
	b := newBench(t)
	view := b.become(aggregation, "UUDd", lmac.Held{Address: lmac.LMAC{2, 4}, Port: 2}, lmac.Held{Address: lmac.LMAC{3, 4, 2, 3, 2, 1}, Port: 3})
	before := fmt.Sprint(b.driver.Addresses())
	sent, want := frame(underRoot1, "8847 04040082", underRoot3), frame(underRoot3, "8847 02040483")
	b.Reopen(func() { b.expect(t, "with no daemon", 1, sent, 3, want) })

	b.driver = NewDriver()
	nstest.Check(t, b.Plane.Prepare(b.driver))
	b.driver.Step(0, protocol.Input{View: view, Changed: true})
	b.Set(view, b.driver)
	b.expect(t, "before any neighbour has spoken", 1, sent, 3, want)
	if after := fmt.Sprint(b.driver.Addresses()); after != before {
		t.Errorf("the switch had %s, and has %s", before, after)
	}
}

// Few numbers make addresses that share much, and every length of them.
func TestAnyFrameFaresAsInTheModel(t *testing.T) {
	b, random := newBench(t), rand.New(rand.NewPCG(1, 2))
	const ports = 4
	address := func(pairs int) (a lmac.LMAC) {
		a = lmac.LMAC{[]uint8{1, 1, 2, 64}[random.IntN(4)]}
		for range 2*pairs - 1 {
			a = append(a, uint8(1+random.IntN(1+random.IntN(ports))))
		}
		return a
	}
	mac := func() encap.MAC { return address(1 + random.IntN(3)).MAC() }
	rerouted := map[int]int{} // by how much they shrank
	for range 150 {
		var sides []byte
		var addresses []lmac.Held
		for port := range uint8(ports) {
			sides = append(sides, "UUDDDHudh"[random.IntN(9)])
			for range random.IntN(30) {
				a := address(1 + random.IntN(3))
				a[len(a)-1] = 1 + port%2
				if !slices.ContainsFunc(addresses, func(h lmac.Held) bool { return h.Port == port+1 && slices.Equal(h.Address, a) }) {
					addresses = append(addresses, lmac.Held{Address: a, Port: port + 1})
				}
			}
		}
		b.become([]protocol.Place{edge, aggregation, core}[random.IntN(3)], string(sides), addresses...)
		for range 60 {
			labels := encap.Labels{Format: encap.LabelsLESS, Count: uint8(1 + random.IntN(encap.MaxLabels))}
			for i := range labels.Hops {
				labels.Hops[i] = uint16(1 + random.IntN(ports+2))
			}
			for i := range random.IntN(encap.MaxAlternatives + 1) {
				labels.Alternatives[i] = encap.Alternative{Dst: mac(), Src: mac()}
			}
			dst, src := mac(), mac()
			sent := slices.Concat(dst[:], src[:], labels.Bytes(), packet)
			switch at := 14 + random.IntN(len(sent)-len(packet)-13); random.IntN(8) {
			case 0:
				sent[at] = byte(random.IntN(256))
			case 1:
				sent[at] = 0
			case 2:
				sent = sent[:at+random.IntN(40)]
			}
			for _, exit := range b.Compare(b.driver, uint8(1+random.IntN(ports)), sent) {
				if encap.MAC(exit.Frame) != dst {
					rerouted[len(sent)-len(exit.Frame)]++
				}
			}
		}
	}
	for _, shrunk := range []int{8, 12, 16, 20, 28} {
		if rerouted[shrunk] == 0 {
			t.Errorf("no rerouted frame shrank by %d bytes: %v", shrunk, rerouted)
		}
	}
	if rerouted[0]+rerouted[-4] > 0 {
		t.Errorf("a rerouted frame must shrink: %v", rerouted)
	}
}
