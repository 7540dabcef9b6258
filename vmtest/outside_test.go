package vmtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sync/errgroup"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// figure1 is the tenant of NetLord's Figure 1: three subnets on one virtual router.
const figure1 = `
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports: {a: {mac: "52:54:00:00:01:0a", ips: [10.0.1.10, "fd00:1::10"]}}
      app:
        subnets: [10.0.2.0/24, "fd00:2::/64"]
        ports: {b: {mac: "52:54:00:00:02:0a", ips: [10.0.2.10, "fd00:2::10"]}}
      db:
        subnets: [10.0.3.0/24, "fd00:3::/64"]
        ports: {c: {mac: "52:54:00:00:03:0a", ips: [10.0.3.10, "fd00:3::10"]}}
    routers:
      main: {networks: [web, app, db], outside: nat}
`

const figure1Twins = "tenants:\n  acme:" + figure1 + "  globex:" + figure1

// likeHost1 is a tenant whose guest has the addresses behind which host1 hides it.
const likeHost1 = `  initech:
    networks:
      web:
        subnets: [{cidr: 192.0.2.0/24, gateway: 192.0.2.254}, {cidr: "2001:db8::/64", gateway: "2001:db8::fe"}]
        ports: {a: {ips: [192.0.2.1, "2001:db8::1"]}}
    routers:
      main: {networks: [web], outside: nat}
`

// viaGateway gives a guest default routes, through its subnets' first addresses.
func viaGateway(t *testing.T, g *rig.Guest) *rig.Guest {
	t.Helper()
	for _, a := range g.Addresses {
		g.Sh(t, fmt.Sprintf("ip route replace default via %s metric 1", a.Masked().Addr().Next()))
	}
	return g
}

// A call is both ends of a TCP connection.
type call struct{ near, far net.Conn }

// callThrough connects to a peer that need not have the address that it is called by.
func callThrough(t *testing.T, from, peer rig.Node, to netip.AddrPort) (c call) {
	t.Helper()
	var listener net.Listener
	// A child that another test is just starting may still hold the last listener.
	rig.Eventually(t, fmt.Sprint(peer.Name, " listens on port ", to.Port()), func() bool {
		return peer.Node.Do(func() (err error) {
			listener, err = net.Listen("tcp", fmt.Sprint(":", to.Port()))
			return err
		}) == nil
	})
	defer listener.Close()
	from.Do(t, func() (err error) {
		if c.near, err = new(net.Dialer).DialContext(rig.Context(t), "tcp", to.String()); err == nil {
			c.far, err = listener.Accept()
		}
		return err
	})
	t.Cleanup(func() { c.near.Close(); c.far.Close() })
	c.talk(t)
	return c
}

// talk has each end send several packets, the called one first.
func (c call) talk(t *testing.T) {
	t.Helper()
	deadline := time.Now().Add(rig.Patience())
	rig.Check(t, errors.Join(c.near.SetDeadline(deadline), c.far.SetDeadline(deadline)))
	for _, ends := range [][2]net.Conn{{c.far, c.near}, {c.near, c.far}} {
		sent, got := noise(8000), make([]byte, 8000)
		_, err := ends[0].Write(sent)
		rig.Check(t, err)
		if _, err = io.ReadFull(ends[1], got); err != nil || !bytes.Equal(got, sent) {
			t.Fatalf("what %s sent did not reach %s intact: %v", ends[0].LocalAddr(), ends[1].LocalAddr(), err)
		}
	}
}

// pour sends megabytes in each direction.
func (c call) pour(t *testing.T) {
	t.Helper()
	var group errgroup.Group
	for _, ends := range [][2]net.Conn{{c.far, c.near}, {c.near, c.far}} {
		sent := noise(4 << 20)
		group.Go(func() error { _, err := ends[0].Write(sent); return err })
		group.Go(func() error {
			got := make([]byte, len(sent))
			if _, err := io.ReadFull(ends[1], got); err != nil || !bytes.Equal(got, sent) {
				return errors.Join(fmt.Errorf("what %s sent did not arrive intact", ends[0].LocalAddr()), err)
			}
			return nil
		})
	}
	rig.Check(t, group.Wait())
}

func (c call) expectCaller(t *testing.T, want netip.Addr) call {
	t.Helper()
	if got := netip.MustParseAddrPort(c.far.RemoteAddr().String()).Addr(); got != want {
		t.Errorf("%s called %s, which saw %s, want %s", c.near.LocalAddr(), c.near.RemoteAddr(), got, want)
	}
	return c
}

func at(a netip.Addr, port uint16) netip.AddrPort { return netip.AddrPortFrom(a, port) }

