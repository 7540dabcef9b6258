// Package kernel has the eBPF that forwards by a [portland.Table].
package kernel

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-16 -strip llvm-strip-16 -target bpfel -tags linux -no-global-types -type destination -type route -type source -type branch -type port_set bpf bpf/portland.c -- -mcpu=v3 -fno-strict-aliasing -Wall -Werror -I../../plane/bpf -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"encoding/binary"
	"errors"

	"github.com/cilium/ebpf"

	"weft/internal/switchd/plane"
	"weft/internal/switchd/portland"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// A driver keeps the kernel's tables equal to its machine's.
type driver struct {
	portland.Machine
	written *portland.Table
	into    *plane.Tables
}

// New returns the driver of a switch in the mode portland.
func New() plane.Driver { return new(driver) }

func (*driver) Object() (*ebpf.CollectionSpec, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	// New entries are written before the old ones go.
	spec.Maps[bpfMapRoutes].MaxEntries, spec.Maps[bpfMapTrees].MaxEntries = 1<<16, 2*portland.MaxBranches
	return spec, nil
}

func (*driver) Addressing() plane.Addressing {
	return plane.Addressing{Range: lmac.PMACs, Prefix: lmac.PMACs.MAC[0]}
}

// Settled holds from the first step, since a restarted daemon has its last view and orders.
func (d *driver) Settled() bool { return d.Table() != nil }

func (d *driver) Write(into *plane.Tables) error {
	t := d.Table()
	if t == nil || t == d.written && into == d.into {
		return nil
	}
	routes, trees := make(map[bpfDestination]bpfRoute, len(t.Routes)), make(map[bpfSource]bpfBranch, len(t.Trees))
	for to, r := range t.Routes {
		routes[bpfDestination{Bits: bits(to), Pod: to.Pod, Position: to.Position}] = bpfRoute{Down: setOf(r.Down), Up: setOf(r.Up)}
	}
	for from, b := range t.Trees {
		key := bpfSource{Bits: 32 + bits(from.Prefix), Pod: from.Pod, Position: from.Position}
		binary.BigEndian.PutUint32(key.Tree[:], from.Tree)
		trees[key] = bpfBranch{Ports: setOf(b.Ports), From: uint64(b.From)}
	}
	if err := errors.Join(plane.Sync(into, bpfMapRoutes, routes), plane.Sync(into, bpfMapTrees, trees)); err != nil {
		return err
	}
	d.written, d.into = t, into
	return nil
}

func setOf(ports protocol.PortSet) bpfPortSet { return bpfPortSet{Words: ports} }

func bits(p portland.Prefix) uint32 {
	switch {
	case p.Position != 0:
		return 16
	case p.Pod != 0:
		return 8
	}
	return 0
}
