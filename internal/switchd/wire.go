package switchd

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"weft/internal/switchd/plane"
	"weft/internal/switchd/protocol"
)

const (
	// socketBuffer keeps one port's full queue from holding up the others' keepalives.
	socketBuffer = 4 << 20
	// controlPriority is TC_PRIO_CONTROL, which a default queue sends first.
	controlPriority = 7
)

// A frame is one that the plane has let through to the daemon.
type frame struct {
	ifindex int
	data    []byte
}

// A wire sends and receives on all ports. It has a socket for each EtherType,
// since one for all types would be shown every frame that the switch forwards.
type wire struct {
	frames  chan frame
	sockets []socket
}

type socket struct {
	*os.File
	raw syscall.RawConn
}

func openWire() (*wire, error) {
	w := &wire{frames: make(chan frame, 256)}
	for _, etherType := range []uint16{protocol.EtherType, unix.ETH_P_LLDP} {
		if err := w.open(etherType); err != nil {
			w.close()
			return nil, fmt.Errorf("opening a packet socket, which takes CAP_NET_RAW: %w", err)
		}
	}
	return w, nil
}

func (w *wire) open(etherType uint16) error {
	inNetworkOrder := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(inNetworkOrder))
	if err != nil {
		return err
	}
	s := socket{File: os.NewFile(uintptr(fd), "packets")}
	s.raw, err = s.SyscallConn()
	w.sockets = append(w.sockets, s)
	set := func(option, value int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, option, value) }
	return errors.Join(err, set(unix.SO_MARK, plane.Mark), set(unix.SO_PRIORITY, controlPriority),
		set(unix.SO_SNDBUFFORCE, socketBuffer), set(unix.SO_RCVBUFFORCE, socketBuffer))
}

func (w *wire) close() {
	var closing sync.WaitGroup // each waits for the kernel's grace period
	for _, s := range w.sockets {
		closing.Go(func() { s.Close() })
	}
	closing.Wait()
}

// send never waits. The protocols expect frames to be lost.
func (w *wire) send(ifindex int, data []byte) {
	to := &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: binary.NativeEndian.Uint16(data[12:])}
	_ = w.sockets[0].raw.Control(func(fd uintptr) { _ = unix.Sendto(int(fd), data, 0, to) })
}

// listen fills frames until ctx ends.
func (w *wire) listen(ctx context.Context) {
	var readers sync.WaitGroup
	for _, s := range w.sockets {
		readers.Go(func() { w.read(ctx, s) })
	}
	<-ctx.Done()
	w.close()
	readers.Wait()
}

func (w *wire) read(ctx context.Context, s socket) {
	for buf := make([]byte, 9216); ; {
		var n int
		var from unix.Sockaddr
		var err error
		closed := s.raw.Read(func(fd uintptr) bool {
			n, from, err = unix.Recvfrom(int(fd), buf, 0)
			return !errors.Is(err, unix.EAGAIN)
		})
		if closed != nil {
			return
		}
		if from, ok := from.(*unix.SockaddrLinklayer); ok && err == nil {
			select {
			case w.frames <- frame{from.Ifindex, bytes.Clone(buf[:n])}:
			case <-ctx.Done():
			}
		}
	}
}
