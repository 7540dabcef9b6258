package less

import (
	"encoding/binary"
	"slices"

	"weft/encap"
	"weft/lmac"
)

// Labelled is the EtherType of frames that carry their route.
const Labelled = 0x8847

// The layout of such a frame: two LMACs, the EtherType, labels, alternatives and an IPv4 packet.
const (
	macLen    = len(encap.MAC{})
	pairLen   = 2 * macLen
	labelsAt  = pairLen + 2
	labelLen  = 4
	ipv4      = 0x0800
	ipv4Len   = 20
	hopsMost  = 3 // in a label
	stackMost = 3 // labels, which is what the longest detour needs
	bottomBit = 0x80
)

func isLabelled(frame []byte) bool {
	return len(frame) >= labelsAt && binary.BigEndian.Uint16(frame[pairLen:]) == Labelled
}

// A labelled frame has been taken apart.
type labelled struct {
	macs         []byte
	labels       []byte
	alternatives [][]byte
	packet       []byte
}

func takeApart(frame []byte) (f labelled, ok bool) {
	rest := frame[labelsAt:]
	for bottom := false; !bottom; rest = rest[labelLen:] {
		if len(rest) < labelLen+ipv4Len || len(f.labels) == stackMost*labelLen {
			return f, false
		}
		f.labels, bottom = frame[labelsAt:][:len(f.labels)+labelLen], rest[hopsMost]&bottomBit != 0
	}
	for ; len(f.alternatives) < encap.MaxAlternatives && lmac.HLMACs.Contains(encap.MAC(rest)); rest = rest[pairLen:] {
		if len(rest) < pairLen+ipv4Len {
			return f, false
		}
		f.alternatives = append(f.alternatives, rest[:pairLen])
	}
	f.macs, f.packet = frame[:pairLen], rest
	return f, f.ttl() >= 1 && f.ttl() <= hopsMost
}

// ttl counts the ports in the top label.
func (f labelled) ttl() uint8 { return f.labels[hopsMost] &^ bottomBit }

// pop returns the next port, and takes it off the route, by Table I.
func (f *labelled) pop() (port uint8) {
	top := f.labels
	if f.ttl() == 1 { // Last Hop, Last Port
		f.labels = top[labelLen:]
	} else { // Last LSP, Top LSP
		f.labels = slices.Concat([]byte{top[1], top[2], 0, top[3] - 1}, top[labelLen:])
	}
	return top[0]
}

// take uses an alternative up, and gives the frame its addresses and a new route.
func (f *labelled) take(alternative int, route lmac.Route) {
	f.macs = f.alternatives[alternative]
	f.alternatives = slices.Delete(f.alternatives, alternative, alternative+1)
	f.labels = nil
	for ports := range slices.Chunk(route, hopsMost) {
		label := [labelLen]byte{hopsMost: uint8(len(ports))}
		copy(label[:], ports)
		f.labels = append(f.labels, label[:]...)
	}
	if len(f.labels) > 0 {
		f.labels[len(f.labels)-1] |= bottomBit
	}
}

// bytes puts the frame together. At the end of its route it is plain IPv4.
func (f labelled) bytes() []byte {
	if len(f.labels) == 0 {
		return slices.Concat(f.macs, binary.BigEndian.AppendUint16(nil, ipv4), f.packet)
	}
	return slices.Concat(f.macs, binary.BigEndian.AppendUint16(nil, Labelled), f.labels, slices.Concat(f.alternatives...), f.packet)
}

func pairOf(macs []byte) lmac.Pair {
	return lmac.Pair{Dst: lmac.FromMAC(encap.MAC(macs)), Src: lmac.FromMAC(encap.MAC(macs[macLen:]))}
}
