package torii

import (
	"bytes"

	"weft/encap"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// A Table has a port for each value of an address's byte. Its ports are all alive,
// and 0 stands for none. It forwards in Go as kernel/bpf does in eBPF.
type Table struct {
	protocol.Place
	Hosts, Alive protocol.PortSet
	// Up is indexed by prefix.
	Up [Prefixes]uint8
	// Down is indexed by pod at a core, and by position right above the edges. Below is its inverse.
	Down, Below [256]uint8
	// The first Count of Choices are the prefixes that a frame which has none may be given.
	Choices [Prefixes]uint8
	Count   uint8
	// Pods, and Positions in this pod, are what a broadcast must reach, with a port to them or without.
	Pods, Positions protocol.PortSet
}

const (
	macLen      = len(encap.MAC{})
	ethernetLen = 2*macLen + 2
)

// Forward implements [protocol.Forwarder], for a frame that an edge has admitted.
func (t *Table) Forward(in uint8, frame []byte, hash uint32) []protocol.Exit {
	if len(frame) < ethernetLen || t.Level == protocol.Unplaced {
		return nil
	}
	dst, src := encap.MAC(frame), encap.MAC(frame[macLen:])
	from, to := addressOf(src), addressOf(dst)
	group := dst[0]&1 != 0
	if !lmac.HLMACs.Contains(src) || !group && !lmac.HLMACs.Contains(dst) {
		return nil
	}
	if group {
		b := broadcast{Table: t, in: in, frame: frame, from: from}
		b.spread(hash)
		return b.exits
	}

	own := from.number == protocol.HostNumber
	if own && t.Hosts.Has(in) {
		from.prefix = t.choose(hash + weight(from) + weight(to))
		to.prefix = from.prefix
	}
	out := t.route(in, &from, to)
	if !t.Alive.Has(out) {
		return nil
	}
	if own && t.Hosts.Has(out) {
		from.prefix, to.prefix = 0, 0
	}
	return []protocol.Exit{exit(out, frame, to.mac(), from)}
}

func exit(port uint8, frame []byte, dst encap.MAC, from address) protocol.Exit {
	src := from.mac()
	return protocol.Exit{Port: port, Frame: bytes.Join([][]byte{dst[:], src[:], frame[2*macLen:]}, nil)}
}

// weight spreads the frames that have no flow, such as ARP.
func weight(a address) uint32 {
	return (uint32(a.Pod)<<16 | uint32(a.Position)<<8 | uint32(a.Port)) * 0x9e3779b1 >> 16
}

func (t *Table) choose(hash uint32) prefix {
	return prefix(t.Choices[hash%uint32(max(t.Count, 1))])
}

func (t *Table) isAt(a address) bool { return a.Pod == t.Pod && a.Position == t.Position }

// route returns the port for a unicast frame, or 0 (sections II-B and II-C).
//
// The source's prefix says which tree the frame is on. A switch that can't go on
// turns that to the next, and the frame goes back toward its source until it meets
// that tree. The destination's prefix says where the turning began, and so where it ends.
func (t *Table) route(in uint8, from *address, to address) uint8 {
	turn := func() bool {
		from.prefix = from.prefix.next()
		return from.prefix != to.prefix
	}
	downOrBack := func(number uint8) uint8 {
		if out := t.Down[number]; out != 0 {
			return out
		} else if turn() {
			return in
		}
		return 0
	}

	switch t.Level {
	case protocol.Edge:
		if t.isAt(to) {
			if to.Port == in || !t.Hosts.Has(to.Port) {
				return 0
			}
			return to.Port
		}
		if !t.isAt(*from) || t.Up[from.prefix] == in && !turn() {
			return 0
		}
		for t.Up[from.prefix] == 0 {
			if !turn() {
				return 0
			}
		}
		return t.Up[from.prefix]

	case protocol.Aggregation:
		if to.Pod == t.Pod {
			return downOrBack(to.Position)
		}
		up := t.Up[from.prefix]
		if blocked := up == in || up == 0 && t.Below[in] != 0; from.Pod != t.Pod || blocked && !turn() {
			return 0
		}
		if up = t.Up[from.prefix]; up != 0 {
			return up
		}
		return t.Down[from.Position]

	default:
		if t.Below[in] == from.Pod {
			return downOrBack(to.Pod)
		}
		return t.Down[from.Pod]
	}
}
