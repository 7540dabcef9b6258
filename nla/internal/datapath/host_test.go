package datapath

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/nstest"
)

// The tests in this package send real frames through the real programs. Every
// device is a TAP, the uplink too, and the test plays all that is beyond them.

// patience is long enough for an emulated machine. No passing test waits it out.
const patience = time.Minute

var (
	here, there, yonder = addr("192.0.2.1"), addr("192.0.2.2"), addr("192.0.2.3")

	uplinkMAC  = encap.MAC{2, 0, 0, 0, 0xaa, 1}
	nextHopMAC = encap.MAC{2, 0, 0, 0, 0xaa, 2}
)

// An endpoint is a guest's addresses. Every network has the same ones.
type endpoint struct {
	mac      encap.MAC
	ip4, ip6 netip.Addr
}

func endpointNumber(n byte) endpoint {
	return endpoint{encap.MAC{0x52, 0x54, 0, 0, 0, n}, addr(fmt.Sprint("10.0.1.", n)), addr(fmt.Sprint("fd00:1::", n))}
}

// Ports a and b run here, c there, d yonder, and idle nowhere. No port is stranger.
var (
	a, b, c, d     = endpointNumber(10), endpointNumber(11), endpointNumber(12), endpointNumber(13)
	idle, stranger = endpointNumber(14), endpointNumber(99)
)

const (
	webVNI, twinVNI, plainVNI encap.VNI = 0xabcdef, 7, 8

	testMTU = 1450
)

// A host is a datapath with three networks: acme/web, its twin globex/web, and acme/plain.
type host struct {
	*Datapath
	opts   Options
	state  State
	uplink *wire
	guests map[model.PortName]*wire
}

// A wire is the far end of a TAP.
type wire struct {
	link netlink.Link
	fd   int
	slot Slot
}

func newHost(t testing.TB, opts Options) *host {
	t.Helper()
	opts.PinDir = filepath.Join(nstest.Enter(t), "weft")
	// The host's stack shall speak only when a test makes it.
	nstest.Check(t, os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0))
	h := &host{opts: opts, uplink: newWire(t, "uplink"), guests: map[model.PortName]*wire{}}
	nstest.Check(t, netlink.LinkSetHardwareAddr(h.uplink.link, uplinkMAC[:]))
	nstest.Check(t, netlink.AddrAdd(h.uplink.link, &netlink.Addr{IPNet: &net.IPNet{IP: here.AsSlice(), Mask: net.CIDRMask(24, 32)}}))

	view := &model.View{
		Hosts:    map[model.HostName]model.Host{"here": {ID: 1, Address: here}, "there": {ID: 2, Address: there}, "yonder": {ID: model.MaxHosts, Address: yonder}},
		Networks: map[model.NetworkName]model.Network{},
		Ports:    map[model.PortName]model.Port{},
	}
	h.state = State{View: view, Self: 1, Uplink: Uplink{h.uplink.link.Attrs().Index, here, 1500}, Overhead: encap.Overhead, Routes: map[model.HostID]*Route{}}
	for _, peer := range []model.Host{view.Hosts["there"], view.Hosts["yonder"]} {
		h.route(peer, func(*Path) {})
		nstest.Check(t, netlink.NeighSet(&netlink.Neigh{
			LinkIndex: h.state.Uplink.Ifindex, State: netlink.NUD_PERMANENT, IP: peer.Address.AsSlice(), HardwareAddr: nextHopMAC[:],
		}))
	}
	subnets := []model.Subnet{{CIDR: netip.MustParsePrefix("10.0.1.0/24")}, {CIDR: netip.MustParsePrefix("fd00:1::/64")}}
	for _, n := range []model.Network{
		{Name: "acme/web", VNI: webVNI, MTU: testMTU, Subnets: subnets},
		{Name: "globex/web", VNI: twinVNI, MTU: testMTU, Subnets: subnets},
		{Name: "acme/plain", VNI: plainVNI, MTU: testMTU},
	} {
		view.Networks[n.Name] = n
		h.addPort(t, n, "a", a, 1)
		h.addPort(t, n, "b", b, 1)
		h.addPort(t, n, "c", c, 2)
		h.addPort(t, n, "d", d, model.MaxHosts)
		h.addPort(t, n, "idle", idle, 0)
	}
	h.open(t)
	t.Cleanup(func() { nstest.Check(t, h.Close()) })
	h.sync(t)
	return h
}

