package lldp

import (
	"bytes"
	"cmp"
	"net"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
)

// nearestBridge is the one group address that no switch passes on (802.1AB, 7.1).
var nearestBridge = encap.MAC{0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e}

// parse returns who sent a frame, and for how long that holds.
func parse(frame []byte) (n model.Neighbour, ttl time.Duration, ok bool) {
	if !bytes.HasPrefix(frame, nearestBridge[:]) {
		return n, 0, false
	}
	// The End TLV has been optional since 2016, and gopacket demands it.
	const endLen = 2
	frame = append(slices.Clip(frame), make([]byte, endLen)...)
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy)
	found := packet.Layers()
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
