package trace

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/slowpath/wire"
)

const (
	macLen      = len(encap.MAC{})
	ethernetLen = 2*macLen + 2
	vxlanLen    = 8
	// protocolARP stands beside the names of IP's protocols.
	protocolARP = "arp"
)

var be = binary.BigEndian

// Summarize returns the addresses of any frame. Its text has nothing of the frame's but numbers.
func Summarize(frame []byte) *rpc.FrameSummary {
	s := &rpc.FrameSummary{Size: uint32(len(frame))}
	tag, frame := encap.Untag(frame)
	if len(frame) < ethernetLen {
		s.Text = fmt.Sprintf("%d bytes", s.Size)
		return s
	}
	etherType := be.Uint16(frame[2*macLen:])
	s.ToMac, s.FromMac, s.Vlan = encap.MAC(frame).String(), encap.MAC(frame[macLen:]).String(), uint32(tag.VLAN())
	s.Protocol = fmt.Sprintf("0x%04x", etherType)
	s.Text = "type " + s.Protocol
	if p, ok := wire.Parse(frame); ok {
		summarizeIP(s, p)
	} else if target, ok := wire.Target(frame); ok {
		const operationAt, senderAt = ethernetLen + 6, ethernetLen + 14
		s.Protocol, s.FromIp, s.ToIp = protocolARP, netip.AddrFrom4([4]byte(frame[senderAt:])).String(), target.String()
		if s.Text = "arp answer "; be.Uint16(frame[operationAt:]) == layers.ARPRequest {
			s.Text = "arp request "
		}
		s.Text += s.FromIp + " > " + s.ToIp
	}
	s.Text += fmt.Sprintf(", %s > %s", s.FromMac, s.ToMac)
	if tag.Type != 0 {
		s.Text += fmt.Sprint(", vlan ", s.Vlan)
	}
	s.Text += fmt.Sprintf(", %d bytes", s.Size)
	return s
}

func summarizeIP(s *rpc.FrameSummary, p wire.Packet) {
	protocol := model.Protocol(p.Protocol)
	s.Protocol, s.FromIp, s.ToIp = protocol.String(), p.Src.String(), p.Dst.String()
	from, to, detail := s.FromIp, s.ToIp, ""
	if kind, isICMP := p.ICMPType(); isICMP {
		s.Protocol, detail = model.ProtocolICMP.String(), fmt.Sprint(" type ", kind)
	} else if protocol.HasPorts() && !p.IsFragment() && len(p.Payload) >= 4 {
		src, dst := netip.AddrPortFrom(p.Src, be.Uint16(p.Payload)), netip.AddrPortFrom(p.Dst, be.Uint16(p.Payload[2:]))
		s.FromPort, s.ToPort, from, to = uint32(src.Port()), uint32(dst.Port()), src.String(), dst.String()
	}
	if p.IsFragment() {
		detail += " fragment"
	}
	s.Text = fmt.Sprintf("%s%s %s > %s", s.Protocol, detail, from, to)
}

// SummarizeUplink is like [Summarize], but looks into a tunnel that has the given UDP port.
func SummarizeUplink(frame []byte, tunnelPort uint16) *rpc.FrameSummary {
	p, ok := wire.Parse(frame)
	d, isUDP := p.Datagram()
	if !ok || !isUDP || d.DstPort != tunnelPort || len(d.Data) < vxlanLen {
		return Summarize(frame)
	}
	s := Summarize(d.Data[vxlanLen:])
	s.TunnelFrom, s.Vni = p.Src.String(), be.Uint32(d.Data[4:])>>8
	s.Text += fmt.Sprintf(", in a tunnel from %s with VNI %d", s.TunnelFrom, s.Vni)
	return s
}