// route gives a peer all the paths that it can have, each as edit leaves it.
func (h *host) route(peer model.Host, edit func(*Path)) {
	paths := make([]Path, bpfLimitPATHS)
	for i := range paths {
		paths[i] = Path{Ifindex: h.state.Uplink.Ifindex, Header: pathTo(peer.Address), Local: here, Remote: peer.Address}
		paths[i].Header.Envelope.SrcPort += uint16(i)
		edit(&paths[i])
	}
	h.state.Routes[peer.ID] = NewRoute(paths)
}

func pathTo(peer netip.Addr) encap.Template {
	return encap.Template{
		Link:     encap.Link{Dst: nextHopMAC, Src: uplinkMAC},
		Envelope: encap.Envelope{Src: here, Dst: peer, DstPort: encap.DefaultPort, SrcPort: FirstPathPort},
	}
}

func (h *host) addPort(t testing.TB, n model.Network, name string, e endpoint, on model.HostID) {
	t.Helper()
	p := model.Port{Name: model.PortName(string(n.Name) + "/" + name), MAC: e.mac, Binding: model.Binding{HostID: on}}
	if n.Managed() {
		p.IPs = []netip.Addr{e.ip4, e.ip6}
	}
	h.state.View.Ports[p.Name] = p
	if on != h.state.Self {
		return
	}
	w := newWire(t, fmt.Sprint("guest", len(h.guests)))
	w.slot = Slot(Slots - 1 - 61*len(h.guests)) // all over the bitmap, its last bit too
	h.guests[p.Name] = w
	h.state.Guests = append(h.state.Guests, Guest{Slot: w.slot, Ifindex: w.link.Attrs().Index, Port: p.Name})
}

func newWire(t testing.TB, name string) *wire {
	t.Helper()
	link, fd := nstest.TAP(t, name)
	return &wire{link: link, fd: fd}
}

func (h *host) open(t testing.TB) {
	t.Helper()
	var err error
	h.Datapath, err = Open(h.opts)
	nstest.Check(t, err)
}

func (h *host) sync(t testing.TB) {
	t.Helper()
	nstest.Check(t, h.Sync(h.state))
}

// change edits a port, and programs that.
func (h *host) change(t testing.TB, name model.PortName, edit func(*model.Port)) {
	t.Helper()
	p := h.state.View.Ports[name]
	edit(&p)
	h.state.View.Ports[name] = p
	h.sync(t)
}

// eachReceivePath runs a test with the kernel's best way to receive, and with that of older ones.
func eachReceivePath(t *testing.T, test func(*testing.T, *host)) {
	t.Run("auto", func(t *testing.T) { test(t, newHost(t, Options{})) })
	t.Run("kernel", func(t *testing.T) { test(t, newHost(t, Options{KernelReceive: true})) })
}

func (w *wire) send(t testing.TB, frame []byte) {
	t.Helper()
	_, err := unix.Write(w.fd, frame)
	nstest.Check(t, err)
}

// poll returns the next frame, or nil if none has arrived.
func (w *wire) poll(t testing.TB) []byte {
	t.Helper()
	buf := make([]byte, 2048)
	n, err := unix.Read(w.fd, buf)
	if errors.Is(err, unix.EAGAIN) {
		return nil
	}
	nstest.Check(t, err)
	return buf[:n]
}

func (w *wire) receive(t testing.TB) (frame []byte) {
	t.Helper()
	eventually(t, "a frame reaches "+w.link.Attrs().Name, func() bool {
		frame = w.poll(t)
		return frame != nil
	})
	return frame
}

