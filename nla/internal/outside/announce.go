package outside

import (
	"encoding/binary"
	"log/slog"
	"net"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
)

// announcements is how often a claim is sent, in case some are lost.
const announcements = 4

// A claim tells a segment that a public address is at this host's MAC.
type claim struct {
	proxy
	mac encap.MAC // zero while the interface can't send
}

func (p *plan) claims() (all []claim) {
	for _, s := range p.linked() {
		var mac encap.MAC
		if s.link.RawFlags&unix.IFF_RUNNING != 0 {
			copy(mac[:], s.link.HardwareAddr)
		}
		for _, e := range p.exits {
			if s.CIDR.Contains(e.Address) {
				all = append(all, claim{proxy{e.Address, s.link.Index}, mac})
			}
		}
	}
	return all
}

// A crier sends each new claim a few times.
type crier struct {
	log  *slog.Logger
	sent map[claim]int
	// socket stays open between claims, because closing one takes milliseconds.
	socket int
}

// announce sends the claims that are new, and drops those that are no longer made.
func (c *crier) announce(claims []claim) {
	old := c.sent
	c.sent = make(map[claim]int, len(claims))
	for _, cl := range claims {
		if c.sent[cl] = old[cl]; old[cl] == 0 {
			c.send(cl)
		}
	}
}

// cry repeats the recent claims.
func (c *crier) cry() {
	for cl, n := range c.sent {
		if n < announcements {
			c.send(cl)
		}
	}
}

func (c *crier) send(cl claim) {
	if cl.mac == (encap.MAC{}) {
		return
	}
	c.sent[cl]++
	frame, err := cl.frame()
	if err == nil && c.socket == 0 {
		c.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		c.socket = max(c.socket, 0)
	}
	if err == nil {
		err = unix.Sendto(c.socket, frame, 0, &unix.SockaddrLinklayer{Ifindex: cl.ifindex, Protocol: binary.NativeEndian.Uint16(frame[12:])})
	}
	if err != nil && c.sent[cl] == announcements {
		c.log.Warn("announcing a public address", "address", cl.address, "err", err)
	}
}

func (c *crier) close() {
	if c.socket != 0 {
		_ = unix.Close(c.socket)
	}
}

// frame is an ARP announcement (RFC 5227, 2.3) or an unsolicited neighbour
// advertisement (RFC 4861, 7.2.6).
func (c claim) frame() ([]byte, error) {
	mac, ip := net.HardwareAddr(c.mac[:]), c.address.AsSlice()
	if c.address.Is4() {
		return serialize(
			&layers.Ethernet{SrcMAC: mac, DstMAC: layers.EthernetBroadcast, EthernetType: layers.EthernetTypeARP},
			&layers.ARP{
				AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
				SourceHwAddress: mac, SourceProtAddress: ip, DstHwAddress: make([]byte, len(mac)), DstProtAddress: ip,
			})
	}
	const override = 0x20
	header := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolICMPv6, HopLimit: 255, SrcIP: model.LinkLocal(c.mac).AsSlice(), DstIP: net.IPv6linklocalallnodes}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborAdvertisement, 0)}
	if err := icmp.SetNetworkLayerForChecksum(header); err != nil {
		return nil, err
	}
	return serialize(
		&layers.Ethernet{SrcMAC: mac, DstMAC: net.HardwareAddr{0x33, 0x33, 0, 0, 0, 1}, EthernetType: layers.EthernetTypeIPv6},
		header, icmp,
		&layers.ICMPv6NeighborAdvertisement{Flags: override, TargetAddress: ip, Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: mac}}})
}

func serialize(all ...gopacket.SerializableLayer) ([]byte, error) {
	buf := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, all...)
	return buf.Bytes(), err
}
