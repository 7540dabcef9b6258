package outside

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"weft/internal/model"
	"weft/internal/nstest"
)

// A side has the addresses of one family in a lab.
type side struct {
	iptables                           string
	host, web, gateway                 netip.Addr
	transit, transit2, public, public2 netip.Addr
	routed, spare                      netip.Addr
}

var (
	addr  = netip.MustParseAddr
	sides = []side{
		{
			"iptables", addr("192.0.2.1"), addr("198.51.100.1"), addr("203.0.113.1"),
			addr("247.0.0.1"), addr("247.0.0.2"), addr("203.0.113.10"), addr("203.0.113.11"),
			addr("198.18.0.10"), addr("203.0.113.99"),
		},
		{
			"ip6tables", addr("2001:db8::1"), addr("2001:db8:1::1"), addr("2001:db8:2::1"),
			addr("fd77:6566:7400::1"), addr("fd77:6566:7400::2"), addr("2001:db8:2::10"), addr("2001:db8:2::11"),
			addr("2001:db8:3::10"), addr("2001:db8:2::99"),
		},
	}
	dmz = &model.PublicPool{Name: "dmz", Interface: "dmz", Subnets: []model.Subnet{
		{CIDR: netip.MustParsePrefix("203.0.113.0/24"), Gateway: sides[0].gateway},
		{CIDR: netip.MustParsePrefix("2001:db8:2::/64"), Gateway: sides[1].gateway},
	}}
	// far is on an interface that the host lacks, which is no trouble while it has no exit there.
	far    = model.PublicPool{Name: "far", Interface: "eth9", Subnets: []model.Subnet{{CIDR: netip.MustParsePrefix("198.19.0.0/24")}}}
	routed = &model.PublicPool{Name: "routed", Subnets: []model.Subnet{
		{CIDR: netip.MustParsePrefix("198.18.0.0/24")}, {CIDR: netip.MustParsePrefix("2001:db8:3::/64")},
	}}
)

const guestMTU = 1400

// A lab is a host, in which the test runs, between the world and a namespace
// that stands in for the datapath: it has the exits' addresses, behind weft-out.
type lab struct {
	*testing.T
	*Outside
	host, guests, world node
	stop                func()
}

// A node is a network namespace.
type node struct {
	t  *testing.T
	ns netns.NsHandle
}

func newLab(t *testing.T) *lab {
	nstest.Enter(t)
	l := &lab{T: t, guests: newNode(t), world: newNode(t), host: newNode(t)}
	// With NOARP a device sends to its own MAC, so both ends have the same.
	l.host.sh(`ip link add weft-out address 02:00:00:00:00:01 mtu 65535 arp off up type veth peer out address 02:00:00:00:00:01 mtu 65535 netns %s
		ip link add eth0 up type veth peer lan netns %[2]s
		ip link add dmz up type veth peer dmz netns %[2]s`, l.guests, l.world)
	l.world.sh(`ip -b - <<-.
		link set lan up
		link set dmz up
		address add 192.0.2.254/24 dev lan
		address add 2001:db8::fe/64 dev lan
		address add 203.0.113.1/24 dev dmz
		address add 2001:db8:2::1/64 dev dmz
		address add 198.51.100.1 dev lo
		address add 2001:db8:1::1 dev lo
		route add 198.18.0.0/24 via 192.0.2.1
		route add 2001:db8:3::/64 via 2001:db8::1
		.`)
	l.host.sh(`ip -b - <<-.
		address add 192.0.2.1/24 dev eth0
		address add 2001:db8::1/64 dev eth0
		route add default via 192.0.2.254
		route add default via 2001:db8::fe
		.
		echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter`)
	script := "link set out arp off up\nroute add 0.0.0.0/0 dev out\nroute add ::/0 dev out\n"
	for _, e := range allExits() {
		script += fmt.Sprintf("address add %s dev out\n", e.Address)
	}
	// Even what is for another of these addresses must go through the host.
	l.guests.sh(`ip -b - <<-.
		%s.
		for v in -4 -6; do ip $v rule add priority 2 lookup local; ip $v rule add priority 1 iif lo lookup main; ip $v rule delete priority 0; done
		ip -6 route flush proto kernel
		echo 1 >/proc/sys/net/ipv4/conf/all/accept_local`, script)
	l.start()
	return l
}

// newNode moves the caller into a new namespace.
func newNode(t *testing.T) node {
	ns, err := netns.New()
	nstest.Check(t, err)
	t.Cleanup(func() { ns.Close() })
	n := node{t, ns}
	n.sh(`ip link set lo up; cd /proc/sys/net
		echo 0 | tee ipv4/ip_forward ipv4/conf/*/rp_filter ipv4/icmp_ratelimit ipv6/conf/default/accept_dad`)
	return n
}

func (n node) String() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), n.ns) }

func (n node) do(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if err := netns.Set(n.ns); err != nil {
			done <- err
			return
		}
		done <- f()
	}()
	return <-done
}

func (n node) try(format string, args ...any) (string, error) {
	var out []byte
	err := n.do(func() (err error) {
		out, err = exec.Command("/bin/sh", "-ec", fmt.Sprintf(format, args...)).CombinedOutput()
		return err
	})
	return strings.TrimSpace(string(out)), err
}

func (n node) sh(format string, args ...any) string {
	n.t.Helper()
	out, err := n.try(format, args...)
	if err != nil {
		n.t.Fatalf("%s: %v\n%s", fmt.Sprintf(format, args...), err, out)
	}
	return out
}

