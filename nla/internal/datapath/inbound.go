package datapath

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
)

// inboundEntry is what "bridge fdb add MAC dev UPLINK self" makes: on a NIC an
// address in its filter, and on a bridge one of its own.
func inboundEntry(ifindex int, mac encap.MAC) *netlink.Neigh {
	return &netlink.Neigh{LinkIndex: ifindex, Family: unix.AF_BRIDGE, Flags: netlink.NTF_SELF, State: netlink.NUD_PERMANENT, HardwareAddr: mac[:]}
}

// accept has the uplinks let in the frames that the fabric sends to its MAC for
// all hosts, or to location addresses.
func (d *Datapath) accept(s State) (errs error) {
	settings, want := d.tables.settings.have[0], s.Inbound
	same := settings.InboundMac.Bytes == want.MAC && (settings.AnyMac != 0) == want.AnyMAC
	for _, ifindex := range []int{s.Uplink.Ifindex, s.Second.Ifindex} {
		if ifindex == 0 || same && d.roles[ifindex] == uplinkRole {
			continue
		}
		if !same {
			d.refuse(ifindex)
		}
		var err error
		if want.AnyMAC {
			err = netlink.SetPromiscOn(byIndex(ifindex))
		} else if !want.MAC.IsZero() {
			err = netlink.NeighAdd(inboundEntry(ifindex, want.MAC))
		}
		if err != nil && !errors.Is(err, unix.EEXIST) {
			errs = errors.Join(errs, &DeviceError{ifindex, fmt.Errorf("accepting the fabric's frames: %w", err)})
		}
	}
	return errs
}

// accepts reports whether an uplink that must be promiscuous still is.
func (d *Datapath) accepts(ifindex int) bool {
	if d.tables.settings.have[0].AnyMac == 0 {
		return true
	}
	link, err := netlink.LinkByIndex(ifindex)
	return err == nil && link.Attrs().RawFlags&unix.IFF_PROMISC != 0
}

// refuse undoes accept, where that was done.
func (d *Datapath) refuse(ifindex int) {
	settings := d.tables.settings.have[0]
	if mac := encap.MAC(settings.InboundMac.Bytes); !mac.IsZero() {
		_ = netlink.NeighDel(inboundEntry(ifindex, mac))
	}
	if settings.AnyMac != 0 {
		_ = netlink.SetPromiscOff(byIndex(ifindex))
	}
}
