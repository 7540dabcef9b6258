package doctor

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
)

// A Call is what came of connecting to a peer's agent.
type Call int

// The outcomes of a call.
const (
	Unanswered Call = iota
	Refused
	Accepted
)

// CallAgent connects to a host's agent by this host's own routes, and returns the best outcome of its addresses.
func CallAgent(ctx context.Context, addresses []netip.Addr) (best Call) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	calls := make(chan Call, len(addresses))
	for _, address := range addresses {
		go func() { calls <- call(ctx, address) }()
	}
	for i := 0; i < len(addresses) && best != Accepted; i++ {
		best = max(best, <-calls)
	}
	return best
}

func call(ctx context.Context, address netip.Addr) Call {
	dialer := net.Dialer{Timeout: 7500 * time.Millisecond} // for at least four SYNs
	conn, err := dialer.DialContext(ctx, "tcp", netip.AddrPortFrom(address, model.PeerPort).String())
	switch {
	case err == nil:
		conn.Close()
		return Accepted
	case errors.Is(err, syscall.ECONNREFUSED):
		return Refused
	}
	return Unanswered
}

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
