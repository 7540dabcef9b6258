package fabric

import (
	"hash/fnv"
	"strconv"
	"strings"
)

// PortBits is the size of a [PortNumber].
const PortBits = 14

// PortNumber returns the number that stands for a switch's port in addresses.
// It follows from the port's name alone, so that hosts and switches agree on it,
// and no other cable changes it. Only digits count: 49 and swp49 are both 49.
// Names with several numbers, as Ethernet1/3 and swp1s0, get ranges of their own.
func PortNumber(port string) uint16 {
	var n []int
	for digits := range strings.FieldsFuncSeq(port, func(r rune) bool { return r < '0' || r > '9' }) {
		number, _ := strconv.Atoi(digits) // too many digits give the highest int, which fits no range
		n = append(n, number)
	}
	switch {
	case len(n) == 1 && n[0] < 0x800:
		return uint16(n[0])
	case len(n) == 2 && n[0] < 16 && n[1] < 128: // slot and port
		return uint16(0x800 | n[0]<<7 | n[1])
	case len(n) == 2 && n[0] < 128 && n[1] < 16: // port and lane
		return uint16(0x1000 | n[0]<<4 | n[1])
	case len(n) == 3 && n[0] < 16 && n[1] < 4 && n[2] < 64: // member of a stack, slot and port
		return uint16(0x2000 | n[0]<<8 | n[1]<<6 | n[2])
	case len(n) == 3 && n[0] < 4 && n[1] < 128 && n[2] < 8: // slot, port and lane
		return uint16(0x3000 | n[0]<<10 | n[1]<<3 | n[2])
	}
	h := fnv.New32a()
	_, _ = h.Write([]byte(strings.ToLower(port)))
	return uint16(0x1800 | h.Sum32()%0x800)
}
