package encap

import "encoding/binary"

const (
	// MaxLabels is the longest route that a frame can carry.
	MaxLabels = 8
	// MaxAlternatives is how many alternatives it can carry besides.
	MaxAlternatives = 3
)

// A LabelFormat says how a route stands in a frame.
type LabelFormat uint8

// The formats.
const (
	// LabelsVLAN is an IEEE 802.1Q tag for each hop.
	LabelsVLAN LabelFormat = iota
	// LabelsMPLS is a label of RFC 3032 for each hop.
	LabelsMPLS
	// LabelsLESS packs three hops into each label, as in section IV-B of the LESS paper.
	LabelsLESS
)

// Labels are a route that the sender writes into a frame, between its link
// header and its envelope. Each switch takes one off. The zero Labels stand for none.
type Labels struct {
	Format LabelFormat
	Count  uint8
	// Hops has a VLAN id, an MPLS label or a port for each switch, the first one first.
	Hops [MaxLabels]uint16
	// Alternatives follow labels of [LabelsLESS], up to the first that is zero.
	Alternatives [MaxAlternatives]Alternative
}

// An Alternative is a further pair of location addresses, by which a switch may
// reroute a frame (LESS, section V-A). On the wire it is told from an IPv4 header
// by its first byte, which has the local bit.
type Alternative struct {
	Dst, Src MAC
}

// Bytes returns what stands between a frame's MACs and its IPv4 header, in place of the EtherType.
func (l Labels) Bytes() (b []byte) {
	const (
		ipv4, vlan, mpls = 0x0800, 0x8100, 0x8847
		mplsTTL          = 64
		portsPerLabel    = 3
	)
	hops := l.Hops[:l.Count]
	if l.Format == LabelsVLAN || len(hops) == 0 {
		for _, id := range hops {
			b = binary.BigEndian.AppendUint32(b, vlan<<16|uint32(id))
		}
		return binary.BigEndian.AppendUint16(b, ipv4)
	}
	b = binary.BigEndian.AppendUint16(b, mpls)
	for len(hops) > 0 {
		var label, bottom uint32
		if l.Format == LabelsMPLS {
			label, bottom, hops = uint32(hops[0])<<12|mplsTTL, 1<<8, hops[1:]
		} else {
			n := min(len(hops), portsPerLabel)
			for i, port := range hops[:n] {
				label |= uint32(uint8(port)) << (24 - 8*i)
			}
			label, bottom, hops = label|uint32(n), 1<<7, hops[n:]
		}
		if len(hops) == 0 {
			label |= bottom
		}
		b = binary.BigEndian.AppendUint32(b, label)
	}
	for _, a := range l.Alternatives {
		if a == (Alternative{}) {
			break
		}
		b = append(append(b, a.Dst[:]...), a.Src[:]...)
	}
	return b
}

// Len returns how many bytes the labels add to a frame.
func (l Labels) Len() int { return len(l.Bytes()) - 2 }
