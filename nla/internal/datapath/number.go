package datapath

import (
	"encoding/binary"

	"weft/encap"
	"weft/internal/model"
	"weft/lmac"
)

func numberOf(p model.Port, host model.HostID) bpfNumber {
	n := p.NumberOn(host)
	return bpfNumber{Since: uint64(n.Since), Value: uint32(n.Number)}
}

// addNumbers adds a network's ports under every number that they hold. Frames
// that are under way, or from a host that is behind, may have a former one.
func (c *program) addNumbers(s State, n *network) {
	entry := bpfNumbered{Vni: uint32(n.VNI)}
	if n.HasGateway(n.domain.Router) {
		entry.Router = n.domain.id
	}
	for _, p := range n.ports {
		for _, number := range p.Numbers {
			if entry.Mac.Bytes, entry.Key = p.MAC, uint32(number.Number); number.Host != s.Self {
				entry.Key |= uint32(number.Host) << 16
			}
			c.numbers[entry.Key] = entry
		}
	}
}

// turns reports whether a switch may give a frame's source another root.
func (s State) turns() bool { return s.View.Fabric.Mode == model.ModeTorii }

// SourceOf returns the number of the port that has sent a frame under location addresses.
func (s State) SourceOf(frame []byte) (model.PortNumber, bool) {
	if len(frame) < ethernetLen {
		return model.PortNumber{}, false
	}
	dst, src := encap.MAC(frame), encap.MAC(frame[len(encap.MAC{}):])
	if s.turns() && lmac.HLMACs.Contains(src) {
		src[0] = dst[0]
	}
	number, leg := binary.BigEndian.Uint16(src[4:])&model.MaxPortNumber, bpfLeg{Dst: hostPart(dst), Src: hostPart(src)}
	for host, r := range s.Routes {
		if _, ok := r.legs[leg]; ok && number != 0 {
			return model.PortNumber{Host: host, Number: number}, true
		}
	}
	return model.PortNumber{}, false
}

// Reached says that the tables hold all of the directory up to a revision. Other
// hosts hear of it by probes, and then use the numbers that it has.
func (d *Datapath) Reached(revision int64) error {
	return d.tables.revision.put(map[uint32]uint64{0: uint64(revision)})
}