func (w *wire) expect(t testing.TB, want []byte) {
	t.Helper()
	if got := w.receive(t); !slices.Equal(got, want) {
		t.Fatalf("%s got\n%swant\n%s", w.link.Attrs().Name, dump(got), dump(want))
	}
}

// expectTunnelled waits for a frame in a tunnel to peer, and returns its UDP source port.
func (h *host) expectTunnelled(t testing.TB, peer netip.Addr, vni encap.VNI, want []byte) layers.UDPPort {
	t.Helper()
	got := h.uplink.receive(t)
	packet := decode(got)
	ip, _ := packet.NetworkLayer().(*layers.IPv4)
	udp, _ := packet.TransportLayer().(*layers.UDP)
	if ip == nil || udp == nil {
		t.Fatalf("not a tunnel's packet:\n%s", dump(got))
	}
	// The kernel's device sets an id where the template sets "don't fragment".
	outer := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: here.AsSlice(), DstIP: peer.AsSlice(), Id: ip.Id, Flags: ip.Flags}
	if ip.Flags == 0 { // It also copies ECN, which Linux 6.1 reads from a second VLAN tag.
		outer.TOS = ip.TOS & 3
	}
	if want := wrap(uplinkMAC, nextHopMAC, outer, udp.SrcPort, vni, want); !slices.Equal(got, want) {
		t.Fatalf("the uplink got\n%swant\n%s", dump(got), dump(want))
	}
	return udp.SrcPort
}

// expectSilence checks that no frame is waiting anywhere. The kernel has dealt
// with a frame by the time that its write returns.
func (h *host) expectSilence(t testing.TB) {
	t.Helper()
	if frame := h.uplink.poll(t); frame != nil {
		t.Fatalf("the uplink got\n%s", dump(frame))
	}
	for name, w := range h.guests {
		if frame := w.poll(t); frame != nil {
			t.Fatalf("%s got\n%s", name, dump(frame))
		}
	}
}

// expectAtAgent waits for a frame on the slow path.
func (h *host) expectAtAgent(t testing.TB, want Frame) {
	t.Helper()
	select {
	case got := <-h.slow.Frames():
		if got.From != want.From || got.Errand != want.Errand || !slices.Equal(got.Data, want.Data) {
			t.Fatalf("the agent got, from slot %d (errand %d)\n%swant, from slot %d (errand %d)\n%s",
				got.From, got.Errand, dump(got.Data), want.From, want.Errand, dump(want.Data))
		}
	case <-time.After(patience):
		t.Fatal("no frame reached the agent")
	}
}

// viaAgent sends a frame that must miss, and replays it as the agent does.
func (h *host) viaAgent(t testing.TB, w *wire, frame []byte) {
	t.Helper()
	w.send(t, frame)
	h.expectAtAgent(t, Frame{From: w.slot, Data: frame})
	nstest.Check(t, h.slow.Replay(w.slot, frame))
}

func (h *host) drops(t testing.TB, slot Slot, reason string) Drop {
	t.Helper()
	all, err := h.Drops()
	nstest.Check(t, err)
	for _, d := range all {
		if d.Slot == slot && d.Reason == reason {
			return d
		}
	}
	return Drop{}
}

// expectDrop checks that do has one frame dropped for a reason, and that nothing comes out.
func (h *host) expectDrop(t testing.TB, w *wire, reason string, do func()) {
	t.Helper()
	want := h.drops(t, w.slot, reason).Dropped + 1
	do()
	eventually(t, "a frame is dropped as "+reason, func() bool {
		h.expectSilence(t)
		return h.drops(t, w.slot, reason).Dropped == want
	})
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

func addr(s string) netip.Addr { return netip.MustParseAddr(s) }

func decode(frame []byte) gopacket.Packet {
	return gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
}

func dump(frame []byte) string { return fmt.Sprintf("%v%x\n", decode(frame), frame) }
