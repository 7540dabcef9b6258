package datapath

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
)

// passOn is TC_ACT_UNSPEC.
const passOn = -1

// A reading makes findings of one run's events. It also stands in for the
// kernel, where that takes a frame from one of weft's devices to the next.
type reading struct {
	tables   map[string]*ebpf.Map
	settings bpfSettings
	trial    Trial
	findings []Finding

	// What the latest events have said.
	filtered bpfPort
	path     Sent
	tunnel   tracingTunnel
	arrived  bool
}

func (r *reading) add(f Finding) { r.findings = append(r.findings, f) }

func (r *reading) port(slot Slot) (p bpfPort) {
	_ = r.tables[bpfMapPorts].Lookup(uint32(slot), &p) // an array lacks only what is past its end
	return p
}

// begin returns the device that the trial's frame is on.
func (r *reading) begin() (ifindex uint32, err error) {
	switch r.trial.program {
	case bpfProgFromGuest, bpfProgToGuest:
		ifindex = r.port(r.trial.slot).Ifindex
	case bpfProgFromUplink:
		ifindex = r.settings.Uplink
	default:
		return 0, nil // these don't look at it
	}
	link, err := netlink.LinkByIndex(int(ifindex))
	if err != nil {
		return 0, fmt.Errorf("the device is gone: %w", err)
	}
	if to, _, ok := unwrap(r.trial.frame); ok && r.trial.wrapped {
		r.trial.frame = slices.Clone(r.trial.frame)
		if s := r.settings; s.InboundMask != 0 && wireAddr(addrOf(to.Local))&s.InboundMask == s.Inbound {
			copy(r.trial.frame, s.InboundMac.Bytes[:])
		} else {
			copy(r.trial.frame, link.Attrs().HardwareAddr)
		}
	}
	return ifindex, nil
}

func (r *reading) event(raw []byte) error {
	e, rest := record[tracingEvent](raw)
	slot := Slot(r.filtered.Slot)
	switch e.Kind {
	case tracingEventKindEVENT_DROP:
		r.add(Dropped{Slot(e.First), reasonName(bpfDropReason(e.Second))})
	case tracingEventKindEVENT_SOURCE:
		has := func(f bpfPortFlag) bool { return e.First&uint32(f) != 0 }
		s := Sourced{Checked: has(bpfPortFlagPORT_CHECKED), Enforced: has(bpfPortFlagPORT_ENFORCED), Managed: has(bpfPortFlagPORT_MANAGED)}
		if e.Second != 0 {
			s.Fault = reasonName(bpfDropReason(e.Second))
		}
		r.add(s)
	case tracingEventKindEVENT_FILTER:
		r.filtered = r.port(Slot(e.First))
	case tracingEventKindEVENT_QUESTION:
		r.question(e, rest)
	case tracingEventKindEVENT_MATCH:
		ruled := r.findings[len(r.findings)-1].(Ruled)
		ruled.Allowed = true
		r.findings[len(r.findings)-1] = ruled
	case tracingEventKindEVENT_CONNECTION:
		if e.First&uint32(bpfConnectionFlagCONNECTION_INBOUND) != 0 {
			r.add(Excused{slot, TheirConnection})
		} else {
			r.add(Excused{slot, OwnConnection})
		}
	case tracingEventKindEVENT_RELATED:
		r.add(Excused{slot, RelatedError})
	case tracingEventKindEVENT_EXEMPT:
		r.add(Excused{slot, LinkUpkeep})
	case tracingEventKindEVENT_WAY:
		r.add(Routed{Gateway: e.First == uint32(bpfWayKindWAY_GATEWAY), Network: encap.VNI(e.Second)})
	case tracingEventKindEVENT_ARRIVAL:
		if r.arrived = true; r.trial.program != bpfProgFromTunnel { // from_uplink has said so
			r.add(Arrived{model.HostID(e.First), encap.VNI(e.Second)})
		}
	case tracingEventKindEVENT_PATH:
		r.path = Sent{To: model.HostID(e.First), Path: bits.TrailingZeros32(e.Second)}
	case tracingEventKindEVENT_TUNNEL_KEY:
		r.tunnel, _ = record[tracingTunnel](rest)
	case tracingEventKindEVENT_SENT:
		s, _ := record[tracingSent](rest)
		return r.sent(e.First, e.Second&unix.BPF_F_INGRESS != 0, s.Mark, frameOf(s.Head[:], s.Len, encap.Tag{Type: s.TagType, Control: s.Tag}))
	}
	return nil
}

func (r *reading) question(e tracingEvent, rest []byte) {
	q, _ := record[tracingQuestion](rest)
	ruled := Ruled{
		Slot:     Slot(r.filtered.Slot),
		Question: Question{model.Egress, netip.AddrFrom16(q.Remote.Bytes).Unmap(), model.Protocol(e.First), uint16(e.Second)},
		Open:     q.Policy.Words == [2]uint32{},
	}
	if ruled.Allowed = ruled.Open; !ruled.Open && q.Policy.Words == r.filtered.Policy.Ingress.Words {
		ruled.Direction = model.Ingress
	}
	if e.First == unix.IPPROTO_ICMPV6 {
		ruled.Protocol = model.ProtocolICMP
	}
	r.add(ruled)
}

