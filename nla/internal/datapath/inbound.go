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

// accept has the uplinks let in the frames that the fabric sends to its MAC for all hosts.
func (d *Datapath) accept(s State) (errs error) {
	had, want := encap.MAC(d.tables.settings.have[0].InboundMac.Bytes), s.Inbound.MAC
	for _, ifindex := range []int{s.Uplink.Ifindex, s.Second.Ifindex} {
		if ifindex == 0 || had == want && d.roles[ifindex] == uplinkRole {
			continue
		}
		if had != want {
			d.refuse(ifindex)
		}
		if want.IsZero() {
			continue
		}
		if err := netlink.NeighAdd(inboundEntry(ifindex, want)); err != nil && !errors.Is(err, unix.EEXIST) {
			errs = errors.Join(errs, &DeviceError{ifindex, fmt.Errorf("accepting frames for %s: %w", want, err)})
		}
	}
	return errs
}

// refuse undoes accept, where that was done.
func (d *Datapath) refuse(ifindex int) {
	if mac := encap.MAC(d.tables.settings.have[0].InboundMac.Bytes); !mac.IsZero() {
		_ = netlink.NeighDel(inboundEntry(ifindex, mac))
	}
}
