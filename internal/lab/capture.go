package lab

import (
	"fmt"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"

	"weft/internal/sniff"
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
	socket    *sniff.Socket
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
			c.socket, err = sniff.Open(dev.Attrs().Index, queueBytes)
			return err
		})
	})
	return c, err
}

// Frames returns all frames so far, or an error if it missed any.
func (c *Capture) Frames() ([]Frame, error) {
	for {
		f, ok, err := c.socket.Next()
		if err != nil {
			return nil, err
		}
		if !ok {
			break
		}
		if f.Outgoing && c.direction&Out != 0 || !f.Outgoing && c.direction&In != 0 {
			c.frames = append(c.frames, f.Data)
		}
	}
	missed, err := c.socket.Missed()
	if missed > 0 {
		err = fmt.Errorf("the capture missed %d frames", missed)
	}
	return slices.Clip(c.frames), err
}

// Close ends the capture.
func (c *Capture) Close() error { return c.socket.Close() }
