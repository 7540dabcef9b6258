// Package toy is the least that a mode can be, for the tests of the plane.
package toy

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-16 -strip llvm-strip-16 -target bpfel -tags linux -no-global-types bpf toy.c -- -mcpu=v3 -fno-strict-aliasing -Wall -Werror -I../../bpf -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"time"

	"github.com/cilium/ebpf"

	"weft/internal/switchd/plane"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// Labelled is the EtherType that the edge leaves alone.
const Labelled = 0x88b6

// A Mode copies broadcasts to hosts, and sends other pods' frames by a table, or else up.
type Mode struct {
	View protocol.View
	Pods map[uint32]uint32
}

// Step implements [protocol.Machine].
func (*Mode) Step(time.Duration, protocol.Input) []protocol.Message { return nil }

// Object implements [plane.Driver].
func (*Mode) Object() (*ebpf.CollectionSpec, error) { return loadBpf() }

// Addressing implements [plane.Driver].
func (*Mode) Addressing() plane.Addressing {
	return plane.Addressing{Range: lmac.PMACs, Prefix: lmac.PMACs.MAC[0], Labelled: Labelled}
}

// Settled implements [plane.Driver].
func (*Mode) Settled() bool { return true }

// Write implements [plane.Driver].
func (m *Mode) Write(t *plane.Tables) error { return plane.Sync(t, bpfMapPods, m.Pods) }

// Forward implements [protocol.Forwarder].
func (m *Mode) Forward(in uint8, frame []byte, hash uint32) (exits []protocol.Exit) {
	group, pod := frame[0]&1 != 0, frame[1]
	port, listed := m.Pods[uint32(pod)]
	if pod == m.View.Pod {
		port, listed = uint32(frame[3]), true
	}
	for _, p := range m.View.Ports {
		takes := p.Side == protocol.Up
		if group {
			takes = p.Side == protocol.Host && p.Number != in
		} else if listed {
			takes = p.Number == uint8(port) && p.Side != protocol.Undecided && p.Side != protocol.Miswired
		}
		if takes && p.Alive {
			exits = append(exits, protocol.Exit{Port: p.Number, Frame: frame})
		}
	}
	if group || len(exits) == 0 {
		return exits
	}
	return exits[hash%uint32(len(exits)):][:1]
}
