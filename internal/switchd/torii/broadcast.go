package torii

import (
	"weft/encap"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// A scope says whom a copy of a broadcast is still for. Where a tree has a dead
// branch, one copy goes round for just that branch, so that nobody gets two.
// Between switches the scope stands in place of the source's number.
type scope struct{ pod, position uint8 }

var everyone scope

func wholePod(pod uint8) scope { return scope{pod, 0} }

// byNearestTree is a whole pod's scope, while its copy tries the nearest tree. After that it tries them all.
func byNearestTree(pod uint8) scope { return scope{0, pod} }

func scopeOf(from address) scope {
	n := from.number ^ protocol.HostNumber
	return scope{uint8(n >> 8), uint8(n)}
}

func (s scope) number() uint16 { return (uint16(s.pod)<<8 | uint16(s.position)) ^ protocol.HostNumber }

// A broadcast is a frame for a group, at one switch.
type broadcast struct {
	*Table
	in    uint8
	frame []byte
	from  address
	exits []protocol.Exit
}

func (b *broadcast) send(port uint8, p prefix, s scope) {
	if b.Alive.Has(port) {
		b.exits = append(b.exits, exit(port, b.frame, encap.MAC(b.frame), address{p, b.from.PMAC, s.number()}))
	}
}

// spread follows sections II-B and II-C.
func (b *broadcast) spread(hash uint32) {
	s := scopeOf(b.from)
	switch {
	case b.Hosts.Has(b.in):
		if s == everyone {
			p := b.choose(hash + weight(b.from))
			b.deliver()
			b.send(b.Up[p], p, everyone)
		}
	case s == everyone && b.Level == protocol.Edge:
		if !b.isAt(b.from) {
			b.deliver()
		}
	case s == everyone && b.Level == protocol.Aggregation:
		if rising := b.Below[b.in] != 0; rising == (b.from.Pod == b.Pod) {
			if b.coverPod(); rising {
				b.rise()
			}
		}
	case s == everyone:
		b.coverPods()
	case s.pod == 0:
		b.tryNearest(s.position)
	case b.Level == protocol.Edge && s == scope{b.Pod, b.Position}:
		b.deliver()
	case b.Level == protocol.Aggregation && s == wholePod(b.Pod):
		b.coverPod()
	default:
		b.seek(s)
	}
}

func (b *broadcast) deliver() {
	for port := range b.Hosts.All() {
		if port != b.in {
			b.send(port, 0, everyone)
		}
	}
}

func (b *broadcast) coverPod() {
	for position := range b.Positions.All() {
		switch {
		case b.from.Pod == b.Pod && b.from.Position == position:
		case b.Down[position] != 0:
			b.send(b.Down[position], b.from.prefix, everyone)
		default:
			b.send(b.in, 0, scope{b.Pod, position})
		}
	}
}

// coverPods is a core's work, and that of a switch below which has lost all its roots.
func (b *broadcast) coverPods() {
	for pod := range b.Pods.All() {
		switch {
		case pod == b.from.Pod:
		case b.Level != protocol.Core:
			b.send(b.in, 0, wholePod(pod))
		case b.Down[pod] != 0:
			b.send(b.Down[pod], b.from.prefix, everyone)
		default:
			b.send(b.in, b.from.prefix, byNearestTree(pod))
		}
	}
}

func (b *broadcast) rise() {
	if p, ok := b.nearest(); ok {
		b.send(b.Up[p], p, everyone)
	} else {
		b.coverPods()
	}
}

// nearest returns the first prefix, from the frame's own on, that leads up by another port than the frame's.
func (b *broadcast) nearest() (prefix, bool) {
	for i := range prefix(Prefixes) {
		if p := (b.from.prefix + i) % Prefixes; b.Up[p] != 0 && b.Up[p] != b.in {
			return p, true
		}
	}
	return 0, false
}

func (b *broadcast) tryNearest(pod uint8) {
	switch p, ok := b.nearest(); {
	case b.Level == protocol.Core && b.Down[pod] != 0:
		b.send(b.Down[pod], b.from.prefix, wholePod(pod))
	case b.Level == protocol.Core:
		b.send(b.in, 0, wholePod(pod))
	case b.Level == protocol.Aggregation && ok:
		b.send(b.Up[p], p, byNearestTree(pod))
	case b.Level == protocol.Aggregation:
		b.send(b.Down[b.from.Position], 0, wholePod(pod))
	}
}

// seek forwards a copy as unicast for its scope. It has set out with prefix 0.
func (b *broadcast) seek(s scope) {
	out := b.route(b.in, &b.from, address{PMAC: lmac.PMAC{Pod: s.pod, Position: s.position}})
	b.send(out, b.from.prefix, s)
}
