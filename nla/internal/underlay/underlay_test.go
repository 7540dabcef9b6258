package underlay

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/nstest"
)

// patience ends a wait for something that will never happen.
const patience = 30 * time.Second

var (
	self, neighbour    = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	gatewayA, gatewayB = netip.MustParseAddr("192.0.2.253"), netip.MustParseAddr("192.0.2.254")
	remote             = netip.MustParseAddr("198.51.100.1")
	macA, macB         = encap.MAC{2, 0, 0, 0, 0, 0xa}, encap.MAC{2, 0, 0, 0, 0, 0xb}
)

// A nic is a device whose switch the test plays.
type nic struct {
	netlink.Link
	t  *testing.T
	fd int
}

func newNIC(t *testing.T, name string, addrs ...netip.Addr) nic {
	link, fd := nstest.TAP(t, name)
	for _, a := range addrs {
		nstest.Check(t, netlink.AddrAdd(link, address(a)))
	}
	return nic{link, t, fd}
}

func address(a netip.Addr) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: a.AsSlice(), Mask: net.CIDRMask(24, 32)}}
}

func (n nic) knows(a netip.Addr, mac encap.MAC) {
	nstest.Check(n.t, netlink.NeighSet(&netlink.Neigh{LinkIndex: n.Attrs().Index, IP: a.AsSlice(), HardwareAddr: mac[:], State: netlink.NUD_PERMANENT}))
}

func (n nic) route(via netip.Addr, metric int) *netlink.Route {
	r := &netlink.Route{LinkIndex: n.Attrs().Index, Dst: netlink.NewIPNet(remote.AsSlice()), Priority: metric}
	if via.Is4() {
		r.Gw = via.AsSlice()
	} else {
		r.Via = &netlink.Via{AddrFamily: netlink.FAMILY_V6, Addr: via.AsSlice()}
	}
	nstest.Check(n.t, netlink.RouteReplace(r))
	return r
}

// answer waits for the host to ask who has an address, and tells it.
func (n nic) answer(a netip.Addr, mac encap.MAC) {
	n.t.Helper()
	frame := make([]byte, 1514)
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		size, err := unix.Read(n.fd, frame)
		if err != nil {
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(n.fd), Events: unix.POLLIN}}, 1000)
			continue
		}
		q, ok := gopacket.NewPacket(frame[:size], layers.LayerTypeEthernet, gopacket.Default).Layer(layers.LayerTypeARP).(*layers.ARP)
		if !ok || toAddr(q.DstProtAddress) != a {
			continue
		}
		q.Operation, q.DstHwAddress, q.SourceHwAddress = layers.ARPReply, q.SourceHwAddress, mac[:]
		q.DstProtAddress, q.SourceProtAddress = q.SourceProtAddress, q.DstProtAddress
		reply := gopacket.NewSerializeBuffer()
		nstest.Check(n.t, gopacket.SerializeLayers(reply, gopacket.SerializeOptions{},
			&layers.Ethernet{DstMAC: q.DstHwAddress, SrcMAC: mac[:], EthernetType: layers.EthernetTypeARP}, q))
		_, err = unix.Write(n.fd, reply.Bytes())
		nstest.Check(n.t, err)
		return
	}
	n.t.Fatalf("the host never asked for %s", a)
}

func (n nic) setRetransmission(ms int) {
	nstest.Check(n.t, os.WriteFile("/proc/sys/net/ipv4/neigh/"+n.Attrs().Name+"/retrans_time_ms", fmt.Append(nil, ms), 0))
}

type monitor struct {
	*Monitor
	t *testing.T
}

func watch(t *testing.T, peers ...netip.Addr) monitor {
	m, err := New("up0", Uplink{})
	nstest.Check(t, err)
	m.SetPeers(peers)
	ctx, cancel := context.WithCancel(t.Context())
	wait := nstest.Go(t, func() error { return m.Run(ctx) })
	t.Cleanup(func() { cancel(); nstest.Check(t, wait()) })
	return monitor{m, t}
}

// until looks again only when the monitor announces a change.
func (m monitor) until(what string, holds func(*State) bool) {
	m.t.Helper()
	for giveUp := time.After(patience); !holds(m.State()); {
		select {
		case <-m.Changed():
		case <-giveUp:
			m.t.Fatalf("gave up waiting for %s: the state is %+v", what, m.State())
		}
	}
}

func (m monitor) reaches(peer netip.Addr, through encap.MAC) {
	m.t.Helper()
	m.until(fmt.Sprint(peer, " through ", through), func(s *State) bool { return s.NextHops[peer] == through && !slices.Contains(s.Unreachable, peer) })
}

func (m monitor) misses(peer netip.Addr) {
	m.t.Helper()
	m.until(fmt.Sprint(peer, " to be unreachable"), func(s *State) bool { return slices.Contains(s.Unreachable, peer) })
}

func (m monitor) complains(words string) {
	m.t.Helper()
	m.until(words, func(s *State) bool { return strings.Contains(fmt.Sprint(s.Trouble), words) })
}