// start runs a new Outside, as a new agent would.
func (l *lab) start() {
	ctx, cancel := context.WithCancel(context.Background())
	o := New(slog.New(slog.NewTextHandler(l.Output(), nil)))
	done := make(chan struct{})
	nstest.Go(l.T, func() error { defer close(done); o.Run(ctx); return nil })
	l.Outside, l.stop = o, func() { cancel(); <-done }
	l.Cleanup(l.stop)
}

func allExits() (all []Exit) {
	for _, s := range sides {
		all = append(all, Exit{s.transit, guestMTU, nil}, Exit{s.transit2, guestMTU, nil},
			Exit{s.public, guestMTU, dmz}, Exit{s.public2, guestMTU, dmz}, Exit{s.routed, guestMTU, routed})
	}
	return all
}

func exitsBut(gone ...netip.Addr) []Exit {
	return slices.DeleteFunc(allExits(), func(e Exit) bool { return slices.Contains(gone, e.Address) })
}

func (l *lab) try(exits []Exit) error {
	link, err := netlink.LinkByName(device)
	nstest.Check(l.T, err)
	l.Want(State{Ifindex: link.Attrs().Index, Exits: exits, Pools: map[model.PoolName]model.PublicPool{dmz.Name: *dmz, "far": far}})
	return l.Wait(l.Context())
}

func (l *lab) want(exits []Exit) {
	l.Helper()
	nstest.Check(l.T, l.try(exits))
}

// kernel prints all of the host that weft may change, but for sysctls.
func (l *lab) kernel() string {
	lines := strings.Split(l.host.sh(`for v in -4 -6; do ip $v route show table all; ip $v rule; ip $v neighbour show proxy; done | grep -v 'proto kernel' | sort
		(iptables-save; ip6tables-save) | grep -e ^-A -e WEFT || true`), "\n")
	return strings.Join(slices.DeleteFunc(lines, func(s string) bool { return strings.HasPrefix(s, "#") }), "\n")
}

// tracked returns the original sources of the host's conntrack entries that have an address at either end.
func (l *lab) tracked(a netip.Addr) (sources []netip.Addr) {
	for _, f := range families {
		flows, err := netlink.ConntrackTableList(netlink.ConntrackTable, netlink.InetFamily(f.af))
		nstest.Check(l.T, err)
		for _, flow := range flows {
			if toAddr(flow.Forward.SrcIP) == a || toAddr(flow.Forward.DstIP) == a {
				sources = append(sources, toAddr(flow.Forward.SrcIP))
			}
		}
	}
	return sources
}

// patience bounds a wait for what must happen. Under emulation that is slow.
const patience = time.Minute

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still not so: %s", what)
		}
	}
}

// A call is both ends of a TCP connection.
type call struct {
	t              *testing.T
	client, server net.Conn
}

func (n node) call(from netip.Addr, peer node, to netip.Addr) call {
	n.t.Helper()
	c := call{t: n.t}
	var listener net.Listener
	nstest.Check(n.t, peer.do(func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(to, 0).String())
		return err
	}))
	defer listener.Close()
	nstest.Check(n.t, n.do(func() (err error) {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: from.AsSlice()}, Timeout: patience}
		if c.client, err = dialer.Dial("tcp", listener.Addr().String()); err == nil {
			c.server, err = listener.Accept()
		}
		return err
	}))
	n.t.Cleanup(func() { c.client.Close(); c.server.Close() })
	c.talk()
	return c
}

// talk has the server speak first, and both say more than fits a packet.
func (c call) talk() {
	c.t.Helper()
	buf := make([]byte, 8000)
	for _, ends := range [][2]net.Conn{{c.server, c.client}, {c.client, c.server}} {
		_, err := ends[0].Write(buf)
		nstest.Check(c.t, errors.Join(err, ends[1].SetDeadline(time.Now().Add(patience))))
		_, err = io.ReadFull(ends[1], buf)
		nstest.Check(c.t, err)
	}
}

// from checks whom the server sees.
func (c call) from(want netip.Addr) call {
	c.t.Helper()
	if got := netip.MustParseAddrPort(c.server.RemoteAddr().String()); got.Addr() != want {
		c.t.Errorf("%s called %s, which saw %s, want %s", c.client.LocalAddr(), c.client.RemoteAddr(), got, want)
	}
	return c
}

func (n node) udp(at netip.AddrPort) (conn *net.UDPConn) {
	n.t.Helper()
	nstest.Check(n.t, n.do(func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
		return err
	}))
	n.t.Cleanup(func() { conn.Close() })
	return conn
}

func send(t *testing.T, from, to *net.UDPConn, text string) {
	t.Helper()
	_, err := from.WriteTo([]byte(text), to.LocalAddr())
	nstest.Check(t, err)
}

// receive checks the next datagram, and returns its source.
func receive(t *testing.T, conn *net.UDPConn, want string) netip.AddrPort {
	t.Helper()
	buf := make([]byte, 1<<16)
	nstest.Check(t, conn.SetDeadline(time.Now().Add(patience)))
	n, from, err := conn.ReadFromUDPAddrPort(buf)
	nstest.Check(t, err)
	if string(buf[:n]) != want {
		t.Errorf("%s got %.40q from %s, want %.40q", conn.LocalAddr(), buf[:n], from, want)
	}
	return from
}
