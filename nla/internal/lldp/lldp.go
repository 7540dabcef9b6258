// Package lldp hears which switch and port each uplink is cabled to (IEEE
// 802.1AB). To switches that discover their hosts, it also announces this one.
package lldp

import (
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/lldpdu"
	"weft/internal/model"
)

// rest keeps a storm of frames from taking a core.
const rest = 5 * time.Millisecond

// protocol is LLDP's EtherType, as a packet socket takes it.
var protocol = binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_LLDP))

// Neighbours has what is known of each uplink.
type Neighbours = [model.MaxUplinks]model.Neighbour

// A Listener keeps the uplinks' neighbours current. A nil Listener hears nothing.
type Listener struct {
	socket  *os.File
	raw     syscall.RawConn
	changed chan struct{}
	woken   chan struct{} // an announcement may be due

	mu      sync.Mutex
	uplinks [model.MaxUplinks]uplink
}

type uplink struct {
	ifindex int
	voices  voices
	chosen  model.Neighbour
	herald  herald
}

// Listen opens a socket for all devices, since the frames arrive on a NIC that
// may lie below an uplink. Run closes it.
func Listen() (*Listener, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(protocol))
	if err != nil {
		return nil, fmt.Errorf("opening a packet socket, which takes CAP_NET_RAW: %w", err)
	}
	l := &Listener{socket: os.NewFile(uintptr(fd), "lldp"), changed: make(chan struct{}, 1), woken: make(chan struct{}, 1)}
	l.raw, err = l.socket.SyscallConn()
	return l, err
}

// Changed is signalled when [Listener.Neighbours] has a new result.
func (l *Listener) Changed() <-chan struct{} {
	if l == nil {
		return nil
	}
	return l.changed
}

// Neighbours returns the last that each uplink has had. One that falls silent
// stays: its cable has seldom moved, and guests would lose their paths.
func (l *Listener) Neighbours() (n Neighbours) {
	if l == nil {
		return n
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, u := range l.uplinks {
		n[i] = u.chosen
	}
	return n
}

// SetUplink says which device uplink i now is; 0 for none.
func (l *Listener) SetUplink(i, ifindex int) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if u := &l.uplinks[i]; u.ifindex != ifindex {
		u.ifindex, u.voices = ifindex, nil
		group := unix.PacketMreq{Ifindex: int32(ifindex), Type: unix.PACKET_MR_MULTICAST, Alen: uint16(len(lldpdu.NearestBridge))}
		copy(group.Address[:], lldpdu.NearestBridge[:])
		// This fails only if the device has gone, and then there will be another call.
		_ = l.raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptPacketMreq(int(fd), unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &group)
		})
	}
}

// Run listens and announces until ctx ends.
func (l *Listener) Run(ctx context.Context) {
	if l == nil {
		return
	}
	var announcing sync.WaitGroup
	defer announcing.Wait()
	announcing.Go(func() { l.announce(ctx) })
	context.AfterFunc(ctx, func() { l.socket.Close() })
	for buf := make([]byte, 9216); ; time.Sleep(rest) {
		var n int
		var from unix.Sockaddr
		var err error
		closed := l.raw.Read(func(fd uintptr) bool {
			n, from, err = unix.Recvfrom(int(fd), buf, 0)
			return err != unix.EAGAIN
		})
		if closed != nil {
			return
		}
		// A frame of a VLAN that the host is not in has another type.
		if from, ok := from.(*unix.SockaddrLinklayer); err == nil && ok && from.Pkttype == unix.PACKET_MULTICAST {
			l.hear(buf[:n], from.Ifindex)
		}
	}
}

func (l *Listener) hear(frame []byte, ifindex int) {
	neighbour, ttl, ok := parse(frame)
	if !ok {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.uplinks {
		u := &l.uplinks[i]
		if u.ifindex == 0 || !carries(ifindex, u.ifindex, netlink.LinkByIndex) {
			continue
		}
		if u.herald.station != (Station{}) {
			u.herald.hear(time.Now())
			signal(l.woken)
		}
		if chosen, ok := u.voices.hear(neighbour, ttl, time.Now()); ok && chosen != u.chosen {
			u.chosen = chosen
			signal(l.changed)
		}
	}
}
