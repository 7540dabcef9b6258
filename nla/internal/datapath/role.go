package datapath

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/bpf"
)

// A role is the pair of programs that a device runs.
type role struct {
	ingress, egress string
	ours            bool // weft made the device, and keeps it up
	segment         bool
}

var (
	guestRole  = role{ingress: bpfProgFromGuest, egress: bpfProgToGuest}
	uplinkRole = role{ingress: bpfProgFromUplink}
	tunnelRole = role{ingress: bpfProgFromTunnel, ours: true}
	splitRole  = role{ingress: bpfProgFromSplitter, ours: true}
	shapeRole  = role{ingress: bpfProgFromShaper, ours: true}
	// The far end of that veth is there only to give it a carrier, and takes no frame.
	outsideEndRole = role{ingress: bpfProgFromShaper, egress: bpfProgToGuest, ours: true}
	outsideRole    = role{egress: bpfProgFromOutside, ours: true}
	segmentRole    = role{ingress: bpfProgFromGuest, egress: bpfProgToGuest, segment: true}
	slowRole       = role{ingress: bpfProgFromAgent, egress: bpfProgToGuest, ours: true}
)

// assign gives devices their roles, and releases all others.
func (d *Datapath) assign(want map[int]role, ceded []int) error {
	had := slices.Collect(maps.Keys(d.roles))
	if d.roles == nil {
		var err error
		if had, err = d.dir.Devices(); err != nil {
			return err
		}
		d.roles = map[int]role{}
	}

	var errs error
	d.troubles = map[int]error{}
	for ifindex, r := range want {
		if d.roles[ifindex] == r {
			continue
		}
		// Even if only a part succeeds, the device must be released one day.
		d.roles[ifindex] = role{}
		if err := d.attach(ifindex, r); err == nil {
			d.roles[ifindex] = r
		} else if r == guestRole || r == segmentRole {
			d.troubles[ifindex] = &DeviceError{Ifindex: ifindex, Err: err}
		} else {
			errs = errors.Join(errs, &DeviceError{Ifindex: ifindex, Err: err})
		}
	}
	for _, ifindex := range had {
		if _, ok := want[ifindex]; ok {
			continue
		}
		d.roles[ifindex] = role{}
		letGo := release
		if d.isSegment(ifindex) {
			letGo = closeSegment
		} else if slices.Contains(ceded, ifindex) {
			letGo = (*bpf.Dir).Detach
		}
		if err := letGo(d.dir, ifindex); err != nil {
			errs = errors.Join(errs, &DeviceError{Ifindex: ifindex, Err: err})
			continue
		}
		delete(d.roles, ifindex)
	}
	return errs
}

// Troubles says, by index, which guests' devices the last Sync could not take.
// That is no error of the whole, because the other guests are served.
func (d *Datapath) Troubles() map[int]error { return d.troubles }

func (d *Datapath) attach(ifindex int, r role) error {
	if r.egress != "" {
		if err := d.dir.Attach(ifindex, bpf.Egress, d.objects.Programs[r.egress]); err != nil {
			return err
		}
	}
	if r.ingress != "" {
		if err := d.dir.Attach(ifindex, bpf.Ingress, d.objects.Programs[r.ingress]); err != nil {
			return err
		}
	}
	if r.segment {
		return openSegment(ifindex)
	}
	if r.ours { // only now, or its frames would enter the host's stack
		return setUp(ifindex)
	}
	return nil
}

func (d *Datapath) inRole(ifindex int, r role) bool {
	if r.ours {
		link, err := netlink.LinkByIndex(ifindex)
		if err != nil || link.Attrs().Flags&net.FlagUp == 0 {
			return false
		}
	}
	return (r.ingress == "" || d.dir.Attached(ifindex, bpf.Ingress)) && (r.egress == "" || d.dir.Attached(ifindex, bpf.Egress))
}

// release takes the programs off a device. A guest's, which unlike an uplink
// has one on its egress, goes down first: the guest would face the host's stack.
func release(dir *bpf.Dir, ifindex int) error {
	if dir.Attached(ifindex, bpf.Egress) {
		if err := netlink.LinkSetDown(byIndex(ifindex)); err != nil && !errors.Is(err, unix.ENODEV) {
			return err
		}
	}
	return dir.Detach(ifindex)
}

func byIndex(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

// A DeviceError is a failure to put programs on one device, or to take them off.
type DeviceError struct {
	Ifindex int
	Err     error
}

func (e *DeviceError) Error() string {
	if link, err := netlink.LinkByIndex(e.Ifindex); err == nil {
		return fmt.Sprintf("device %s: %v", link.Attrs().Name, e.Err)
	}
	return fmt.Sprintf("device number %d: %v", e.Ifindex, e.Err)
}

func (e *DeviceError) Unwrap() error { return e.Err }
