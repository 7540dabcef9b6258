package portland

import (
	"encoding/binary"

	"weft/encap"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// A Table is all that a switch forwards by. It never changes once it is shared.
type Table struct {
	// Routes and Trees are matched by the longest prefix.
	Routes map[Prefix]Route
	Trees  map[Source]Branch

	place            protocol.Place
	hosts, up, alive protocol.PortSet
}

// A Route leads down if it can. Only a frame that has yet to go down may take the way up.
type Route struct {
	Down, Up protocol.PortSet
}

// A Source is a tree, and those of its senders that are under a prefix.
type Source struct {
	Tree uint32
	Prefix
}

// A Branch is as in [protocol.Group].
type Branch struct {
	From  uint8
	Ports protocol.PortSet
}

// Forward implements [protocol.Forwarder].
func (t *Table) Forward(in uint8, frame []byte, hash uint32) (exits []protocol.Exit) {
	if len(frame) < 14 {
		return nil
	}
	var ports protocol.PortSet
	if dst, src := encap.MAC(frame), encap.MAC(frame[6:]); dst.IsMulticast() {
		ports = t.replicate(in, dst, src)
	} else if lmac.PMACs.Contains(dst) {
		ports.Add(t.route(in, dst, hash))
	}
	for port := range ports.All() {
		if port != in && t.alive.Has(port) {
			exits = append(exits, protocol.Exit{Port: port, Frame: frame})
		}
	}
	return exits
}

func (t *Table) isOwn(p Prefix) bool { return t.place.Level == protocol.Edge && p == prefixOf(t.place) }

// route returns 0 if there is no way.
func (t *Table) route(in uint8, dst encap.MAC, hash uint32) uint8 {
	to := Prefix{dst[1], dst[2]}
	if t.isOwn(to) {
		if t.hosts.Has(dst[3]) {
			return dst[3]
		}
		return 0
	}
	// With the same bits at both levels, most cores would get no flow.
	if t.place.Level == protocol.Aggregation {
		hash >>= 16
	}
	r := longest(t.Routes, to)
	if port := t.pick(r.Down.Without(protocol.PortSetOf(in)), hash); port != 0 || t.up.Has(in) {
		return port
	}
	return t.pick(r.Up, hash)
}

func longest[V Route | protocol.PortSet](table map[Prefix]V, to Prefix) V {
	for _, p := range []Prefix{to, {Pod: to.Pod}} {
		if v, ok := table[p]; ok {
			return v
		}
	}
	return table[Prefix{}]
}

func (t *Table) pick(ports protocol.PortSet, hash uint32) uint8 {
	live := make([]uint8, 0, 16)
	for port := range ports.All() {
		if t.alive.Has(port) {
			live = append(live, port)
		}
	}
	if len(live) == 0 {
		return 0
	}
	return live[hash%uint32(len(live))]
}

func (t *Table) replicate(in uint8, dst, src encap.MAC) (none protocol.PortSet) {
	from, tree := Prefix{src[1], src[2]}, uint32(broadcast)
	if number := binary.BigEndian.Uint16(src[4:]); number != protocol.HostNumber {
		if tree = binary.BigEndian.Uint32(dst[2:]); number != 0 || dst != lmac.TreeMAC(tree) {
			return none
		}
	}
	b, ok := t.Trees[Source{tree, from}]
	if !ok {
		b = t.Trees[Source{Tree: tree}]
	}
	if !t.up.Has(in) {
		return b.Ports
	}
	// While a tree moves, both the old one and the new may bring a frame.
	if in != b.From || t.isOwn(from) {
		return none
	}
	return b.Ports.Without(t.up)
}
