package encap

import (
	"encoding/binary"
	"slices"
)

// A Tag is a frame's outer VLAN tag, which Linux keeps beside the frame. The zero Tag stands for none.
type Tag struct{ Type, Control uint16 }

const (
	macsLen = 2 * len(MAC{})
	tagLen  = 4

	customerTag = 0x8100
	serviceTag  = 0x88a8
)

// TagOf returns the usual tag of a VLAN.
func TagOf(vlan uint16) Tag { return Tag{customerTag, vlan} }

// VLAN returns the tag's VLAN id.
func (t Tag) VLAN() uint16 { return t.Control & 0xfff }

// Onto returns a frame with the tag in it.
func (t Tag) Onto(frame []byte) []byte {
	if t.Type == 0 || len(frame) < macsLen {
		return frame
	}
	return slices.Concat(frame[:macsLen], binary.BigEndian.AppendUint32(nil, uint32(t.Type)<<16|uint32(t.Control)), frame[macsLen:])
}

// Untag returns a frame's outer tag, and the frame without it.
func Untag(frame []byte) (Tag, []byte) {
	if len(frame) < ethernetLen+tagLen {
		return Tag{}, frame
	}
	t := Tag{binary.BigEndian.Uint16(frame[macsLen:]), binary.BigEndian.Uint16(frame[macsLen+2:])}
	if t.Type != customerTag && t.Type != serviceTag {
		return Tag{}, frame
	}
	return t, slices.Concat(frame[:macsLen], frame[macsLen+tagLen:])
}
