package doctor

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
)

// NextHop returns the router by which an uplink reaches an address, or that
// itself if it is on the link. It returns the zero address if there is no route.
func NextHop(ifindex int, to netip.Addr) netip.Addr {
	routes, err := netlink.RouteGet(to.AsSlice())
	if err != nil || len(routes) == 0 {
		return netip.Addr{}
	}
	if routes[0].LinkIndex != ifindex {
		if routes, err = netlink.RouteGetWithOptions(to.AsSlice(), &netlink.RouteGetOptions{OifIndex: ifindex}); err != nil || len(routes) == 0 || routes[0].Gw == nil {
			return netip.Addr{}
		}
	}
	if router, ok := netip.AddrFromSlice(routes[0].Gw.To4()); ok {
		return router
	}
	return to
}

// An Uplink is what asking by ARP needs to know of one.
type Uplink struct {
	Ifindex int
	MAC     encap.MAC
	Address netip.Addr
}

// AskNeighbours asks for addresses by ARP, and sets those to true that answer.
// The kernel's own table would vouch for one for most of a minute after it has gone.
func AskNeighbours(ctx context.Context, u Uplink, answered map[netip.Addr]bool) error {
	const rounds, pause = 6, 500 * time.Millisecond
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP))
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("opening a socket for ARP: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "arp")
	defer socket.Close()
	everyone := &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: u.Ifindex, Halen: 6, Addr: [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}}
	if err := unix.Bind(fd, everyone); err != nil {
		return fmt.Errorf("opening a socket for ARP: %w", err)
	}
	for left, round := len(answered), 0; left > 0 && round < rounds && ctx.Err() == nil; round++ {
		for address, has := range answered {
			if !has {
				_ = unix.Sendto(fd, u.request(address), 0, everyone) // or else it counts as lost
			}
		}
		if err := socket.SetReadDeadline(time.Now().Add(pause)); err != nil {
			return err
		}
		for buf := make([]byte, 64); left > 0; {
			n, err := socket.Read(buf)
			if err != nil {
				break
			}
			var arp layers.ARP
			if arp.DecodeFromBytes(buf[:n], gopacket.NilDecodeFeedback) != nil || arp.Operation != layers.ARPReply {
				continue
			}
			from, _ := netip.AddrFromSlice(arp.SourceProtAddress)
			if has, asked := answered[from]; asked && !has {
				answered[from] = true
				left--
			}
		}
	}
	return ctx.Err()
}

func (u Uplink) request(address netip.Addr) []byte {
	buf := gopacket.NewSerializeBuffer()
	_ = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, &layers.ARP{ // both addresses are IPv4
		AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
		SourceHwAddress: u.MAC[:], SourceProtAddress: u.Address.AsSlice(), DstHwAddress: make([]byte, len(u.MAC)), DstProtAddress: address.AsSlice(),
	})
	return buf.Bytes()
}
