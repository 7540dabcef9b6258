package torii

import (
	"encoding/binary"

	"weft/encap"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// Prefixes is how many roots an address has room for.
const Prefixes = protocol.MaxRoots

// HostByte starts the address by which hosts know each other, whichever root their frames have taken.
const HostByte = 0x02

// A prefix is a root's number, in which the 64th is 0.
type prefix uint8

func (p prefix) next() prefix { return (p + 1) % Prefixes }

type prefixSet uint64

// prefixOf returns the set of one root; the empty set if there is none, or no room for it.
func prefixOf(root uint8) prefixSet {
	if root == 0 || root > Prefixes {
		return 0
	}
	return 1 << (root % Prefixes)
}

func (s prefixSet) has(p prefix) bool { return s>>p&1 != 0 }

// An address is a MAC of a frame, taken apart.
type address struct {
	prefix prefix
	lmac.PMAC
	number uint16
}

func addressOf(m encap.MAC) address {
	return address{prefix(m[0] >> 2), lmac.PMAC{Pod: m[1], Position: m[2], Port: m[3]}, binary.BigEndian.Uint16(m[4:])}
}

func (a address) mac() encap.MAC {
	m := lmac.HLMAC{Root: uint8(a.prefix), PMAC: a.PMAC}.MAC()
	binary.BigEndian.PutUint16(m[4:], a.number)
	return m
}
