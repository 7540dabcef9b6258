package less

import (
	"weft/encap"
	"weft/internal/switchd/protocol"
	"weft/lmac"
)

// Forward implements [protocol.Forwarder].
func (m *Machine) Forward(in uint8, frame []byte, hash uint32) []protocol.Exit {
	if !isLabelled(frame) {
		return m.unlabelled.Table().Forward(in, frame, hash)
	}
	f, ok := takeApart(frame)
	if !ok {
		return nil
	}
	port := f.pop()
	switch last := len(f.labels) == 0; {
	case m.takes(port, last):
		return []protocol.Exit{{Port: port, Frame: f.bytes()}}
	case last: // no other way leads to a host's port
		return nil
	}
	return m.reroute(f)
}

// reroute sends a frame on by the first of its alternatives that is of use. It has ever fewer, and so can't loop.
func (m *Machine) reroute(f labelled) []protocol.Exit {
	dead := func(port uint8) bool { return !m.takes(port, false) && !m.takes(port, true) }
	for i, alternative := range f.alternatives {
		// The edge has checked only the frame's first addresses.
		if protocol.IsHostsOwn(encap.MAC(alternative)) || protocol.IsHostsOwn(encap.MAC(alternative[macLen:])) {
			continue
		}
		if port, rest := lmac.Reroute(m.Addresses(), dead, pairOf(f.macs).Src, pairOf(alternative)); m.takes(port, len(rest) == 0) {
			f.take(i, rest)
			return []protocol.Exit{{Port: port, Frame: f.bytes()}}
		}
	}
	return nil
}

// takes reports whether a port works, and leads where a hop must: the last to a host, and any other to a switch.
func (m *Machine) takes(number uint8, last bool) bool {
	p := m.assigner.port(number)
	if last {
		return p.Alive && p.Side == protocol.Host
	}
	return leadsToSwitch(p)
}
