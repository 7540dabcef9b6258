package plane

import (
	"encoding/binary"
	"slices"
)

var dropReasons = [bpfDropReasonDROP_REASONS]string{
	bpfDropReasonDROP_MALFORMED:      "malformed",
	bpfDropReasonDROP_NO_MODE:        "no-mode",
	bpfDropReasonDROP_PORT_DISABLED:  "port-disabled",
	bpfDropReasonDROP_LINK_LOCAL:     "link-local",
	bpfDropReasonDROP_PROTOCOL_LIMIT: "protocol-limit",
	bpfDropReasonDROP_SOURCE:         "source",
	bpfDropReasonDROP_NO_ROUTE:       "no-route",
	bpfDropReasonDROP_DEAD_PORT:      "dead-port",
	bpfDropReasonDROP_WRONG_WAY:      "wrong-way",
	bpfDropReasonDROP_NO_GROUP:       "no-group",
	bpfDropReasonDROP_KERNEL_REFUSED: "kernel-refused",
}

// DropReasons lists the reasons to drop a frame.
func DropReasons() []string {
	return slices.DeleteFunc(slices.Clone(dropReasons[:]), func(name string) bool { return name == "" })
}

// Drops counts, by reason, the frames that came in by a port and went no further.
func (p *Plane) Drops(port uint8) (map[string]uint64, error) {
	var counts bpfDropCounts
	err := p.objects.Maps[bpfMapDrops].Lookup(uint32(port), &counts)
	drops := map[string]uint64{}
	for reason, n := range counts.ByReason {
		if n > 0 {
			drops[dropReasons[reason]] = n
		}
	}
	return drops, err
}

// Echoes counts the keepalives that have come back to a port. It makes no system call.
func (p *Plane) Echoes(port uint8) uint64 {
	var count [8]byte
	_, _ = p.echoes.ReadAt(count[:], 8*int64(port)) // the table has room for every number
	return binary.NativeEndian.Uint64(count[:])
}

// Entries returns how many entries the daemon keeps in each table.
func (p *Plane) Entries() map[string]int {
	entries := map[string]int{}
	p.tables.count(entries)
	if p.mode != nil {
		p.mode.tables.count(entries)
	}
	return entries
}
