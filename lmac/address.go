package lmac

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"slices"

	"weft/encap"
)

// A PMAC is a host's place, as in section 3.2 of the PortLand paper.
type PMAC struct {
	Pod, Position, Port uint8
}

// PMAC returns the place's address.
func (p Place) PMAC() PMAC { return PMAC{p.Edge.Pod, p.Edge.Position, p.Port} }

func (a PMAC) String() string { return fmt.Sprintf("%d.%d.%d", a.Pod, a.Position, a.Port) }

// MAC returns the address as a frame has it, with zeros for the guest's number.
func (a PMAC) MAC() encap.MAC { return PMACs.narrow(a, wholeAddress).MAC }

func (a PMAC) compare(b PMAC) int {
	return cmp.Or(cmp.Compare(a.Pod, b.Pod), cmp.Compare(a.Position, b.Position), cmp.Compare(a.Port, b.Port))
}

// An HLMAC is a host's address under one root (Torii, section II-A). Those of one
// host differ only in that prefix.
type HLMAC struct {
	Root uint8
	PMAC
}

// Under returns the same host's address with another prefix.
func (a HLMAC) Under(root uint8) HLMAC { return HLMAC{root, a.PMAC} }

func (a HLMAC) String() string { return fmt.Sprintf("%d.%s", a.Root, a.PMAC) }

// MAC returns the address as a frame has it, with zeros for the guest's number.
func (a HLMAC) MAC() encap.MAC { return underRoot(a.Root).narrow(a.PMAC, wholeAddress).MAC }

// ChoosePrefixes returns roots in the order in which two hosts take them. It
// differs from pair to pair, but not between a pair's two directions.
func ChoosePrefixes(a, b PMAC, roots []uint8) []uint8 {
	first := pairHash(a, b) % max(1, len(roots))
	return slices.Concat(roots[first:], roots[:first])
}

func pairHash(a, b PMAC) int {
	if a.compare(b) > 0 {
		a, b = b, a
	}
	return int(crc32.ChecksumIEEE([]byte{a.Pod, a.Position, a.Port, b.Pod, b.Position, b.Port}) >> 1)
}

// The two low bits of a MAC's first byte say "local" and "not multicast". That
// leaves six for a root, in which the 64th is 0.
const (
	localBit    = 0x02
	maxPrefixes = 64
)

func rootByte(root uint8) byte { return root<<2 | localBit }

// A Range holds the MACs that equal one in the bits of a mask.
type Range struct {
	MAC, Mask encap.MAC
}

// The ranges of the addresses. A frame from one such MAC to another is the fabric's.
var (
	// HLMACs are all unicast MACs that are locally administered.
	HLMACs = Range{encap.MAC{localBit}, encap.MAC{0x03}}
	// PMACs all start with one byte, which no well-known scheme of local MACs has.
	PMACs = Range{encap.MAC{0x7e}, encap.MAC{0xff}}
)

func underRoot(root uint8) Range { return Range{encap.MAC{rootByte(root)}, encap.MAC{0xff}} }

// Contains reports whether a MAC is in the range.
func (r Range) Contains(m encap.MAC) bool {
	for i := range m {
		m[i] &= r.Mask[i]
	}
	return m == r.MAC
}

func (r Range) String() string { return r.MAC.String() + "/" + r.Mask.String() }

// How many fields of a PMAC a range fixes.
const (
	wholePod = iota + 1
	wholeEdge
	wholeAddress
)

func (r Range) narrow(a PMAC, fields int) Range {
	for i, b := range []byte{a.Pod, a.Position, a.Port}[:fields] {
		r.MAC[1+i], r.Mask[1+i] = b, 0xff
	}
	return r
}
