package usertcp

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"

	"weft/encap"
	"weft/nla/internal/slowpath/wire"
)

func echo(_ context.Context, conn net.Conn) { _, _ = io.Copy(conn, conn) }

// pair joins a server to a second stack, which stands for the guest.
func pair(t *testing.T, serve func(context.Context, net.Conn)) (dial func(from, to string, port uint16) (*gonet.TCPConn, error)) {
	var ends [2]atomic.Pointer[Stack]
	for i := range ends {
		s, err := Listen(t.Context(), 53, 1280, func(frame []byte) {
			if p, ok := wire.Parse(frame); !ok || len(p.IP) > 1280 {
				t.Errorf("a bad frame: %x", frame)
			} else {
				ends[1-i].Load().Input(p)
			}
		}, serve)
		if err != nil {
			t.Fatal(err)
		}
		ends[i].Store(s)
		t.Cleanup(s.Close)
	}
	return func(from, to string, port uint16) (*gonet.TCPConn, error) {
		guest, src, dst, family := ends[0].Load(), netip.MustParseAddr(from), netip.MustParseAddr(to), ipv6.ProtocolNumber
		if dst.Is4() {
			family = ipv4.ProtocolNumber
		}
		guest.mu.Lock()
		guest.peers[dst] = wire.FromGateway(encap.MAC{2}, src, dst).Link
		guest.mu.Unlock()
		return gonet.DialTCPWithBind(t.Context(), guest.stack, tcpip.FullAddress{NIC: nic, Addr: tcpip.AddrFromSlice(src.AsSlice())},
			tcpip.FullAddress{NIC: nic, Addr: tcpip.AddrFromSlice(dst.AsSlice()), Port: port}, family)
	}
}

func TestOnlyOnePortAnswers(t *testing.T) {
	dial := pair(t, echo)
	for from, to := range map[string]string{"10.0.1.10": "10.0.1.1", "fd00:1::10": "fd00:2::1", "fe80::1": "fe80::2"} {
		conn, err := dial(from, to, 53)
		if err != nil {
			t.Fatal(err)
		}
		sent := bytes.Repeat([]byte("weft"), 2000)
		_, _ = conn.Write(sent)
		_ = conn.CloseWrite()
		if got, err := io.ReadAll(conn); err != nil || !bytes.Equal(got, sent) {
			t.Errorf("%s: got %d bytes, %v", to, len(got), err)
		}
		if _, err := dial(from, to, 22); err == nil || !strings.Contains(err.Error(), "refused") {
			t.Errorf("%s, port 22: %v", to, err)
		}
	}
}

func TestConnectionsWaitTheirTurn(t *testing.T) {
	var open atomic.Int32
	dial := pair(t, func(ctx context.Context, conn net.Conn) {
		if open.Add(1) > maxConnections {
			t.Error("too many are served at once")
		}
		defer open.Add(-1)
		_, _ = conn.Write([]byte{1})
		echo(ctx, conn)
	})
	var conns []net.Conn
	for i := range 3 * maxConnections {
		conn, err := dial("10.0.1.10", "10.0.1.1", 53)
		if err != nil {
			t.Fatal(err)
		}
		if conns = append(conns, conn); i >= maxConnections {
			conns[i-maxConnections].Close()
		}
		if _, err := conn.Read(make([]byte, 1)); err != nil {
			t.Fatal(err)
		}
	}
}

func FuzzTCP(f *testing.F) {
	guest, gateway := netip.MustParseAddr("10.0.1.10"), netip.MustParseAddr("10.0.1.1")
	s, err := Listen(f.Context(), 53, 1280, func(frame []byte) {
		if p, ok := wire.Parse(frame); !ok || p.Dst != guest {
			panic("a frame for somebody else")
		}
	}, echo)
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(s.Close)
	f.Add([]byte{0x9c, 0x40, 0, 53, 12: 6 << 4, 0x02, 0xff, 0xff, 20: 2, 4, 5, 0})
	f.Fuzz(func(_ *testing.T, segment []byte) {
		if len(segment) < 20 || len(segment) > 1260 {
			return
		}
		// The stack would drop a wrong checksum before it read any more.
		packet := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolTCP, SrcIP: guest.AsSlice(), DstIP: gateway.AsSlice()}
		h := header.TCP(slices.Clone(segment))
		h.SetChecksum(0)
		h.SetChecksum(^checksum.Checksum(h, header.PseudoHeaderChecksum(header.TCPProtocolNumber,
			tcpip.AddrFromSlice(packet.SrcIP), tcpip.AddrFromSlice(packet.DstIP), uint16(len(h)))))
		buf := gopacket.NewSerializeBuffer()
		_ = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, packet, gopacket.Payload(h))
		p, _ := wire.Parse(append(wire.FromGateway(encap.MAC{2}, guest, gateway).Link, buf.Bytes()...))
		s.Input(p)
	})
}
