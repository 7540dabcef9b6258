package slowpath

import (
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/internal/model"
	"weft/nla/internal/gateway"
	"weft/nla/internal/slowpath/wire"
)

const minMTU = 68 // RFC 791

// fit fragments an oversized packet if that is allowed. Otherwise it tells the
// guest, and gives the packet back for the datapath to count.
func (g *guest) fit(frame []byte) {
	if p, ok := wire.Parse(frame); ok {
		pieces, complaint := shrinkIn(g.network.Load(), p)
		g.deliver(complaint)
		if pieces != nil {
			g.forward(pieces...)
			return
		}
	}
	g.replay(frame)
}

// shrinkIn shrinks a packet to the MTU of its network, or of the one that it is routed to.
func shrinkIn(n *gateway.Network, p wire.Packet) (fragments [][]byte, complaint []byte) {
	// Where no router is involved, the error comes from the packet's destination.
	mtu, from := n.MTU, p.Dst
	if n.Served && p.DstMAC() == model.GatewayMAC {
		from = n.Facing(p.Src)
		if _, next, ok := n.Route(p.Dst); ok && !n.IsGateway(p.Dst) {
			mtu = min(mtu, next.Network.MTU)
		}
	}
	return shrink(p, mtu, from)
}

// shrink does what a router does with a packet that exceeds the MTU: it returns
// the fragments, or else the ICMP error for the sender, or neither.
func shrink(p wire.Packet, mtu int, from netip.Addr) (fragments [][]byte, complaint []byte) {
	if mtu < minMTU || len(p.IP) <= mtu {
		return nil, nil
	}
	if p.Src.Is4() {
		var ip layers.IPv4
		if ip.DecodeFromBytes(p.IP, gopacket.NilDecodeFeedback) != nil {
			return nil, nil
		}
		if ip.Flags&layers.IPv4DontFragment == 0 {
			return fragment(p.Link, ip, mtu), nil
		}
	}
	return nil, p.Complaint(wire.TooBig(mtu), from)
}

// fragment follows RFC 791, section 3.2. The packet may be a fragment itself.
func fragment(link []byte, ip layers.IPv4, mtu int) [][]byte {
	const copied = 0x80 // the option belongs in every fragment
	var fragments [][]byte
	size := (mtu - int(ip.IHL)*4) &^ 7
	last, rest := ip.Flags, ip.Payload
	for len(rest) > 0 {
		part := rest[:min(size, len(rest))]
		rest = rest[len(part):]
		if ip.Flags = last; len(rest) > 0 {
			ip.Flags |= layers.IPv4MoreFragments
		}
		out := build(link, &ip, gopacket.Payload(part))
		if out == nil || ip.FragOffset >= 1<<13 {
			return nil
		}
		fragments = append(fragments, out)
		ip.FragOffset += uint16(size / 8)
		ip.Options = slices.DeleteFunc(ip.Options, func(o layers.IPv4Option) bool { return o.OptionType&copied == 0 })
	}
	return fragments
}

// build returns a frame, or nil if the guest's headers can't be written again.
func build(link []byte, packet ...gopacket.SerializableLayer) []byte {
	buf := gopacket.NewSerializeBuffer()
	if gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, packet...) != nil {
		return nil
	}
	return slices.Concat(link, buf.Bytes())
}
