package rig

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"weft/internal/lab"
)

// A Node is a network namespace of a cluster. For the error of what may fail,
// use the methods of the embedded [lab.Node], such as Output.
type Node struct {
	*lab.Node
	cluster *Cluster
}

// Do calls f in the node's namespace.
func (n Node) Do(t testing.TB, f func() error) {
	t.Helper()
	Check(t, n.Node.Do(f))
}

// Weft runs a weft command on the node, and returns its output.
func (n Node) Weft(t testing.TB, args ...string) string {
	t.Helper()
	n.cluster.ports = nil
	out, err := n.Output(Context(t), "weft", args...)
	Check(t, err)
	return out
}

// Fails runs a program that must exit with a status other than 0, and returns
// all that it wrote.
func (n Node) Fails(t testing.TB, status int, name string, args ...string) string {
	t.Helper()
	out, err := n.Output(Context(t), name, args...)
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok || exit.ExitCode() != status {
		t.Fatalf("%s %q: want exit status %d, got %v\n%s", name, args, status, err, out)
	}
	_, complaint, _ := strings.Cut(err.Error(), exit.Error())
	return out + complaint
}

// Sh runs a shell script on the node, and returns its output. The script ends
// at the first command that fails.
func (n Node) Sh(t testing.TB, script string) string {
	t.Helper()
	out, err := n.Output(Context(t), "sh", "-ec", script)
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return out
}

// SetOffloads takes settings as ethtool -K does, as in "tx off tso off".
func (n Node) SetOffloads(t testing.TB, device, settings string) {
	t.Helper()
	if n.Kind != lab.KindVM && !strings.HasPrefix(device, guestPrefix) {
		n.cluster.Spoil()
	}
	n.Sh(t, "ethtool -K "+device+" "+settings)
}

// Ping sends a single echo request, which must be answered.
func (n Node) Ping(t testing.TB, to netip.Addr) time.Duration {
	t.Helper()
	rtt, err := n.Node.Ping(Context(t), to)
	Check(t, err)
	return rtt
}

// AwaitReply sends echo requests until one is answered.
func (n Node) AwaitReply(t testing.TB, to netip.Addr) {
	t.Helper()
	Eventually(t, fmt.Sprintf("%s answers %s", to, n.Name), func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), Stretch(200*time.Millisecond))
		defer cancel()
		_, err := n.Node.Ping(ctx, to)
		return err == nil
	})
}

// Connect opens a TCP connection to peer, which has the given address, and
// returns both its ends. Their deadlines are set.
func (n Node) Connect(t testing.TB, peer Node, addr netip.Addr) (near, far net.Conn) {
	t.Helper()
	near, far, err := n.Node.Connect(Context(t), peer.Node, addr)
	Check(t, err)
	t.Cleanup(func() { near.Close(); far.Close() })
	deadline := time.Now().Add(Patience())
	Check(t, errors.Join(near.SetDeadline(deadline), far.SetDeadline(deadline)))
	return near, far
}

// Transfer sends size bytes over TCP to peer, which has the given address.
// They must arrive intact.
func (n Node) Transfer(t testing.TB, peer Node, addr netip.Addr, size int64) {
	t.Helper()
	Check(t, n.Node.Transfer(Context(t), peer.Node, addr, size))
}

// A Socket is a UDP socket on a node.
type Socket struct{ *net.UDPConn }

// UDP opens a socket at an address of the node. Port 0 picks a free one.
func (n Node) UDP(t testing.TB, addr netip.Addr, port uint16) Socket {
	t.Helper()
	var s Socket
	n.Do(t, func() (err error) {
		s.UDPConn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, port)))
		return err
	})
	t.Cleanup(func() { s.Close() })
	// A test that is kept from the processor must not lose datagrams by that.
	raw, err := s.SyscallConn()
	Check(t, err)
	Check(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20) }))
	Check(t, err)
	return s
}

// Addr returns the socket's own address.
func (s Socket) Addr() netip.AddrPort { return netip.MustParseAddrPort(s.LocalAddr().String()) }

// Send sends one datagram.
func (s Socket) Send(t testing.TB, to netip.AddrPort, payload []byte) {
	t.Helper()
	_, err := s.WriteToUDPAddrPort(payload, to)
	Check(t, err)
}

// Receive waits for the next datagram.
func (s Socket) Receive(t testing.TB) []byte {
	t.Helper()
	Check(t, s.SetReadDeadline(time.Now().Add(Patience())))
	buf := make([]byte, 1<<16)
	n, err := s.Read(buf)
	Check(t, err)
	return buf[:n]
}
