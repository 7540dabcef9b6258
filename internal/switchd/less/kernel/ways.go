package kernel

import (
	"encoding/binary"
	"maps"
	"slices"

	"weft/internal/switchd/less"
	"weft/lmac"
)

// ways is struct ways of bpf/reroute.h.
type ways [less.MostWays]uint64

// countAt is the byte of a chain that says how many numbers come before it.
const countAt = 7

// pack returns the entries of the table of addresses.
func pack(addresses []lmac.Held) map[uint32]ways {
	table := map[uint32]ways{}
	for _, h := range addresses {
		var chain [8]byte
		offer := h.Offer(0)
		chain[countAt] = byte(copy(chain[:], offer[:len(offer)-1]))
		key := uint32(h.Address[0]) - 1
		entry := table[key]
		entry[slices.Index(entry[:], 0)] = binary.LittleEndian.Uint64(chain[:])
		table[key] = entry
	}
	return table
}

// unpack undoes pack, but for a root's own address.
func unpack(table map[uint32]ways) (addresses []lmac.Held) {
	for _, key := range slices.Sorted(maps.Keys(table)) {
		for _, packed := range table[key] {
			chain := binary.LittleEndian.AppendUint64(nil, packed)
			if n := chain[countAt]; n > 1 && n <= countAt {
				addresses = append(addresses, lmac.Held{Address: chain[:n-1], Port: chain[n-1]})
			}
		}
	}
	return addresses
}
