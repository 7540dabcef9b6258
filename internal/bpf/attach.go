package bpf

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// A Hook is one side of a network device.
type Hook string

// The hooks, as the host sees them.
const (
	Ingress Hook = "ingress"
	Egress  Hook = "egress"
)

var hooks = []Hook{Ingress, Egress}

const linkPrefix = "weft-link-"

func linkName(ifindex int, hook Hook) string { return fmt.Sprint(linkPrefix, ifindex, "-", hook) }

// Attach makes prog the first to see a device's frames. If it has a
// predecessor there, each frame meets exactly one of the two. It uses TCX where
// the kernel has it (Linux 6.6), and else a clsact filter.
func (d *Dir) Attach(ifindex int, hook Hook, prog *ebpf.Program) error {
	name := linkName(ifindex, hook)
	if old := d.liveLink(ifindex, hook); old != nil {
		return errors.Join(old.Update(prog), old.Close())
	}
	if err := ignoreMissing(os.Remove(d.file(name))); err != nil {
		return err
	}

	side := ebpf.AttachTCXIngress
	if hook == Egress {
		side = ebpf.AttachTCXEgress
	}
	l, err := link.AttachTCX(link.TCXOptions{Interface: ifindex, Program: prog, Attach: side, Anchor: link.Head()})
	if errors.Is(err, ebpf.ErrNotSupported) {
		return d.Owner.attachFilter(ifindex, hook, prog)
	}
	if err != nil {
		return err
	}
	return errors.Join(d.pin(l, name), l.Close())
}

// Attached reports whether the hook has a program that Attach put there.
func (d *Dir) Attached(ifindex int, hook Hook) bool {
	if l := d.liveLink(ifindex, hook); l != nil {
		return l.Close() == nil
	}
	return d.Owner.findFilter(ifindex, hook) != nil
}

// Detach removes the programs of a device, which may be gone.
func (d *Dir) Detach(ifindex int) error {
	var err error
	for _, hook := range hooks {
		// Without this, the program would go only some time after its pin.
		if l := d.liveLink(ifindex, hook); l != nil {
			err = errors.Join(err, l.Detach(), l.Close())
		}
		err = errors.Join(err, ignoreMissing(os.Remove(d.file(linkName(ifindex, hook)))))
	}
	return errors.Join(err, d.Owner.detachFilters(ifindex))
}

// Devices returns the indexes of the devices that have programs, and of those
// that vanished while they had.
func (d *Dir) Devices() ([]int, error) {
	devices, err := d.Owner.devicesWithFilters()
	if err != nil {
		return nil, err
	}
	names, err := d.pins(linkPrefix)
	for _, name := range names {
		var ifindex int
		if _, err := fmt.Sscanf(name, linkPrefix+"%d", &ifindex); err == nil {
			devices[ifindex] = true
		}
	}
	return slices.Sorted(maps.Keys(devices)), err
}

// liveLink returns the pinned link of a hook, or nil if there is none. A link
// outlives its device, but then has none.
func (d *Dir) liveLink(ifindex int, hook Hook) link.Link {
	l, err := link.LoadPinnedLink(d.file(linkName(ifindex, hook)), nil)
	if err != nil {
		return nil
	}
	if info, err := l.Info(); err != nil || info.TCX() == nil || info.TCX().Ifindex == 0 {
		_ = l.Close()
		return nil
	}
	return l
}
