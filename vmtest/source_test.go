package vmtest

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"weft/encap"
	"weft/vmtest/internal/rig"
)

// strangeMAC belongs to no port.
var strangeMAC = encap.MAC{0x02, 0, 0, 0, 0xbe, 0xef}

// forgeries returns what a guest may not send to its peer, by the reason that it is dropped for.
func forgeries(t *testing.T, guest, peer, victim rig.Port) map[string][]rig.Frame {
	dhcp := func(ip netip.Addr, server, client layers.UDPPort) rig.Frame {
		return guest.Packet(t, peer.MAC, ip, layers.IPProtocolUDP, &layers.UDP{SrcPort: server, DstPort: client}, gopacket.Payload("offer"))
	}
	advertise := func(ip netip.Addr, mac encap.MAC) rig.Frame {
		return guest.ICMPv6(t, peer, layers.ICMPv6TypeNeighborAdvertisement, &layers.ICMPv6NeighborAdvertisement{
			TargetAddress: ip.AsSlice(), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: mac[:]}},
		})
	}
	plain := map[string][]rig.Frame{
		"source-mac": {
			guest.WithMAC(victim.MAC).Datagram(t, peer.MAC, peer.IPv4, "forged"),
			guest.WithMAC(strangeMAC).Datagram(t, peer.MAC, peer.IPv6, "forged"),
		},
		"source-ip": {
			guest.WithIP(victim.IPv4).Datagram(t, peer.MAC, peer.IPv4, "forged"),
			guest.WithIP(victim.IPv6).Datagram(t, peer.MAC, peer.IPv6, "forged"),
		},
		"arp-sender":           {guest.WithIP(victim.IPv4).WhoHas(t, victim.IPv4)},
		"nd-sender":            {advertise(victim.IPv6, guest.MAC), advertise(guest.IPv6, victim.MAC)},
		"router-advertisement": {guest.ICMPv6(t, rig.Everyone, layers.ICMPv6TypeRouterAdvertisement, &layers.ICMPv6RouterAdvertisement{RouterLifetime: 1800})},
		"dhcp-answer":          {dhcp(peer.IPv4, 67, 68), dhcp(peer.IPv6, 547, 546)},
	}

	all := map[string][]rig.Frame{}
	for reason, frames := range plain {
		tagReason := "vlan-tag"
		if reason == "source-mac" { // checked first
			tagReason = reason
		}
		for _, f := range frames {
			all[reason] = append(all[reason], f)
			priority := rig.Tagged(f, layers.EthernetTypeDot1Q, 0) // which a Linux guest reads as no tag
			all[tagReason] = append(all[tagReason], priority, rig.Tagged(f, layers.EthernetTypeDot1Q, 7), rig.Tagged(priority, layers.EthernetTypeQinQ, 0))
			if rig.Has(layers.LayerTypeIPv6)(f) {
				options := behind(f, layers.IPProtocolIPv6Destination)
				all[reason] = append(all[reason], options, behind(options, layers.IPProtocolIPv6HopByHop))
			}
		}
	}
	return all
}

// behind puts an empty extension header first in an IPv6 frame.
func behind(f rig.Frame, kind layers.IPProtocol) rig.Frame {
	const lengthAt, nextAt, end = 14 + 4, 14 + 6, 14 + 40
	f = slices.Concat(f[:end], rig.Frame{f[nextAt], 7: 0}, f[end:])
	f[nextAt] = byte(kind)
	binary.BigEndian.PutUint16(f[lengthAt:], uint16(len(f)-end))
	return f
}

func TestDatapathDropsAndCountsForgeries(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, twins)
		host := c.Hosts[0]
		a, b, victim := host.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b"), host.TAP(t, "acme/web/c")
		c.Settle(t)

		for reason, frames := range forgeries(t, a.Port, b.Port, victim.Port) {
			for _, frame := range frames {
				a.Send(t, frame)
			}
			host.ExpectDrops(t, a.Path, reason, len(frames))
		}

		honest := behind(a.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv6, "honest"), layers.IPProtocolIPv6Destination)
		a.Send(t, honest)
		for _, other := range []*rig.TAP{b, victim} {
			if passed := other.Until(t, honest); len(passed) > 0 {
				t.Errorf("%s received %d forgeries, such as\n%s", other.Path, len(passed), passed[0])
			}
		}
	})
}

func TestSourceCheckCanBeRelaxed(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	host := c.Hosts[0]
	a, b := host.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	routed := a.WithIP(netip.MustParseAddr("198.51.100.7")).Datagram(t, b.MAC, b.IPv4, "from afar")
	sendUnder := func(check string) {
		c.Weft(t, "port", "set", a.Path, "--source-check", check)
		c.Settle(t)
		a.Send(t, routed)
	}

	sendUnder("off")
	b.Until(t, routed)

	sendUnder("log")
	b.Until(t, routed)
	rig.Eventually(t, "the agent logs the frame", func() bool { return strings.Contains(host.Agent.Log(), "reason=source-ip frames=1") })

	sendUnder("enforce")
	host.ExpectDrops(t, a.Path, "source-ip", 1)
}
