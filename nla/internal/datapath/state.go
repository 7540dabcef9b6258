package datapath

import (
	"cmp"
	"net/netip"

	"weft/fabric"
	"weft/internal/model"
)

// A Slot numbers a guest's device in the kernel's tables, from 1 to Slots-1.
// Frames on their way to the agent carry it, so a slot should rest between uses.
type Slot uint16

const (
	// Slots is one more than a guest's highest Slot. Segments have higher ones.
	Slots = int(bpfLimitGUEST_SLOTS)
	// UplinkSlot stands for all that belongs to no guest.
	UplinkSlot Slot = 0
)

// State is all that decides what the datapath does.
type State struct {
	View   *model.View
	Self   model.HostID
	Uplink Uplink
	Second Uplink // zero if there is none
	// Overhead is the fabric's, and Inbound too.
	Overhead int
	Inbound  fabric.Inbound
	// Routes has the paths to each host that shares a network with this one.
	Routes map[model.HostID]*Route
	Guests []Guest
	// Departed has the ports whose guests were here. Frames for them are relayed.
	Departed []model.PortName
	// Ceded has the indexes of former guests' devices that now have another use, and so stay up.
	Ceded    []int
	Segments []Segment
	// Joined has the multicast groups of guests here, where they may be newer than the View's.
	Joined map[model.PortName][]netip.Addr
	// Trees has those that the switches have ready. They are used only for as long as [Datapath.LeaseTrees] says.
	Trees map[Audience]uint32
	// Offline says that the View may lack what guests elsewhere have joined.
	Offline bool
	// Forbidden has what no guest may reach, beyond what the View says.
	Forbidden []netip.Prefix
}

// An Uplink is the device that has the host's underlay address.
type Uplink struct {
	Ifindex int // 0 while it is missing
	Address netip.Addr
	MTU     int
}

// MaxMTU returns the largest packet that a guest can send from this host, whatever its network.
func (s State) MaxMTU() int {
	return min(s.Uplink.MTU, cmp.Or(s.Second.MTU, s.Uplink.MTU)) - s.Overhead
}

// A Guest is a device that was attached to a port. Unless the port is bound to
// this host, or the guest is incoming, all its frames are dropped.
type Guest struct {
	Slot    Slot
	Ifindex int
	Port    model.PortName
	// Incoming says that the guest is migrating here.
	Incoming bool
}

// A Segment is the device through which this host can join a network to a real segment.
type Segment struct {
	Slot    Slot // from [Datapath.SegmentSlot]
	Ifindex int
	Network model.NetworkName
}