// sent follows a frame that a program has redirected to a device.
func (r *reading) sent(device uint32, ingress bool, mark uint32, frame []byte) error {
	next := Trial{WithoutAgent: r.trial.WithoutAgent, frame: frame, mark: bpfMark(mark)}
	var slot uint32
	switch s := r.settings; {
	case device == s.SlowDevice:
		tag, data := encap.Untag(frame)
		r.add(Asked{Frame{From: Slot(tag.Control & tagSlotBits), Errand: Errand(tag.Control >> tagErrandShift), Data: data}})
	case device == s.OutsideDevice:
		r.add(Left{frame})
	case device == s.ShapeDevice:
		return r.queue(next)
	case device == s.SplitDevice:
		next.program, next.leaves = bpfProgFromSplitter, r.leaving(frame)
		r.add(Passed{next})
	case device == s.TunnelDevice:
		var host uint32
		_ = r.tables[bpfMapSenders].Lookup(wireAddr(addrOf(r.tunnel.Remote)), &host)
		r.add(Sent{To: model.HostID(host), Path: ByKernel, Wrapped: true, Frame: wrapAsKernel(r.tunnel, s.ClusterPort, frame)})
	case r.tables[bpfMapDevices].Lookup(device, &slot) == nil:
		if next.program, next.slot = bpfProgToGuest, Slot(slot); ingress {
			next.program = bpfProgFromGuest
		}
		r.add(Passed{next})
	case r.trial.program == bpfProgFromSplitter:
		r.add(r.trial.leaves)
	case encap.MAC(frame).IsMulticast():
		return r.replicate(frame)
	default:
		r.add(r.leaving(frame))
	}
	return nil
}

// replicate does what the switches do with a frame for one of their trees; see bpf/tree.h.
func (r *reading) replicate(frame []byte) error {
	var reached bpfMembers
	err := each(r.tables[bpfMapAudiences], func(_ bpfIpKey, m bpfMembers) {
		if m.Tree == binary.BigEndian.Uint32(frame[2:]) {
			reached = m
		}
	})
	for host := range uint16(bpfLimitHOST_IDS) {
		if reached.has(bpfPlace{Host: host}) {
			r.add(Sent{To: model.HostID(host), Path: ByTree, Frame: frame})
		}
	}
	return err
}

// leaving describes a frame that is on its way to an uplink.
func (r *reading) leaving(frame []byte) Sent {
	s := r.path
	for r.path, s.Frame = (Sent{}), frame; ; {
		tag, rest := encap.Untag(s.Frame)
		if s.Frame = rest; tag.Type == 0 {
			break
		}
	}
	if len(s.Frame) < encap.Overhead {
		return s // it has no room for an envelope
	}
	var route bpfRoute
	_ = r.tables[bpfMapRoutes].Lookup(uint32(s.To), &route)
	const numberAt = 4 // in a location address; 0 is the host itself
	if s.Wrapped = route.Paths[s.Path].Rewrites == 0 || binary.BigEndian.Uint16(s.Frame[numberAt:]) == 0; s.Wrapped {
		// A path that can't be used has given its place to another.
		s.Path = int(binary.BigEndian.Uint16(s.Frame[ethernetLen+ipv4Len:])) % len(route.Paths)
	}
	return s
}

func (r *reading) queue(next Trial) error {
	q := queue(next.mark)
	full, err := isFull(int(r.settings.ShapeDevice), q, len(next.frame))
	if err != nil {
		return fmt.Errorf("reading a rate limit's queue: %w", err)
	}
	if r.add(Queued{q.slot(), q == inward(q.slot())}); full {
		r.add(Dropped{q.slot(), reasonName(bpfDropReasonDROP_RATE_LIMIT)})
	} else {
		next.program = bpfProgFromShaper
		r.add(Passed{next})
	}
	return nil
}

// end follows a frame that the program has let go on where it was.
func (r *reading) end(verdict int32) {
	switch tunnel, inner, wrapped := unwrap(r.trial.frame); {
	case verdict != passOn:
	case r.trial.program == bpfProgToGuest:
		r.add(Delivered{r.trial.slot, r.trial.frame})
	case r.arrived && wrapped:
		r.add(Passed{Trial{WithoutAgent: r.trial.WithoutAgent, program: bpfProgFromTunnel, frame: inner, tunnel: tunnel}})
	default:
		r.add(Ignored{})
	}
}

// Where an envelope has its fields.
const (
	tosAt         = ethernetLen + 1
	lengthAt      = ethernetLen + 2
	ttlAt         = ethernetLen + 8
	sourceAt      = ethernetLen + 12
	destinationAt = ethernetLen + 16
	vniAt         = encap.Overhead - 4
)

// unwrap takes a frame for a tunnel's packet, as the kernel's VXLAN device would.
func unwrap(frame []byte) (t tracingTunnel, inner []byte, ok bool) {
	if _, frame = encap.Untag(frame); len(frame) < encap.Overhead+ethernetLen {
		return t, nil, false
	}
	word := func(at int) uint32 { return binary.BigEndian.Uint32(frame[at:]) }
	t = tracingTunnel{Vni: word(vniAt) >> 8, Local: word(destinationAt), Remote: word(sourceAt), Tos: frame[tosAt], Ttl: frame[ttlAt]}
	return t, frame[encap.Overhead:], true
}

// wrapAsKernel fills in what the programs read of an envelope. The port lies in memory as in a packet.
func wrapAsKernel(t tracingTunnel, port uint16, inner []byte) []byte {
	envelope := encap.Envelope{Src: addrOf(t.Local), Dst: addrOf(t.Remote), SrcPort: FirstPathPort - 1, DstPort: wirePort(port)}
	frame := append(encap.Template{Envelope: envelope}.Bytes(), inner...)
	frame[tosAt], frame[ttlAt] = t.Tos, t.Ttl
	binary.BigEndian.PutUint16(frame[lengthAt:], uint16(len(frame)-ethernetLen))
	binary.BigEndian.PutUint32(frame[vniAt:], t.Vni<<8)
	return frame
}

func addrOf(n uint32) netip.Addr {
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, n)))
}
