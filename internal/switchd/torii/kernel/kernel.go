// Package kernel has Torii's eBPF, and keeps its table equal to a [torii.Machine]'s.
package kernel

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-16 -strip llvm-strip-16 -target bpfel -tags linux -no-global-types -type torii_table -type port_set bpf bpf/torii.c -- -mcpu=v3 -fno-strict-aliasing -Wall -Werror -I../../plane/bpf -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"github.com/cilium/ebpf"

	"weft/internal/switchd/plane"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/torii"
	"weft/lmac"
)

// A Driver implements [plane.Driver] and [plane.Heir]. Its zero value is a blank switch.
// It serves any object that includes bpf/torii.h.
type Driver struct {
	torii.Machine
	written *torii.Table
}

// Object implements [plane.Driver].
func (*Driver) Object() (*ebpf.CollectionSpec, error) { return loadBpf() }

// Addressing implements [plane.Driver].
func (*Driver) Addressing() plane.Addressing {
	return plane.Addressing{Range: lmac.HLMACs, Prefix: torii.HostByte}
}

// Inherit implements [plane.Heir].
func (d *Driver) Inherit(tables *plane.Tables) error {
	entries, err := plane.Read[uint32, bpfToriiTable](tables, bpfMapTorii)
	last := entries[0]
	d.Resume(torii.Table{Up: last.Up, Pods: last.Pods.Words, Positions: last.Positions.Words})
	return err
}

// Write implements [plane.Driver].
func (d *Driver) Write(tables *plane.Tables) error {
	t := d.Table()
	if t == d.written {
		return nil
	}
	entry := bpfToriiTable{
		Level: uint8(t.Level), Pod: t.Pod, Position: t.Position,
		Up: t.Up, Down: t.Down, Below: t.Below, Choices: t.Choices, Count: uint32(t.Count),
	}
	entry.Hosts.Words, entry.Pods.Words, entry.Positions.Words = t.Hosts, t.Pods, t.Positions
	if t.Level != protocol.Unplaced {
		entry.Placed = 1
	}
	err := plane.Sync(tables, bpfMapTorii, map[uint32]bpfToriiTable{0: entry})
	if err == nil {
		d.written = t
	}
	return err
}
