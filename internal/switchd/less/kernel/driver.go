// Package kernel has the eBPF of mode less, and keeps its tables as the machine wants them.
package kernel

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-16 -strip llvm-strip-16 -target bpfel -tags linux -no-global-types bpf bpf/less.c -- -mcpu=v3 -fno-strict-aliasing -Wall -Werror -I../../plane/bpf -I../../torii/kernel/bpf -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"errors"

	"github.com/cilium/ebpf"

	"weft/internal/switchd/less"
	"weft/internal/switchd/plane"
	torii "weft/internal/switchd/torii/kernel"
)

// A Driver implements [plane.Driver] and [plane.Heir].
type Driver struct {
	*less.Machine
	unlabelled torii.Driver
	written    int // the revision of the addresses that are in the kernel
}

// NewDriver returns that of a blank switch.
func NewDriver() *Driver {
	d := &Driver{}
	d.Machine = less.NewMachine(&d.unlabelled.Machine)
	return d
}

// Object implements [plane.Driver].
func (*Driver) Object() (*ebpf.CollectionSpec, error) { return loadBpf() }

// Addressing implements [plane.Driver].
func (d *Driver) Addressing() plane.Addressing {
	a := d.unlabelled.Addressing()
	a.Labelled = less.Labelled
	return a
}

// Inherit implements [plane.Heir].
func (d *Driver) Inherit(t *plane.Tables) error {
	table, err := plane.Read[uint32, ways](t, bpfMapLmacs)
	d.Resume(unpack(table))
	return errors.Join(err, d.unlabelled.Inherit(t))
}

// Settled implements [plane.Driver]. What the machine has yet to hear, it has inherited.
func (d *Driver) Settled() bool { return d.unlabelled.Settled() }

// Write implements [plane.Driver].
func (d *Driver) Write(t *plane.Tables) error {
	if d.written != d.Revision() {
		if err := plane.Sync(t, bpfMapLmacs, pack(d.Addresses())); err != nil {
			return err
		}
		d.written = d.Revision()
	}
	return d.unlabelled.Write(t)
}
