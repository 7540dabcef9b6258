package rig

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"weft/internal/lab"
)

// A Frame is an Ethernet frame.
type Frame = lab.Frame

// Build makes a frame of layers, outermost first, and fills in their lengths
// and checksums.
func Build(t testing.TB, stack ...gopacket.SerializableLayer) Frame {
	t.Helper()
	type checksummed interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	}
	var ip gopacket.NetworkLayer
	for _, layer := range stack {
		switch layer := layer.(type) {
		case gopacket.NetworkLayer:
			ip = layer
		case checksummed:
			Check(t, layer.SetNetworkLayerForChecksum(ip))
		}
	}
	buf := gopacket.NewSerializeBuffer()
	Check(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...))
	return buf.Bytes()
}

// A Match picks frames.
type Match func(Frame) bool

// Has matches the frames that have a layer.
func Has(layer gopacket.LayerType) Match {
	return func(f Frame) bool { return f.Packet().Layer(layer) != nil }
}

// Is matches the copies of a frame.
func Is(want Frame) Match {
	return func(f Frame) bool { return slices.Equal(f, want) }
}

// Filter returns the frames that pass every match.
func Filter(frames []Frame, matches ...Match) []Frame {
	return slices.DeleteFunc(slices.Clone(frames), func(f Frame) bool {
		return slices.ContainsFunc(matches, func(match Match) bool { return !match(f) })
	})
}

// A Capture records the frames that cross a device.
type Capture struct{ capture *lab.Capture }

// Capture starts recording. It sees what arrives before any eBPF program on
// the device does.
func (n Node) Capture(t testing.TB, device string, direction lab.Direction) Capture {
	t.Helper()
	capture, err := n.Node.Capture(device, direction)
	Check(t, err)
	t.Cleanup(func() { capture.Close() })
	return Capture{capture}
}

// Frames returns all frames so far that pass every match.
func (c Capture) Frames(t testing.TB, matches ...Match) []Frame {
	t.Helper()
	frames, err := c.capture.Frames()
	Check(t, err)
	return Filter(frames, matches...)
}

// Expect waits until a frame passes every match, and returns the first.
func (c Capture) Expect(t testing.TB, what string, matches ...Match) Frame {
	t.Helper()
	Eventually(t, "the capture has "+what, func() bool { return len(c.Frames(t, matches...)) > 0 })
	return c.Frames(t, matches...)[0]
}

// Pcap writes frames to a file, and returns its path.
func Pcap(t testing.TB, frames []Frame) string {
	t.Helper()
	file, err := os.Create(filepath.Join(t.TempDir(), "frames.pcap"))
	Check(t, err)
	w := pcapgo.NewWriter(file)
	Check(t, w.WriteFileHeader(1<<18, layers.LinkTypeEthernet))
	for _, frame := range frames {
		Check(t, w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	Check(t, file.Close())
	return file.Name()
}
