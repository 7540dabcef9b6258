package datapath

import (
	"net/netip"

	"weft/encap"
	"weft/internal/model"
)

// A Trial is a made-up frame, and the program that it is to meet.
type Trial struct {
	// WithoutAgent has the programs find that nobody reads the slow path.
	WithoutAgent bool

	program string
	slot    Slot // whose device the frame is on, if it is a guest's
	frame   []byte
	mark    bpfMark
	tunnel  tracingTunnel // for from_tunnel
	wrapped bool          // for from_uplink: the fabric is yet to address the frame to this host
	leaves  Sent          // for from_splitter
}

// Frame returns the frame as the program gets it.
func (t Trial) Frame() []byte { return t.frame }

// FromGuest is the trial of a frame that a guest or a real segment sends.
func FromGuest(from Slot, frame []byte) Trial {
	return Trial{program: bpfProgFromGuest, slot: from, frame: frame}
}

// FromHost is the trial of a frame that the host's own stack sends to a guest.
func FromHost(to Slot, frame []byte) Trial {
	return Trial{program: bpfProgToGuest, slot: to, frame: frame}
}

// FromOutside is the trial of a packet that the host routes to a guest's outside address.
func FromOutside(frame []byte) Trial { return Trial{program: bpfProgFromOutside, frame: frame} }

// FromFabric is the trial of a frame on the uplink. One that is wrapped is as
// in [Sent], and first gets the destination MAC with which the fabric delivers it.
func FromFabric(frame []byte, wrapped bool) Trial {
	return Trial{program: bpfProgFromUplink, frame: frame, wrapped: wrapped}
}

// Again is the trial of a frame that the agent gives back; see from_agent.
func Again(f Frame) Trial {
	switch {
	case f.Errand == Stranger:
		return Trial{program: bpfProgToGuest, slot: f.From, frame: f.Data, mark: bpfMarkMARK_REINSPECT}
	case f.From == UplinkSlot:
		return Trial{program: bpfProgFromUplink, frame: f.Data, mark: bpfMarkMARK_REPLAYED}
	}
	return Trial{program: bpfProgFromGuest, slot: f.From, frame: f.Data, mark: bpfMarkMARK_REPLAYED}
}

// A Finding is something that a program has found out about a frame, or would have done with it.
type Finding interface{ finding() }

// What the stages find.
type (
	// Sourced says that the source check has looked at the frame.
	Sourced struct {
		Checked, Enforced, Managed bool
		Fault                      string // the reason to drop it, if there is one
	}
	// Ruled says that a port's rules were asked about a connection.
	Ruled struct {
		Slot Slot
		Question
		Open    bool // there are none, which allows everything
		Allowed bool
	}
	// Excused says that a port's firewall needs no rule for the packet.
	Excused struct {
		Slot Slot
		As   Excuse
	}
	// Routed says what the router has for the packet's destination: itself, a network, or neither.
	Routed struct {
		Gateway bool
		Network encap.VNI
	}
	// Arrived says that the frame has come from a cluster host.
	Arrived struct {
		From    model.HostID
		Network encap.VNI
	}
	// Queued says that the frame waits for a rate limit.
	Queued struct {
		Slot   Slot
		Inward bool
	}
)

// What becomes of a frame, or of a copy.
type (
	// Dropped is counted by [Datapath.Drops].
	Dropped struct {
		Slot   Slot
		Reason string
	}
	// Passed says that it goes on to another program of this host.
	Passed struct{ Trial }
	// Asked says that it goes to the agent.
	Asked struct{ Frame }
	// Delivered says that it reaches a slot's device.
	Delivered struct {
		To    Slot
		Frame []byte
	}
	// Sent says that it leaves by an uplink. It is given without the tags, labels and bounce that the fabric takes off.
	Sent struct {
		To      model.HostID // 0 for what is no guest's
		Path    int          // its number, or ByKernel or ByTree
		Wrapped bool         // the fabric may give it other MACs
		Frame   []byte
	}
	// Left says that the host's stack gets it, to route it outside.
	Left struct{ Frame []byte }
	// Ignored says that it is the host's own, and none of weft's business.
	Ignored struct{}
)

// The ways to a host that are none of its paths.
const (
	// ByKernel is through the kernel's VXLAN device.
	ByKernel = -1
	// ByTree is along a multicast tree of the switches.
	ByTree = -2
)

func (Sourced) finding()   {}
func (Ruled) finding()     {}
func (Excused) finding()   {}
func (Routed) finding()    {}
func (Arrived) finding()   {}
func (Queued) finding()    {}
func (Dropped) finding()   {}
func (Passed) finding()    {}
func (Asked) finding()     {}
func (Delivered) finding() {}
func (Sent) finding()      {}
func (Left) finding()      {}
func (Ignored) finding()   {}

// A Question is what rules decide about.
type Question struct {
	Direction model.Direction
	Remote    netip.Addr
	Protocol  model.Protocol
	Port      uint16 // the destination's
}

// An Excuse is why a packet needs no rule.
type Excuse uint8

// The excuses.
const (
	// OwnConnection is one that the port has opened, and TheirConnection one that it has accepted.
	OwnConnection Excuse = iota
	TheirConnection
	// RelatedError is an ICMP error about either.
	RelatedError
	// LinkUpkeep is neighbour discovery, DHCP, IGMP or MLD.
	LinkUpkeep
)