// receiveFrom checks a socket's next datagram, and returns its source.
func receiveFrom(t *testing.T, s rig.Socket, want []byte) netip.AddrPort {
	t.Helper()
	buf := make([]byte, 1<<16)
	rig.Check(t, s.SetReadDeadline(time.Now().Add(rig.Patience())))
	n, from, err := s.ReadFromUDPAddrPort(buf)
	rig.Check(t, err)
	if !bytes.Equal(buf[:n], want) {
		t.Fatalf("%s got %d bytes from %s, %.32q; want %d, %.32q", s.Addr(), n, from, buf[:n], len(want), want)
	}
	return from
}

// fetchAtOnce has guests ask for their own pages from the same port. The
// server answers none before it has heard from all.
func fetchAtOnce(t *testing.T, internet rig.Internet, web netip.Addr, guests ...*rig.Guest) {
	t.Helper()
	var listener net.Listener
	internet.Do(t, func() (err error) {
		listener, err = net.Listen("tcp", at(web, 80).String())
		return err
	})
	var asked sync.WaitGroup
	asked.Add(len(guests))
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Done()
		asked.Wait()
		fmt.Fprint(w, "the page ", r.URL.Path)
	})}
	go func() { _ = server.Serve(listener) }() // it ends by being closed
	defer server.Close()

	var group errgroup.Group
	for _, g := range guests {
		dial := func(ctx context.Context, network, address string) (conn net.Conn, err error) {
			err = g.Node.Node.Do(func() (err error) {
				conn, err = (&net.Dialer{LocalAddr: &net.TCPAddr{IP: g.IPLike(web).AsSlice(), Port: 20000}}).DialContext(ctx, network, address)
				return err
			})
			return conn, err
		}
		client := http.Client{Timeout: rig.Patience(), Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
		group.Go(func() error {
			response, err := client.Get(fmt.Sprintf("http://%s/%s", listener.Addr(), g.Path))
			if err != nil {
				return fmt.Errorf("%s: %w", g.Path, err)
			}
			defer response.Body.Close()
			if page, err := io.ReadAll(response.Body); err != nil || string(page) != "the page /"+g.Path {
				return errors.Join(fmt.Errorf("%s got %q", g.Path, page), err)
			}
			return nil
		})
	}
	rig.Check(t, group.Wait())
}

func TestFigure1BesideItsTwin(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	internet := c.Internet(t)
	c.Apply(t, figure1Twins+likeHost1)
	var tenants [2][]*rig.Guest
	for i, tenant := range []string{"acme", "globex"} {
		for n, port := range []string{"/web/a", "/app/b", "/db/c"} {
			tenants[i] = append(tenants[i], viaGateway(t, c.Hosts[n/2].Guest(t, tenant+port)))
		}
	}
	mimic := c.Hosts[0].Guest(t, "initech/web/a")
	mimic.Sh(t, "ip route replace default via 192.0.2.254; ip route replace default via 2001:db8::fe metric 1")
	c.Settle(t)

	for family, web := range internet.Web {
		// Twins send between the same addresses and ports. A stray would come before an awaited datagram, or the last.
		var sockets [2][]rig.Socket
		for i, guests := range tenants {
			for _, g := range guests {
				sockets[i] = append(sockets[i], g.UDP(t, g.IPLike(web), 7000))
			}
		}
		for _, round := range []string{"first", "last"} {
			for i, own := range sockets {
				for _, from := range own {
					for _, to := range own {
						text := fmt.Append(nil, round, " of tenant ", i, " from ", from.Addr())
						from.Send(t, to.Addr(), text)
						if source := receiveFrom(t, to, text); source != from.Addr() {
							t.Errorf("a router changed %s to %s", from.Addr(), source)
						}
					}
				}
			}
		}

		fetchAtOnce(t, internet, web, slices.Concat(tenants[0], tenants[1], []*rig.Guest{mimic})...)
		for n, g := range tenants[0] {
			callThrough(t, g.Node, internet.Node, at(web, 443)).expectCaller(t, internet.AddressesOf(c.Hosts[n/2])[family])
		}
	}
}

func TestNATCarries(t *testing.T) {
	t.Parallel()
	for name, wire := range map[string]bool{"offloads": false, "wire": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := rig.New(t, rig.Options{Hosts: 1, Wire: wire})
			internet, host := c.Internet(t), c.Hosts[0]
			c.Apply(t, figure1Twins)
			for _, g := range []*rig.Guest{host.Guest(t, "acme/web/a"), host.TAPGuest(t, "acme/app/b")} {
				viaGateway(t, g)
				for family, web := range internet.Web {
					g.Ping(t, web)
					callThrough(t, g.Node, internet.Node, at(web, 443)).pour(t)
					exchangeLargeDatagrams(t, g, host, internet, web)
					g.Sh(t, fmt.Sprintf("ping -q -c 1 -w %.0f -s 4000 %s", rig.Patience().Seconds(), web))

					route := g.Sh(t, fmt.Sprintf("traceroute -n -q 1 -N 1 -m 3 %s | awk 'NR > 1 {print $2}'", web))
					gateway, own := g.Addresses[family].Masked().Addr().Next(), internet.AddressesOf(host)[family]
					if hops := strings.Fields(route); len(hops) != 3 || hops[0] != gateway.String() || hops[1] == "*" || hops[2] != web.String() {
						t.Errorf("traceroute shows %q, want %s, an address of the host such as %s, and %s", hops, gateway, own, web)
					}
				}
			}
		})
	}
}

