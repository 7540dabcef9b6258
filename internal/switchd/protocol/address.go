package protocol

import (
	"encoding/binary"

	"weft/encap"
)

const (
	// HostNumber ends the location address of a host itself. No guest's port has that number.
	HostNumber = 0x8000
	// MaxRoots is how many roots the first byte of a MAC has room for.
	MaxRoots = 64
)

// IsHostsOwn reports whether a location address ends in [HostNumber].
func IsHostsOwn(m encap.MAC) bool { return binary.BigEndian.Uint16(m[4:]) == HostNumber }
