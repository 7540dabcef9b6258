package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Frame is an Ethernet frame. Where offloads are on, it may be longer than
// the MTU, and its checksums unfinished.
type Frame []byte

// Packet decodes the frame.
func (f Frame) Packet() gopacket.Packet {
	return gopacket.NewPacket(f, layers.LayerTypeEthernet, gopacket.NoCopy)
}

func (f Frame) String() string { return f.Packet().String() }

// A Direction selects the frames of a capture.
type Direction int

// The directions, as the device sees them.
const (
	In Direction = 1 << iota
	Out
)

// A Capture records the frames that cross a device. The kernel queues them, so
// a frame that has crossed is never still on its way to the capture.
type Capture struct {
	fd        int
	direction Direction
	frames    []Frame
}

// Capture starts recording on one of the node's devices. It sees what arrives
// before any eBPF program on the device does.
func (n *Node) Capture(device string, direction Direction) (*Capture, error) {
	const queueBytes = 1 << 29 // taken only as it fills
	c := &Capture{direction: direction}
	err := n.Do(func() error {
		return withDevice(device, func(dev netlink.Link) (err error) {
			if c.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
				return err
			}
			all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
			err = errors.Join(
				unix.SetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, queueBytes),
				unix.SetsockoptInt(c.fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
				unix.Bind(c.fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: dev.Attrs().Index}),
			)
			if err != nil {
				c.Close()
			}
			return err
		})
	})
	return c, err
}

// Frames returns all frames so far, or an error if it missed any.
func (c *Capture) Frames() ([]Frame, error) {
	data, control := make([]byte, 1<<17), make([]byte, 128)
	for {
		n, controlLen, _, from, err := unix.Recvmsg(c.fd, data, control, 0)
		if errors.Is(err, unix.EAGAIN) {
			break
		}
		if errors.Is(err, unix.ENETDOWN) { // said once, when the device goes down
			continue
		}
		if err != nil {
			return nil, err
		}
		direction := In
		if from, ok := from.(*unix.SockaddrLinklayer); ok && from.Pkttype == unix.PACKET_OUTGOING {
			direction = Out
		}
		if c.direction&direction != 0 {
			c.frames = append(c.frames, withTag(data[:n], control[:controlLen]))
		}
	}
	stats, err := unix.GetsockoptTpacketStats(c.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err == nil && stats.Drops > 0 {
		err = fmt.Errorf("the capture missed %d frames", stats.Drops)
	}
	return slices.Clip(c.frames), err
}

// withTag copies a frame, and puts back the VLAN tag that the kernel keeps
// beside it; see packet(7).
func withTag(data, control []byte) Frame {
	var aux unix.TpacketAuxdata
	_, err := binary.Decode(control[min(len(control), unix.CmsgLen(0)):], binary.NativeEndian, &aux)
	if err != nil || aux.Status&unix.TP_STATUS_VLAN_VALID == 0 {
		return slices.Clone(data)
	}
	const macs = 12
	tag := binary.BigEndian.AppendUint32(nil, uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))
	return slices.Concat(data[:macs], tag, data[macs:])
}

// Close ends the capture.
func (c *Capture) Close() error { return unix.Close(c.fd) }