func TestUnfitUplinks(t *testing.T) {
	nstest.Enter(t)
	newNIC(t, "bare")
	for name, want := range map[string]string{
		"up0":                   `there is no device "up0"`,
		"longer-than-any-name0": "there is no device",
		"lo":                    "not an Ethernet device",
		"bare":                  "has no IPv4 address",
	} {
		if _, err := New(name, Uplink{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
}

func TestPrimeTakesWhatTheKernelKnows(t *testing.T) {
	nstest.Enter(t)
	up := newNIC(t, "up0", self)
	up.knows(neighbour, macA)
	m, err := New("up0", Uplink{})
	nstest.Check(t, err)
	m.Prime([]netip.Addr{neighbour, remote})
	s := m.State()
	want := Uplink{Ifindex: up.Attrs().Index, MAC: encap.MAC(up.Attrs().HardwareAddr), Address: self, MTU: 1500}
	if s.Uplink != want || s.Trouble != nil || len(s.NextHops) != 1 || s.NextHops[neighbour] != macA || !slices.Equal(s.Unreachable, []netip.Addr{remote}) {
		t.Errorf("the state is %+v", s)
	}
	if m.refresh(true); m.State() != s {
		t.Errorf("nothing has changed, but the state is now %+v", m.State())
	}
}

func TestNextHopsAreResolvedWithoutTraffic(t *testing.T) {
	nstest.Enter(t)
	up := newNIC(t, "up0", self)
	up.route(gatewayA, 0)
	m := watch(t, neighbour)
	up.answer(neighbour, macB)
	m.reaches(neighbour, macB)

	m.SetPeers([]netip.Addr{remote})
	up.answer(gatewayA, macA)
	m.reaches(remote, macA)
	m.until("the first peer to be forgotten", func(s *State) bool { return len(s.NextHops) == 1 })
}

func TestAGatewayThatChangesItsMACInSilence(t *testing.T) {
	nstest.Enter(t)
	up := newNIC(t, "up0", self)
	up.route(gatewayA, 0)
	m := watch(t, remote)
	up.answer(gatewayA, macA)
	m.reaches(remote, macA)

	up.setRetransmission(10)
	m.misses(remote)
	up.setRetransmission(1000)
	up.answer(gatewayA, macB)
	m.reaches(remote, macB)
}

func TestRoutesAreFollowed(t *testing.T) {
	nstest.Enter(t)
	gateway6 := netip.MustParseAddr("fe80::1")
	up := newNIC(t, "up0", self)
	up.knows(gatewayA, macA)
	up.knows(gatewayB, macB)
	up.knows(gateway6, macA)
	m := watch(t, remote)
	m.misses(remote)

	up.route(gatewayA, 0)
	m.reaches(remote, macA)
	up.route(gatewayB, 0)
	m.reaches(remote, macB)
	last := up.route(gateway6, 0)
	m.reaches(remote, macA)
	up.knows(gateway6, macB)
	m.reaches(remote, macB)

	nstest.Check(t, netlink.RouteDel(last))
	m.misses(remote)
	if m.State().NextHops[remote] != macB {
		t.Error("a flushed route took the next hop with it")
	}
}

func TestOnlyRoutesThroughTheUplinkCount(t *testing.T) {
	nstest.Enter(t)
	up, other := newNIC(t, "up0", self), newNIC(t, "other0", netip.MustParseAddr("203.0.113.1"))
	up.knows(gatewayA, macA)
	other.route(netip.MustParseAddr("203.0.113.254"), 10)
	m := watch(t, remote)
	m.misses(remote)
	up.route(gatewayA, 20)
	m.reaches(remote, macA)
}

func TestTheUplinkIsFollowed(t *testing.T) {
	nstest.Enter(t)
	up := newNIC(t, "up0", self)
	m := watch(t, remote)
	m.misses(remote)

	nstest.Check(t, netlink.LinkSetMTU(up.Link, 9000))
	nstest.Check(t, netlink.LinkSetHardwareAddr(up.Link, macA[:]))
	m.until("the new MTU and MAC", func(s *State) bool { return s.Uplink.MTU == 9000 && s.Uplink.MAC == macA })
	select {
	case <-m.LinksChanged():
	case <-time.After(patience):
		t.Fatal("the change of a device went unannounced")
	}

	nstest.Check(t, netlink.LinkSetDown(up.Link))
	m.complains("is down")
	nstest.Check(t, netlink.AddrDel(up.Link, address(self)))
	m.complains("has no IPv4 address")
	nstest.Check(t, netlink.LinkDel(up.Link))
	m.complains("there is no device")
	if u := m.State().Uplink; u.Ifindex != 0 || u.Address != self || u.MTU != 9000 {
		t.Errorf("without a device, the uplink is %+v", u)
	}

	up = newNIC(t, "up0", neighbour)
	m.until("the new device", func(s *State) bool {
		return s.Trouble == nil && s.Uplink.Ifindex == up.Attrs().Index && s.Uplink.Address == neighbour
	})
}
