package usertcp

import (
	"bytes"
	"context"
	"io"
	"math/bits"
	"net"
	"net/netip"
	"runtime"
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

func TestOnlyPlainTCPReachesTheStack(t *testing.T) {
	guest, gateway := netip.MustParseAddr("fd00:1::10"), netip.MustParseAddr("fd00:1::1")
	frames := make(chan []byte, queueLen)
	s, err := Listen(t.Context(), 53, 1280, func(frame []byte) { frames <- frame }, echo)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)

	ip := &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: layers.IPProtocolIPv6Fragment, SrcIP: guest.AsSlice(), DstIP: gateway.AsSlice()}
	// The first promises more fragments, and the second hides that.
	fragments := gopacket.Payload{0: byte(layers.IPProtocolIPv6Fragment), 3: 1, 8: byte(layers.IPProtocolTCP), 15: 0}
	syn := &layers.TCP{SrcPort: 40000, DstPort: 53, SYN: true, Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindSACKPermitted}}}
	_ = syn.SetNetworkLayerForChecksum(ip)
	s.Input(packetOf(layers.EthernetTypeIPv6, ip, fragments, syn))
	if s.stack.Stats().TCP.ValidSegmentsReceived.Value() != 1 {
		t.Fatal("the stack holds it as a fragment")
	}
	p, _ := wire.Parse(<-frames)
	if h := header.TCP(p.Payload); h.Flags() != header.TCPFlagSyn|header.TCPFlagAck || header.ParseSynOptions(h.Options(), true).SACKPermitted {
		t.Errorf("it answers %x", p.Payload)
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
		s.Input(packetOf(layers.EthernetTypeIPv4, packet, gopacket.Payload(h)))
	})
}

// FuzzConnection gets past the handshake, which FuzzTCP can't guess. Each five
// bytes are a segment: its flags, how far its numbers are off, its window and its length.
func FuzzConnection(f *testing.F) {
	guest, gateway := netip.MustParseAddr("10.0.1.10"), netip.MustParseAddr("10.0.1.1")
	f.Add(uint16(1200), []byte{0x18, 0, 0, 255, 200, 0x10, 0, 0, 0, 9, 0x10, 5, 0xfe, 1, 50, 0x11, 0, 0, 9, 0, 0x10, 0, 0, 9, 0})
	f.Fuzz(func(t *testing.T, mss uint16, script []byte) {
		var sent, taken atomic.Uint32 // by the stack
		answered := make(chan struct{}, 1)
		s, err := Listen(t.Context(), 53, 1280, func(frame []byte) {
			p, ok := wire.Parse(frame)
			if !ok || p.Dst != guest || len(p.IP) > 1280 {
				t.Errorf("a bad frame: %x", frame)
				return
			}
			h := header.TCP(p.Payload)
			sent.Store(h.SequenceNumber() + uint32(len(h.Payload())) + uint32(bits.OnesCount8(uint8(h.Flags()&(header.TCPFlagSyn|header.TCPFlagFin)))))
			taken.Store(h.AckNumber())
			select {
			case answered <- struct{}{}:
			default:
			}
		}, echo)
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		send := func(segment layers.TCP, size byte) {
			ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolTCP, SrcIP: guest.AsSlice(), DstIP: gateway.AsSlice()}
			segment.SrcPort, segment.DstPort = 40000, 53
			_ = segment.SetNetworkLayerForChecksum(ip)
			s.Input(packetOf(layers.EthernetTypeIPv4, ip, &segment, make(gopacket.Payload, size)))
			runtime.Gosched()
		}
		send(layers.TCP{SYN: true, Window: 1000, Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindMSS, OptionData: []byte{byte(mss >> 8), byte(mss)}}}}, 0)
		<-answered
		for b := range slices.Chunk(script[:len(script)/5*5], 5) {
			send(layers.TCP{
				FIN: b[0]&1 != 0, SYN: b[0]&2 != 0, RST: b[0]&4 != 0, PSH: b[0]&8 != 0, ACK: b[0]&16 != 0,
				Seq: taken.Load() + uint32(int8(b[1])), Ack: sent.Load() + uint32(int8(b[2])), Window: uint16(b[3]),
			}, b[4])
		}
	})
}

func packetOf(kind layers.EthernetType, parts ...gopacket.SerializableLayer) wire.Packet {
	link := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: kind}
	buf := gopacket.NewSerializeBuffer()
	_ = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, slices.Insert(parts, 0, gopacket.SerializableLayer(link))...)
	p, _ := wire.Parse(buf.Bytes())
	return p
}
