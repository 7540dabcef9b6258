package lab

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	mathrand "math/rand/v2"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sync/errgroup"
)

// Ping sends one echo request from the node, and returns the time until its reply.
func (n *Node) Ping(ctx context.Context, to netip.Addr) (rtt time.Duration, err error) {
	network, request, reply := "ip4:1", icmp.Type(ipv4.ICMPTypeEcho), icmp.Type(ipv4.ICMPTypeEchoReply)
	if to.Is6() {
		network, request, reply = "ip6:58", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply
	}
	nonce := []byte(rand.Text())
	message, err := (&icmp.Message{Type: request, Body: &icmp.Echo{Data: nonce}}).Marshal(nil)
	if err != nil {
		return 0, err
	}
	err = n.Do(func() error {
		conn, err := net.ListenPacket(network, "")
		if err != nil {
			return err
		}
		defer closeWith(ctx, conn)()
		start := time.Now()
		if _, err := conn.WriteTo(message, &net.IPAddr{IP: to.AsSlice()}); err != nil {
			return err
		}
		for buf := make([]byte, 1500); ; {
			size, _, err := conn.ReadFrom(buf)
			if err != nil {
				return fmt.Errorf("no reply from %s: %w", to, cause(ctx, err))
			}
			m, err := icmp.ParseMessage(reply.Protocol(), buf[:size])
			if err == nil && m.Type == reply && bytes.HasSuffix(buf[:size], nonce) {
				rtt = time.Since(start)
				return nil
			}
		}
	})
	return rtt, err
}

// Connect opens a TCP connection from the node to peer, which has the given
// address, and returns both its ends.
func (n *Node) Connect(ctx context.Context, peer *Node, addr netip.Addr) (near, far net.Conn, err error) {
	var listener net.Listener
	err = peer.Do(func() (err error) {
		config := net.ListenConfig{}
		config.SetMultipathTCP(false)
		listener, err = config.Listen(ctx, "tcp", netip.AddrPortFrom(addr, 0).String())
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	defer closeWith(ctx, listener)()
	err = n.Do(func() (err error) {
		near, err = new(net.Dialer).DialContext(ctx, "tcp", listener.Addr().String())
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	if far, err = listener.Accept(); err != nil {
		near.Close()
		return nil, nil, fmt.Errorf("%s: accepting a connection from %s: %w", peer.Name, n.Name, cause(ctx, err))
	}
	return near, far, nil
}

// Transfer sends random bytes over TCP from the node to peer, which has the
// given address. It fails unless they all arrive intact.
func (n *Node) Transfer(ctx context.Context, peer *Node, addr netip.Addr, size int64) error {
	near, far, err := n.Connect(ctx, peer, addr)
	if err != nil {
		return err
	}
	group, running := errgroup.WithContext(ctx)
	defer closeWith(running, near)()
	defer closeWith(running, far)()

	sent, received := crc32.NewIEEE(), crc32.NewIEEE()
	var arrived int64
	group.Go(func() error {
		_, err := io.CopyN(io.MultiWriter(near, sent), mathrand.NewChaCha8([32]byte{}), size)
		return err
	})
	group.Go(func() (err error) {
		arrived, err = io.CopyN(received, far, size)
		return err
	})
	if err = cause(ctx, group.Wait()); err == nil && sent.Sum32() != received.Sum32() {
		err = errors.New("they differ from those sent")
	}
	if err != nil {
		return fmt.Errorf("%d of %d bytes from %s reached %s at %s: %w", arrived, size, n.Name, peer.Name, addr, err)
	}
	return nil
}

// closeWith closes c when ctx ends, which wakes whoever waits on it, or when
// the returned function is called.
func closeWith(ctx context.Context, c io.Closer) func() {
	stop := context.AfterFunc(ctx, func() { c.Close() })
	return func() {
		stop()
		c.Close()
	}
}

// cause explains an error that came of closeWith.
func cause(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}
