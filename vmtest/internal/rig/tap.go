package rig

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/lab"
	"weft/internal/model"
)

// AllOffloads is what a Linux guest usually accepts; see [TAP.SetOffloads].
const AllOffloads = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6 | unix.TUN_F_TSO_ECN

// A VnetHeader comes before each frame on a TAP. It is struct virtio_net_hdr.
type VnetHeader struct {
	Flags      uint8 // unix.VIRTIO_NET_HDR_F_*
	GSOType    uint8 // unix.VIRTIO_NET_HDR_GSO_*
	HeaderLen  uint16
	GSOSize    uint16
	CsumStart  uint16
	CsumOffset uint16
}

// A TAP is a guest that the test plays itself, frame by frame. It says nothing
// and answers nothing of its own accord, and ignores the gateway's router
// advertisements and multicast queries.
type TAP struct {
	Port
	Device string // on the host
	FD     int    // doesn't block; each frame has a VnetHeader

	buf []byte
}

// TAP adds a TAP with no offloads, and attaches it.
func (h *Host) TAP(t testing.TB, port string) *TAP {
	t.Helper()
	tap := h.UnattachedTAP(t, h.cluster.Port(t, port))
	h.Attach(t, port, tap.Device)
	return tap
}

// UnattachedTAP adds a TAP that weft knows nothing of, and that is down.
func (h *Host) UnattachedTAP(t testing.TB, port Port) *TAP {
	t.Helper()
	tap := &TAP{Port: port, Device: h.cluster.nextDevice()}
	var err error
	tap.FD, err = openTAP(h.Node.Node, tap.Device, port.MTU)
	h.cluster.cleanup(t, tap.Close)
	Check(t, err)
	return tap
}

// openTAP makes a TAP on a node. Even with an error, fd is to be closed.
func openTAP(n *lab.Node, name string, mtu int) (fd int, err error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return -1, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	fd = -1
	err = n.Do(func() (err error) {
		if fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
			return err
		}
		if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
			return err
		}
		dev, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return netlink.LinkSetMTU(dev, mtu)
	})
	return fd, err
}

// Close removes the device, as a guest's end does.
func (tap *TAP) Close() {
	unix.Close(tap.FD)
	tap.FD = -1
}

// SetOffloads says which unfinished frames the guest accepts, in unix.TUN_F_* flags.
func (tap *TAP) SetOffloads(t testing.TB, flags int) {
	t.Helper()
	Check(t, unix.IoctlSetInt(tap.FD, unix.TUNSETOFFLOAD, flags))
}

// Send sends a finished frame.
func (tap *TAP) Send(t testing.TB, frame Frame) {
	t.Helper()
	tap.SendOffloaded(t, VnetHeader{}, frame)
}

// SendOffloaded sends a frame that the host is to checksum or segment.
func (tap *TAP) SendOffloaded(t testing.TB, header VnetHeader, frame Frame) {
	t.Helper()
	data, err := binary.Append(nil, binary.NativeEndian, header)
	Check(t, err)
	_, err = unix.Write(tap.FD, append(data, frame...))
	Check(t, err)
}

// Receive waits for the next frame.
func (tap *TAP) Receive(t testing.TB) (VnetHeader, Frame) {
	t.Helper()
	header, frame := tap.read(t, time.Now().Add(Patience()))
	if frame == nil {
		t.Fatalf("%s received nothing", tap.Path)
	}
	return header, frame
}

// Expect waits for a frame that passes every match, and discards those before it.
func (tap *TAP) Expect(t testing.TB, what string, matches ...Match) Frame {
	t.Helper()
	var others []Frame
	for deadline := time.Now().Add(Patience()); time.Now().Before(deadline); {
		if _, frame := tap.read(t, deadline); frame != nil {
			if len(Filter([]Frame{frame}, matches...)) > 0 {
				return frame
			}
			others = append(others, frame)
		}
	}
	t.Fatalf("%s did not receive %s, but %d other frames\n%s", tap.Path, what, len(others), others[:min(len(others), 5)])
	return nil
}

// Until waits for a frame, and returns all that came before it.
func (tap *TAP) Until(t testing.TB, last Frame) []Frame {
	t.Helper()
	var before []Frame
	tap.Expect(t, fmt.Sprintf("the frame %.60x", []byte(last)), func(f Frame) bool {
		before = append(before, f)
		return Is(last)(f)
	})
	return before[:len(before)-1]
}

// Drain takes all frames that have arrived, and returns those that pass every match.
func (tap *TAP) Drain(t testing.TB, matches ...Match) []Frame {
	t.Helper()
	var frames []Frame
	for {
		_, frame := tap.read(t, time.Time{})
		if frame == nil {
			return Filter(frames, matches...)
		}
		frames = append(frames, frame)
	}
}

// isRoutine matches what the gateway sends to all of its nodes, unasked.
func isRoutine(f Frame) bool {
	const macLen = len(model.GatewayMAC)
	return len(f) > 2*macLen && encap.MAC(f[macLen:]) == model.GatewayMAC &&
		slices.Contains([]encap.MAC{{0x01, 0x00, 0x5e, 0, 0, 1}, {0x33, 0x33, 0, 0, 0, 1}}, encap.MAC(f))
}

// read returns no frame if none has arrived by the deadline.
func (tap *TAP) read(t testing.TB, deadline time.Time) (header VnetHeader, frame Frame) {
	t.Helper()
	if tap.buf == nil {
		tap.buf = make([]byte, 1<<17)
	}
	buf := tap.buf
	for {
		n, err := unix.Read(tap.FD, buf)
		if !errors.Is(err, unix.EAGAIN) {
			Check(t, err)
			size, err := binary.Decode(buf[:n], binary.NativeEndian, &header)
			Check(t, err)
			if isRoutine(buf[size:n]) {
				continue
			}
			return header, slices.Clone(buf[size:n])
		}
		left := time.Until(deadline)
		if left <= 0 {
			return header, nil
		}
		// Whatever ends the wait, the next read tells.
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(tap.FD), Events: unix.POLLIN}}, int(left.Milliseconds())+1)
	}
}