// exchangeLargeDatagrams has each end learn a smaller MTU from the host, and send fragments.
func exchangeLargeDatagrams(t *testing.T, g *rig.Guest, host *rig.Host, internet rig.Internet, web netip.Addr) {
	t.Helper()
	near, far := g.UDP(t, g.IPLike(web), 0), internet.UDP(t, web, 0)
	large := noise(5000)
	near.Send(t, far.Addr(), large)
	mapped := receiveFrom(t, far, large)

	learn := func(n rig.Node, from rig.Socket, to netip.AddrPort, size, mtu int) {
		n.Sh(t, "ip route flush cache; ip -6 route flush cache")
		from.Send(t, to, noise(size-ipHeaderLen(web)-8))
		rig.Eventually(t, fmt.Sprintf("%s has learnt the MTU to %s", n.Name, to), func() bool {
			return strings.Contains(n.Sh(t, "ip route get "+to.Addr().String()), fmt.Sprint("mtu ", mtu))
		})
	}
	learn(internet.Node, far, mapped, 1500, g.MTU)
	far.Send(t, mapped, large)
	receiveFrom(t, near, large)

	host.Sh(t, "ip link set wan0 mtu 1300")
	learn(g.Node, near, far.Addr(), g.MTU, 1300)
	near.Send(t, far.Addr(), large)
	receiveFrom(t, far, large)
	host.Sh(t, "ip link set wan0 mtu 1500")
}

func TestNATRefuses(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	internet, host, other := c.Internet(t), c.Hosts[0], c.Hosts[1]
	c.Apply(t, strings.Replace(figure1Twins, "outside: nat", "outside: nat, nat-limit: 8", 1)+"fabric: {underlay: [172.16.0.0/12]}\n")
	g, victim := viaGateway(t, host.Guest(t, "globex/web/a")), other.TAP(t, "acme/db/c")
	rig.Eventually(t, "host1 has heard of host2's new addresses", func() bool {
		c.Settle(t)
		before := host.Drops(t, g.Path, "forbidden")
		g.UDP(t, g.IPv6, 0).Send(t, at(internet.AddressesOf(other)[1], rig.DiscardPort), nil)
		return host.Drops(t, g.Path, "forbidden") > before
	})

	// converse opens a connection in each family, and returns a function that uses them again.
	converse := func(t *testing.T, g *rig.Guest) (again func()) {
		var pairs [][2]rig.Socket
		for _, web := range internet.Web {
			pairs = append(pairs, [2]rig.Socket{g.UDP(t, g.IPLike(web), 0), internet.UDP(t, web, 0)})
		}
		again = func() {
			t.Helper()
			for _, pair := range pairs {
				near, far := pair[0], pair[1]
				near.Send(t, far.Addr(), []byte("question"))
				far.Send(t, receiveFrom(t, far, []byte("question")), []byte("answer"))
				receiveFrom(t, near, []byte("answer"))
			}
		}
		again()
		return again
	}

	t.Run("the cluster's addresses", func(t *testing.T) {
		forbidden := host.Drops(t, g.Path, "forbidden")
		linkLocal := netip.MustParseAddr("169.254.7.7")
		internet.Sh(t, fmt.Sprintf("ip address add %s dev lo", linkLocal))
		for _, target := range []struct {
			node      rig.Node
			addresses []netip.Addr
		}{
			{host.Node, append(internet.AddressesOf(host), host.Address, netip.MustParseAddr("192.168.0.101"))},
			{other.Node, append(internet.AddressesOf(other), other.Address, netip.MustParseAddr("192.168.0.102"))},
			{c.Node(t, "server"), []netip.Addr{netip.MustParseAddr("192.168.0.100")}},
			{c.Node(t, "leaf2"), []netip.Addr{netip.MustParseAddr("172.16.2.1")}},
			{internet.Node, []netip.Addr{linkLocal}},
		} {
			for _, a := range target.addresses {
				t.Log("sending to", a)
				listener := target.node.UDP(t, a, 0)
				g.UDP(t, g.IPLike(a), 0).Send(t, listener.Addr(), []byte("from a guest"))
				forbidden++
				host.ExpectDrops(t, g.Path, "forbidden", forbidden)
				target.node.UDP(t, a, 0).Send(t, listener.Addr(), []byte("from itself"))
				receiveFrom(t, listener, []byte("from itself"))
			}
		}
	})

	t.Run("a home-made tunnel packet", func(t *testing.T) {
		networks, err := lab.Query[[]struct{ VNI uint32 }](rig.Context(t), c.Server.Node, "get", "networks", "acme/db")
		rig.Check(t, err)
		inner := c.Port(t, "acme/web/a").Datagram(t, victim.MAC, victim.IPv4, "from another tenant")
		packet := rig.Build(t, &layers.VXLAN{ValidIDFlag: true, VNI: networks[0].VNI}, gopacket.Payload(inner))
		isForged := func(f rig.Frame) bool { return bytes.Contains(f, []byte("from another tenant")) }

		forbidden := host.Drops(t, g.Path, "forbidden")
		for _, to := range slices.Concat([]netip.Addr{host.Address, other.Address}, internet.AddressesOf(other), internet.Web) {
			g.UDP(t, g.IPLike(to), 0).Send(t, at(to, 4789), packet)
			forbidden++
			host.ExpectDrops(t, g.Path, "forbidden", forbidden)
		}
		converse(t, g)
		if got := victim.Drain(t, isForged); len(got) > 0 {
			t.Fatalf("the other tenant received\n%s", got[0])
		}

		// From the host's own address, which is what NAT would have lent it, the same packet enters.
		host.UDP(t, host.Address, 0).Send(t, at(other.Address, 4789), packet)
		victim.Expect(t, "the packet, sent by a host", isForged)
	})

	t.Run("connections beyond the quota", func(t *testing.T) {
		greedy, neighbour := viaGateway(t, host.Guest(t, "acme/web/a")), viaGateway(t, host.Guest(t, "acme/app/b"))
		goOn := converse(t, greedy)
		far := internet.UDP(t, internet.Web[0], 0)
		const open, limit, tries = 2, 8, 20
		for i := range tries {
			greedy.UDP(t, greedy.IPv4, 0).Send(t, far.Addr(), []byte("one more"))
			if open+i < limit {
				receiveFrom(t, far, []byte("one more"))
			}
		}
		host.ExpectDrops(t, greedy.Path, "connection-limit", open+tries-limit)
		neighbour.UDP(t, neighbour.IPv4, 0).Send(t, far.Addr(), []byte("from the neighbour"))
		receiveFrom(t, far, []byte("from the neighbour"))
		goOn()
	})
}

