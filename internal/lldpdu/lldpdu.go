// Package lldpdu makes and decodes the frames of LLDP (IEEE 802.1AB), by which
// a host and its switch learn of each other.
package lldpdu

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
)

// How often a frame is sent, and how long it holds: the defaults of section 9.2.5.
const (
	Interval = 30 * time.Second
	TTL      = 4 * Interval
)

// NearestBridge is the one group address that no switch passes on (section 7.1).
var NearestBridge = encap.MAC{0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e}

// A Role is what a sender says it is.
type Role byte

// A Station forwards nothing, and a Bridge does.
const (
	Station = Role(layers.LLDPCapsStationOnly)
	Bridge  = Role(layers.LLDPCapsBridge)
)

// Frame returns what a system says of itself on one port.
func Frame(role Role, src encap.MAC, system, port string) []byte {
	frame := binary.BigEndian.AppendUint16(slices.Concat(NearestBridge[:], src[:]), uint16(layers.EthernetTypeLinkLayerDiscovery))
	add := func(kind layers.LLDPTLVType, value ...byte) {
		frame = append(binary.BigEndian.AppendUint16(frame, uint16(kind)<<9|uint16(len(value))), value...)
	}
	add(layers.LLDPTLVChassisID, append([]byte{byte(layers.LLDPChassisIDSubTypeLocal)}, system...)...)
	add(layers.LLDPTLVPortID, append([]byte{byte(layers.LLDPPortIDSubtypeIfaceName)}, port...)...)
	add(layers.LLDPTLVTTL, 0, byte(TTL/time.Second))
	add(layers.LLDPTLVSysName, []byte(system)...)
	add(layers.LLDPTLVSysCapabilities, 0, byte(role), 0, byte(role))
	add(layers.LLDPTLVEnd)
	return frame
}

// Decode also takes a frame with no End TLV, which has been optional since
// 2016, and which gopacket demands.
func Decode(frame []byte) gopacket.Packet {
	return gopacket.NewPacket(append(slices.Clip(frame), 0, 0), layers.LayerTypeEthernet, gopacket.NoCopy)
}
