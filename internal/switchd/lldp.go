package switchd

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/switchd/protocol"
)

// The times are the defaults of IEEE 802.1AB, section 9.2.5.
const (
	lldpInterval     = 30 * time.Second
	lldpTTL          = 4 * lldpInterval
	lldpFastInterval = time.Second
	lldpFastCount    = 4
	// lldpRest bounds how often a host can have itself answered.
	lldpRest = 200 * time.Millisecond
)

// A greeting times the LLDP frames of one port.
type greeting struct {
	sent    int // since the port got its carrier
	last    time.Duration
	hurried bool
}

func (g *greeting) hurry() { g.hurried = true }

// due reports whether to send a frame now, and takes it as sent.
func (g *greeting) due(now time.Duration) bool {
	wait := lldpInterval
	switch {
	case g.sent == 0:
		wait = 0
	case g.hurried:
		wait = lldpRest
	case g.sent < lldpFastCount:
		wait = lldpFastInterval
	}
	if now-g.last < wait {
		return false
	}
	*g = greeting{sent: g.sent + 1, last: now}
	return true
}

// greetHosts tells each host which switch and port it is cabled to. It also tries
// ports that are yet to be decided, since a host's answer decides them.
func (d *daemon) greetHosts(now time.Duration) {
	view := d.status.Load().view
	for _, seen := range view.Ports {
		switch p := d.ports[seen.Number]; {
		case p == nil:
		case !p.carrier || seen.Side != protocol.Host && (seen.Side != protocol.Undecided || seen.Far.Switch != ""):
			p.greeting = greeting{}
		case p.greeting.due(now):
			d.wire.send(p.ifindex, lldpFrame(p.mac, view.Name, p.name))
		}
	}
}

func lldpFrame(src encap.MAC, system, port string) []byte {
	frame := binary.BigEndian.AppendUint16(slices.Concat(protocol.NearestBridge[:], src[:]), uint16(layers.EthernetTypeLinkLayerDiscovery))
	add := func(kind layers.LLDPTLVType, value ...byte) {
		frame = append(binary.BigEndian.AppendUint16(frame, uint16(kind)<<9|uint16(len(value))), value...)
	}
	bridge := byte(layers.LLDPCapsBridge)
	add(layers.LLDPTLVChassisID, append([]byte{byte(layers.LLDPChassisIDSubTypeLocal)}, system...)...)
	add(layers.LLDPTLVPortID, append([]byte{byte(layers.LLDPPortIDSubtypeIfaceName)}, port...)...)
	add(layers.LLDPTLVTTL, 0, byte(lldpTTL/time.Second))
	add(layers.LLDPTLVSysName, []byte(system)...)
	add(layers.LLDPTLVSysCapabilities, 0, bridge, 0, bridge)
	add(layers.LLDPTLVEnd)
	return frame
}

// fromStation reports whether a frame is the LLDP of something that says it forwards nothing.
func fromStation(frame []byte) bool {
	frame = append(slices.Clip(frame), 0, 0) // an End TLV, which is optional, and which gopacket demands
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy)
	info, ok := packet.Layer(layers.LayerTypeLinkLayerDiscoveryInfo).(*layers.LinkLayerDiscoveryInfo)
	return ok && info.SysCapabilities.EnabledCap.StationOnly
}
