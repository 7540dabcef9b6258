package vmtest

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"

	"weft/vmtest/internal/rig"
)

const (
	dmzPool    = `{subnets: [{cidr: 203.0.113.0/24, gateway: 203.0.113.1}, {cidr: "2001:db8:2::/64", gateway: "2001:db8:2::1"}], interface: dmz0}`
	routedPool = `{subnets: [203.0.113.0/24, "2001:db8:2::/64"]}`
)

// publicTenants has a server behind a security group, and another tenant whose guests have the same subnets.
func publicTenants(pool string) string {
	return `
public-pools:
  dmz: ` + pool + `
tenants:
  acme:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports:
          public: {ips: [10.0.1.10, "fd00:1::10"], public-ips: [203.0.113.10, "2001:db8:2::10"], security-groups: [web]}
    routers:
      main: {networks: [web]}
    security-groups:
      web:
        ingress:
          - {protocol: tcp, dst-ports: 443, from: any}
          - {protocol: udp, dst-ports: 443, from: any}
  globex:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports:
          near: {ips: [10.0.1.10, "fd00:1::10"]}
          far: {}
          public: {public-ips: [203.0.113.11, "2001:db8:2::11"]}
    routers:
      main: {networks: [web], outside: nat}
`
}

var (
	acmePublic   = []netip.Addr{netip.MustParseAddr("203.0.113.10"), netip.MustParseAddr("2001:db8:2::10")}
	globexPublic = []netip.Addr{netip.MustParseAddr("203.0.113.11"), netip.MustParseAddr("2001:db8:2::11")}
)

func TestPublicAddressesOnASegment(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Wire: true})
	internet := c.Internet(t)
	internet.AddDMZ(t)
	for _, h := range c.Hosts {
		h.Sh(t, "echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter")
	}
	usePublicAddresses(t, c, internet, dmzPool, func(netip.Addr, *rig.Host) {})
}

func TestPublicAddressesThroughFRR(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	internet := c.Internet(t)
	internet.BGP(t, `router bgp 65000
		no bgp ebgp-requires-policy
		neighbor hosts4 peer-group
		neighbor hosts4 remote-as external
		neighbor hosts6 peer-group
		neighbor hosts6 remote-as external
		bgp listen range 192.0.2.0/24 peer-group hosts4
		bgp listen range 2001:db8::/64 peer-group hosts6
		address-family ipv6 unicast
		neighbor hosts6 activate
`)
	manual, err := os.ReadFile("../docs/outside.md")
	rig.Check(t, err)
	for _, h := range c.Hosts {
		h.BGP(t, string(regexp.MustCompile("(?s)```text\n(ip prefix-list.*?)```").FindSubmatch(manual)[1]))
	}
	usePublicAddresses(t, c, internet, routedPool, func(public netip.Addr, h *rig.Host) {
		via := strings.Fields(h.Sh(t, "ip -o address show dev wan0 | awk '{sub(\"/.*\", \"\"); print $4}'"))
		rig.Eventually(t, fmt.Sprintf("BGP routes %s to %s", public, h.Name), func() bool {
			route, _ := internet.Output(rig.Context(t), "ip", "route", "get", public.String())
			for _, a := range via {
				if strings.Contains(route, "via "+a+" ") {
					return true
				}
			}
			return false
		})
	})
	if routes := internet.Sh(t, "ip route show proto bgp; ip -6 route show proto bgp"); strings.Count(routes, "\n") != 4 {
		t.Errorf("the internet has learnt these routes, want those of the four public addresses:\n%s", routes)
	}
}

// usePublicAddresses calls awaitRoute before it expects an address to be reached on a host.
func usePublicAddresses(t *testing.T, c *rig.Cluster, internet rig.Internet, pool string, awaitRoute func(netip.Addr, *rig.Host)) {
	c.Apply(t, publicTenants(pool))
	home, away := c.Hosts[0], c.Hosts[1]
	guest := func(h *rig.Host, port string) *rig.Guest { return viaGateway(t, h.Guest(t, port)) }
	server := guest(home, "acme/web/public")
	near, public, far := guest(home, "globex/web/near"), guest(home, "globex/web/public"), guest(away, "globex/web/far")
	c.Settle(t)

	var sockets [][2]rig.Socket
	for _, ip := range server.IPs() {
		sockets = append(sockets, [2]rig.Socket{server.UDP(t, ip, 22), server.UDP(t, ip, 443)})
	}
	var open []call
	reach := func() {
		t.Helper()
		for family, web := range internet.Web {
			https := at(acmePublic[family], 443)
			inbound := callThrough(t, internet.Node, server.Node, https)
			inbound.pour(t)
			open = append(open, inbound,
				callThrough(t, server.Node, internet.Node, at(web, 8080)).expectCaller(t, acmePublic[family]),
				callThrough(t, public.Node, server.Node, https).expectCaller(t, globexPublic[family]))
			callThrough(t, near.Node, server.Node, https)
			callThrough(t, far.Node, server.Node, https)

			closed, allowed, stranger := sockets[family][0], sockets[family][1], internet.UDP(t, web, 0)
			stranger.Send(t, at(https.Addr(), 22), []byte("to a closed port"))
			stranger.Send(t, https, []byte("to an open one"))
			allowed.Send(t, receiveFrom(t, allowed, []byte("to an open one")), []byte("answer"))
			if from := receiveFrom(t, stranger, []byte("answer")); from != https {
				t.Errorf("the answer came from %s, want %s", from, https)
			}
			allowed.Send(t, closed.Addr(), []byte("from itself"))
			receiveFrom(t, closed, []byte("from itself"))
		}
	}
	for family := range internet.Web {
		awaitRoute(acmePublic[family], home)
		awaitRoute(globexPublic[family], home)
	}
	reach()

	moveNamespace(t, server, home, away)
	awaitOwner(t, c, server.Path, away)
	for _, a := range acmePublic {
		awaitRoute(a, away)
	}
	for _, before := range open {
		before.talk(t)
	}
	reach()
	rig.Eventually(t, "the old host has let the addresses go", func() bool {
		stack := hostStack(t, home)
		return !strings.Contains(stack, acmePublic[0].String()) && !strings.Contains(stack, acmePublic[1].String())
	})
}

// moveNamespace migrates a guest with its sockets, by giving it a new NIC on the other host.
func moveNamespace(t *testing.T, g *rig.Guest, from, to *rig.Host) {
	t.Helper()
	device := g.Device + "-next"
	to.Sh(t, fmt.Sprintf("ip link add %s mtu %d type veth peer next address %s mtu %[2]d netns %[4]s", device, g.MTU, g.MAC, g.Namespace()))
	to.Attach(t, g.Path, device, "--incoming")
	g.Sh(t, fmt.Sprintf(`ip link set eth0 down; ip link set eth0 name last; ip address flush dev last
		ip link set next name eth0; echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad
		ip address add %s dev eth0; ip address add %s dev eth0; ip link set eth0 up`, g.Addresses[0], g.Addresses[1]))
	rig.Check(t, g.AwaitLinks(rig.Context(t)))
	viaGateway(t, g).AwaitReply(t, g.Addresses[0].Masked().Addr().Next())
	from.Sh(t, "ip link delete "+g.Device)
	g.Device = device
}
