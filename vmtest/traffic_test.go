package vmtest

import (
	"bytes"
	"crypto/rand"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

const tunnelDevice = "weft-vx4789"

// talk fails the test unless ICMP, TCP and UDP pass both ways, in both families.
func talk(t *testing.T, a, b *rig.Guest) {
	t.Helper()
	for _, pair := range [][2]*rig.Guest{{a, b}, {b, a}} {
		from, to := pair[0], pair[1]
		for _, ip := range to.IPs() {
			from.Ping(t, ip)
			from.Transfer(t, to.Node, ip, 500_000)
			sendDatagrams(t, from, to, ip)
		}
	}
}

// sendDatagrams sends a small datagram, one that fills a packet, one that takes
// fragments, and a batch that is left to segmentation offload.
func sendDatagrams(t *testing.T, from, to *rig.Guest, ip netip.Addr) {
	t.Helper()
	out, in := from.UDP(t, from.IPLike(ip), 0), to.UDP(t, ip, 0)
	defer out.Close()
	defer in.Close()
	full := min(from.MTU, to.MTU) - ipHeaderLen(ip) - 8
	for _, size := range []int{1, full, 3 * full} {
		sent := noise(size)
		out.Send(t, in.Addr(), sent)
		if got := in.Receive(t); !bytes.Equal(got, sent) {
			t.Fatalf("a datagram of %d bytes reached %s as %d other bytes", size, ip, len(got))
		}
	}

	raw, err := out.SyscallConn()
	rig.Check(t, err)
	rig.Check(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, full) }))
	rig.Check(t, err)
	batch := noise(4 * full)
	if _, err := out.WriteToUDPAddrPort(batch, in.Addr()); errors.Is(err, unix.EIO) {
		return // older kernels refuse a batch without checksum offload
	} else if err != nil {
		t.Fatal(err)
	}
	for left := slices.Collect(slices.Chunk(batch, full)); len(left) > 0; {
		got := in.Receive(t)
		i := slices.IndexFunc(left, func(sent []byte) bool { return bytes.Equal(sent, got) })
		if i < 0 {
			t.Fatalf("%s received a datagram of %d bytes that is not of the batch", ip, len(got))
		}
		left = slices.Delete(left, i, i+1)
	}
}

func ipHeaderLen(ip netip.Addr) int {
	if ip.Is4() {
		return 20
	}
	return 40
}

func noise(size int) []byte {
	data := make([]byte, size)
	rand.Read(data)
	return data
}

// expectOnlyEachOther fails the test unless two guests reach each other, and
// have received nothing else.
func expectOnlyEachOther(t *testing.T, a, b *rig.TAP) {
	t.Helper()
	for _, pair := range [][2]*rig.TAP{{a, b}, {b, a}} {
		from, to := pair[0], pair[1]
		own := from.Datagram(t, to.MAC, to.IPv4, "only this")
		from.Send(t, own)
		if others := to.Until(t, own); len(others) > 0 {
			t.Errorf("%s received %d stray frames, such as\n%s", to.Path, len(others), others[0])
		}
	}
}

var isVXLAN = rig.Has(layers.LayerTypeVXLAN)

func TestDatapathCarriesOnlyATenantsOwnTraffic(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, twins)
		here, there := c.Hosts[0], c.Hosts[1]
		a, near, far := here.Guest(t, "acme/web/a"), here.Guest(t, "acme/web/c"), there.TAPGuest(t, "acme/web/b")
		twinA, twinB := here.TAP(t, "globex/web/a"), there.TAP(t, "globex/web/b")

		talk(t, a, near)
		talk(t, a, far)

		expectOnlyEachOther(t, twinA, twinB)

		// The hosts' own traffic shares the uplink.
		here.Transfer(t, there.Node, there.Address, 500_000)
	})
}

func TestDatapathReceivesAsItsStatusSays(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, twins)
		host := c.Hosts[1]
		a, b := c.Hosts[0].Guest(t, "acme/web/a"), host.Guest(t, "acme/web/b")
		byKernel := host.Capture(t, tunnelDevice, lab.In)
		const size = 200_000
		for _, ip := range b.IPs() {
			a.Transfer(t, b.Node, ip, size)
		}

		status := host.Status(t)
		if (c.Options.KernelReceive || rig.OldKernel()) && status.ReceivePath != "kernel" {
			t.Errorf("the receive path is %q, want kernel", status.ReceivePath)
		}
		if n := len(byKernel.Frames(t, rig.Has(layers.LayerTypeTCP))); (n > 0) != (status.ReceivePath == "kernel") {
			t.Errorf("the receive path is %q, and the kernel's device received %d TCP frames", status.ReceivePath, n)
		}
		if port := status.Ports[0]; port.ReceivedBytes < 2*size || port.SentPackets == 0 || port.SentBytes >= port.ReceivedBytes {
			t.Errorf("after receiving %d bytes, the port's counters are %+v", 2*size, port)
		}
	})
}

func TestFlowsSpreadOverTheSpines(t *testing.T) {
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	a, b := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	c.Settle(t)
	spines := []rig.Capture{c.Node(t, "spine1").Capture(t, "leaf1", lab.In), c.Node(t, "spine2").Capture(t, "leaf1", lab.In)}

	const flows = 64
	for port := range layers.UDPPort(flows) {
		frame := a.Packet(t, b.MAC, b.IPv4, layers.IPProtocolUDP, &layers.UDP{SrcPort: 20000 + port, DstPort: rig.DiscardPort})
		a.Send(t, frame)
		b.Until(t, frame)
	}
	for i, spine := range spines {
		if n := len(spine.Frames(t, isVXLAN)); n < flows/8 {
			t.Errorf("spine%d carried %d of %d flows", i+1, n, flows)
		}
	}
}
