package lldp

import (
	"bytes"
	"cmp"
	"net"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/lldpdu"
	"weft/internal/model"
)

// parse returns who sent a frame, and for how long that holds.
func parse(frame []byte) (n model.Neighbour, ttl time.Duration, ok bool) {
	if !bytes.HasPrefix(frame, lldpdu.NearestBridge[:]) {
		return n, 0, false
	}
	found := lldpdu.Decode(frame).Layers()
	if len(found) < 2 {
		return n, 0, false
	}
	unit, ok := found[1].(*layers.LinkLayerDiscovery)
	if !ok {
		return n, 0, false
	}
	var description string
	for _, v := range unit.Values {
		switch v.Type {
		case layers.LLDPTLVSysName:
			n.System = string(v.Value)
		case layers.LLDPTLVPortDescription:
			description = string(v.Value)
		}
	}

	switch id := unit.ChassisID; id.Subtype {
	case layers.LLDPChassisIDSubTypeMACAddr:
		if len(id.ID) == len(n.Chassis) {
			n.Chassis = encap.MAC(id.ID)
		}
	case layers.LLDPChassisIDSubTypeLocal:
		var err error
		if n.Chassis, err = encap.ParseMAC(string(id.ID)); err != nil {
			n.System = cmp.Or(n.System, string(id.ID))
		}
	}
	switch id := unit.PortID; id.Subtype {
	case layers.LLDPPortIDSubtypeMACAddr:
		// By default lldpd sends this, and the port's name as its description.
		n.Port = cmp.Or(description, net.HardwareAddr(id.ID).String())
	case layers.LLDPPortIDSubtypeNetworkAddr, layers.LLDPPortIDSubtypeAgentCircuitID:
		n.Port = description
	default:
		n.Port = string(id.ID)
	}
	n = n.Clean()
	return n, time.Duration(unit.TTL) * time.Second, n != model.Neighbour{}
}
