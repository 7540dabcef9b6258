// Package usertcp ends one guest's TCP connections in user space, so that its
// packets never enter the host's stack.
//
// A panic on one of gVisor's own goroutines or timers can't be recovered. So a
// guest reaches no more of it than plain TCP: no IP options, extension headers,
// fragments, ICMP or selective acknowledgements.
package usertcp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/waiter"

	"weft/nla/internal/slowpath/wire"
)

// These bound a stack's memory, whatever its guest does.
const (
	maxConnections = 16 // as many again may wait their turn
	maxPeers       = 256
	bufferSize     = 16 << 10
	queueLen       = 64
	farewell       = 2 * time.Second // for a connection to close in good order
)

const nic = 1

// A Stack accepts connections to one port of any address, and resets all others.
type Stack struct {
	stack   *stack.Stack
	link    *channel.Endpoint
	stop    context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex
	peers map[netip.Addr][]byte // the link header that leads to each
}

// Listen returns a stack that gives its frames to out, and each connection to serve.
func Listen(ctx context.Context, port uint16, mtu int, out func(frame []byte), serve func(context.Context, net.Conn)) (*Stack, error) {
	s := &Stack{
		stack: stack.New(stack.Options{
			NetworkProtocols:   []stack.NetworkProtocolFactory{ipv4.NewProtocol, ipv6.NewProtocol},
			TransportProtocols: []stack.TransportProtocolFactory{tcp.NewProtocol},
		}),
		link:  channel.New(queueLen, uint32(mtu), ""),
		peers: map[netip.Addr][]byte{},
	}
	ctx, s.stop = context.WithCancel(ctx)
	var events waiter.Queue
	listener, err := s.listen(port, &events)
	if err != nil {
		s.Close()
		return nil, errors.New(err.String())
	}
	s.running.Go(func() { s.write(ctx, out) })
	s.running.Go(func() { s.accept(ctx, listener, &events, serve) })
	return s, nil
}

func (s *Stack) listen(port uint16, events *waiter.Queue) (tcpip.Endpoint, tcpip.Error) {
	s.stack.SetRouteTable([]tcpip.Route{{Destination: header.IPv4EmptySubnet, NIC: nic}, {Destination: header.IPv6EmptySubnet, NIC: nic}})
	listener, err := s.stack.NewEndpoint(tcp.ProtocolNumber, ipv6.ProtocolNumber, events) // takes IPv4 too
	if err != nil {
		return nil, err
	}
	listener.SocketOptions().SetReceiveBufferSize(bufferSize, false)
	listener.SocketOptions().SetSendBufferSize(bufferSize, false)
	for _, err := range []tcpip.Error{
		s.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &tcpip.TCPReceiveBufferSizeRangeOption{Min: bufferSize, Default: bufferSize, Max: bufferSize}),
		s.stack.SetTransportProtocolOption(tcp.ProtocolNumber, &tcpip.TCPSendBufferSizeRangeOption{Min: bufferSize, Default: bufferSize, Max: bufferSize}),
		s.stack.SetTransportProtocolOption(tcp.ProtocolNumber, new(tcpip.TCPSACKEnabled)), // off
		s.stack.SetTransportProtocolOption(tcp.ProtocolNumber, new(tcpip.TCPRecovery)),    // nor RACK
		s.stack.CreateNIC(nic, s.link),
		s.stack.SetPromiscuousMode(nic, true),
		s.stack.SetSpoofing(nic, true),
		listener.Bind(tcpip.FullAddress{Port: port}),
		listener.Listen(maxConnections),
	} {
		if err != nil {
			listener.Close()
			return nil, err
		}
	}
	return listener, nil
}

// Input takes a whole TCP packet from the guest.
func (s *Stack) Input(p wire.Packet) {
	s.mu.Lock()
	if len(s.peers) >= maxPeers {
		clear(s.peers) // a live one is back with its next packet
	}
	s.peers[p.Src] = p.Back().Link
	s.mu.Unlock()

	protocol := ipv6.ProtocolNumber
	if p.Src.Is4() {
		protocol = ipv4.ProtocolNumber
	}
	packet := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(p.Bare())})
	defer packet.DecRef()
	s.link.InjectInbound(protocol, packet)
}

func (s *Stack) write(ctx context.Context, out func([]byte)) {
	for {
		packet := s.link.ReadContext(ctx)
		if packet == nil {
			return
		}
		dst := packet.Network().DestinationAddress()
		peer, _ := netip.AddrFromSlice(dst.AsSlice())
		s.mu.Lock()
		link := s.peers[peer]
		s.mu.Unlock()
		if link != nil {
			out(slices.Concat(link, slices.Concat(packet.AsSlices()...)))
		}
		packet.DecRef()
	}
}

func (s *Stack) accept(ctx context.Context, listener tcpip.Endpoint, events *waiter.Queue, serve func(context.Context, net.Conn)) {
	defer listener.Close()
	entry, ready := waiter.NewChannelEntry(waiter.ReadableEvents)
	events.EventRegister(&entry)
	defer events.EventUnregister(&entry)
	ended, open := make(chan struct{}, maxConnections), 0
	for {
		for open < maxConnections {
			ep, events, err := listener.Accept(nil)
			if err != nil {
				break
			}
			open++
			s.running.Go(func() {
				converse(ctx, ep, events, serve)
				ended <- struct{}{}
			})
		}
		select {
		case <-ready:
		case <-ended:
			open--
		case <-ctx.Done():
			return
		}
	}
}

// converse leaves nothing of a connection behind, even if its peer falls silent.
func converse(ctx context.Context, ep tcpip.Endpoint, events *waiter.Queue, serve func(context.Context, net.Conn)) {
	defer ep.Close()
	defer ep.Abort()
	defer context.AfterFunc(ctx, ep.Abort)()
	entry, hungUp := waiter.NewChannelEntry(waiter.EventHUp)
	events.EventRegister(&entry)
	defer events.EventUnregister(&entry)

	conn := gonet.NewTCPConn(events, ep)
	serve(ctx, conn)
	if conn.CloseWrite() == nil {
		select {
		case <-hungUp:
		case <-time.After(farewell):
		case <-ctx.Done():
		}
	}
}

// Close ends every connection, and waits for those who serve them.
func (s *Stack) Close() {
	s.stop()
	s.running.Wait()
	s.stack.Destroy()
	s.link.Close()
}
