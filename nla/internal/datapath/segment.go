package datapath

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/bpf"
	"weft/internal/model"
)

// SegmentSlot returns the slot that a segment's device has, or else one that is
// free and not among taken; 0 if there is none.
func (d *Datapath) SegmentSlot(ifindex int, taken []Segment) Slot {
	if d.isSegment(ifindex) {
		return Slot(d.tables.devices.have[uint32(ifindex)])
	}
	const slots = int(bpfLimitSLOTS) - Slots
	for i := range slots {
		slot := Slot(Slots + (ifindex+i)%slots)
		if _, used := d.tables.ports.have[uint32(slot)]; !used && !slices.ContainsFunc(taken, func(s Segment) bool { return s.Slot == slot }) {
			return slot
		}
	}
	return 0
}

func (d *Datapath) isSegment(ifindex int) bool {
	return int(d.tables.devices.have[uint32(ifindex)]) >= Slots
}

// openSegment has a device take every frame on its wire, as a bridge's port does.
func openSegment(ifindex int) error {
	link, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return err
	}
	if tool, err := ethtool.NewEthtool(); err == nil { // what a NIC has merged so can't be split again
		_ = tool.Change(link.Attrs().Name, map[string]bool{"rx-lro": false}) // most have no such feature
		tool.Close()
	}
	return errors.Join(netlink.SetPromiscOn(link), netlink.LinkSetUp(link))
}

func closeSegment(dir *bpf.Dir, ifindex int) error {
	if err := netlink.SetPromiscOff(byIndex(ifindex)); err != nil && !errors.Is(err, unix.ENODEV) {
		return err
	}
	return dir.Detach(ifindex)
}

// A Beacon is the last that counted for a network; see bpf/physical.h.
type Beacon struct {
	Term  uint64
	Heard time.Duration // by [Now]; 0 if there has been none
	// Tunnelled is when one last came through a tunnel, rather than over the segment.
	Tunnelled time.Duration
	Slot      Slot // of the segment, if the beacon was this host's
}

// LastBeacon says who joins a network to its real segment.
func (s *SlowPath) LastBeacon(vni encap.VNI) Beacon {
	var j bpfJoiner
	_ = s.joiners.Lookup(uint32(vni), &j)
	return Beacon{Term: j.Term, Heard: time.Duration(j.Heard), Tunnelled: time.Duration(j.Tunnelled), Slot: Slot(j.Place.Slot)}
}

// SendBeacon has this host join a network through a segment, and tells the
// others, unless one of them has a higher term.
func (s *SlowPath) SendBeacon(vni encap.VNI, segment Slot, self model.HostID, term uint64) error {
	frame := beaconFrame(vni, self, term)
	return errors.Join(s.write(segment, bpfErrandERRAND_BEACON, withVNI(slices.Clone(frame), vni)), s.Deliver(segment, frame))
}

func beaconFrame(vni encap.VNI, host model.HostID, term uint64) []byte {
	const version = 1
	hosts := model.GatewayMAC
	hosts[0] |= 1 // HOSTS_MAC
	frame := binary.BigEndian.AppendUint16(slices.Concat(hosts[:], model.GatewayMAC[:]), unix.ETH_P_802_EX1)
	frame, _ = binary.Append(frame, binary.LittleEndian, bpfBeacon{Term: term, Vni: uint32(vni), Host: uint16(host), Version: version}) // its size is fixed
	return frame
}