// hostStack prints all that the outside may put into a host's stack, but for sysctls.
func hostStack(t *testing.T, h *rig.Host) string {
	t.Helper()
	return h.Sh(t, `for v in -4 -6; do ip $v route show table all; ip $v rule; ip $v neighbour show proxy; done | grep -v 'proto kernel' | sort
		(iptables-save; ip6tables-save; nft list tables; ls /sys/class/net) | grep -e WEFT- -e 'ip6* weft' -e weft-out | sed 's/ \[.*//' | sort`)
}

func TestNATOutlastsReloadsAndRestarts(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 1})
	internet, host := c.Internet(t), c.Hosts[0]
	internet.AddDMZ(t)
	pristine := hostStack(t, host)
	c.Apply(t, publicTenants(dmzPool))
	g := viaGateway(t, host.Guest(t, "globex/web/near"))
	host.Guest(t, "acme/web/public")
	var calls []call
	check := func() {
		t.Helper()
		for _, open := range calls {
			open.talk(t)
		}
		for _, web := range internet.Web {
			calls = append(calls, callThrough(t, g.Node, internet.Node, at(web, 443)))
		}
	}
	check()
	sound := hostStack(t, host)

	for _, reload := range []string{
		"nft flush ruleset",
		`for c in iptables ip6tables; do printf '*filter\n:FORWARD DROP [0:0]\nCOMMIT\n*nat\nCOMMIT\n' | $c-restore; done`,
	} {
		host.Sh(t, reload)
		check()
		rig.Eventually(t, "the rules are back", func() bool { return hostStack(t, host) == sound })
	}

	host.Agent.Kill(t)
	check()
	host.Agent.Start(t)
	check()
	c.WaitHealthy(t)
	check()
	if warnings := host.Status(t).Warnings; len(warnings) > 0 || hostStack(t, host) != sound {
		t.Errorf("after a restart the agent warns of %v, and the host has\n%s\nbut had\n%s", warnings, hostStack(t, host), sound)
	}

	host.Weft(t, "reset", "--force")
	_, err := host.Agent.Wait(rig.Context(t))
	rig.Check(t, err)
	if left := hostStack(t, host); left != pristine {
		t.Errorf("after a reset the host has\n%s\nbut had\n%s", left, pristine)
	}
}
