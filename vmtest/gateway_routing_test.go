package vmtest

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"weft/vmtest/internal/rig"
)

// expectHops runs traceroute, which must print these hops and marks, and no others.
func expectHops(t *testing.T, from *rig.Guest, to string, want ...string) {
	t.Helper()
	out := from.Sh(t, fmt.Sprintf("traceroute -n -q 1 -N 1 -m 4 -w %.0f %s", rig.Patience().Seconds(), to))
	var got []string
	for _, line := range strings.Split(strings.TrimSpace(out), "\n")[1:] {
		words := strings.Fields(line) // as in: 2 10.0.1.1 0.2 ms !H
		got = append(got, strings.Join(slices.Concat(words[1:2], words[min(len(words), 4):]), " "))
	}
	if !slices.Equal(got, want) {
		t.Errorf("want the hops %q:\n%s", want, out)
	}
}

func TestDatapathRoutesLikeARouter(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		applyTwoTier(t, c, "acme")
		a := settledGuest(t, c.Hosts[0], "acme/web/a")
		near, far := settledGuest(t, c.Hosts[0], "acme/db/x"), settledGuest(t, c.Hosts[1], "acme/db/y")
		for _, peer := range []*rig.Guest{near, far} {
			for _, ip := range peer.IPs() {
				a.Transfer(t, peer.Node, ip, 500_000)
				peer.Transfer(t, a.Node, a.IPLike(ip), 500_000)
			}
		}
		for _, gateway := range []string{"10.0.1.1", "10.0.2.1", "fd00:1::1", "fd00:2::1"} {
			a.Ping(t, netip.MustParseAddr(gateway))
			a.Sh(t, fmt.Sprintf("ping -nq -c 1 -W %.0f -s 4000 %s", rig.Patience().Seconds(), gateway))
		}

		expectHops(t, a, "10.0.2.11", "10.0.1.1", "10.0.2.11")
		expectHops(t, a, "fd00:2::11", "fd00:1::1", "fd00:2::11")
		expectHops(t, a, "10.0.2.1", "10.0.2.1")
		for _, nobody := range []struct{ to, error string }{
			{"10.0.2.77", "From 10.0.1.1 icmp_seq=1 Destination Host Unreachable"},
			{"10.0.2.12", "From 10.0.1.1 icmp_seq=1 Destination Host Unreachable"}, // its port runs nowhere
			{"192.0.2.1", "From 10.0.1.1 icmp_seq=1 Destination Net Unreachable"},
			{"fd00:2::77", "From fd00:1::1 icmp_seq=1 Destination unreachable: Address unreachable"},
			{"2001:db8::1", "From fd00:1::1 icmp_seq=1 Destination unreachable: No route"},
		} {
			rig.Mentions(t, a.Fails(t, 1, "ping", "-n", "-c", "1", "-W", fmt.Sprint(rig.Patience().Seconds()), nobody.to), nobody.error)
		}

		// The router asks for a shared address that nobody has announced.
		far.Sh(t, "ip address add 10.0.2.100/24 dev eth0; ip address add fd00:2::100/64 dev eth0 preferred_lft 0")
		a.Ping(t, netip.MustParseAddr("10.0.2.100"))
		a.AwaitReply(t, netip.MustParseAddr("fd00:2::100"))

		// What fits the sender's network, but not the receiver's, is fragmented or else refused.
		a.Sh(t, fmt.Sprintf("ping -nq -c 1 -W %.0f -M dont -s 1422 %s", rig.Patience().Seconds(), far.IPv4))
		for _, ip := range far.IPs() {
			out, in, full := a.UDP(t, a.IPLike(ip), 0), far.UDP(t, ip, 0), noise(a.MTU-ipHeaderLen(ip)-8)
			out.Send(t, in.Addr(), noise(len(full)))
			awaitMention(t, func() string { return a.Sh(t, "ip route get "+ip.String()) }, "mtu 1400")
			out.Send(t, in.Addr(), full)
			if !bytes.Equal(in.Receive(t), full) {
				t.Errorf("the second datagram to %s did not arrive intact", ip)
			}
		}
	})
}

func aStaticRouteLeadsToAnAppliance(t *testing.T, c *rig.Cluster) {
	applyTwoTier(t, c, "vpn", "# z", "source-check: off",
		"# main", `routes: [{to: 192.0.2.0/24, via: 10.0.2.12}, {to: "2001:db8::/32", via: "fd00:2::12"}]`)
	a, appliance := settledGuest(t, c.Hosts[0], "vpn/web/a"), settledGuest(t, c.Hosts[1], "vpn/db/z")
	behind := c.Hosts[1].UnattachedGuest(t, rig.Port{MAC: a.MAC, MTU: 1400, Addresses: []netip.Prefix{
		netip.MustParsePrefix("192.0.2.7/24"), netip.MustParsePrefix("2001:db8::7/64"),
	}})
	c.Hosts[1].Sh(t, fmt.Sprintf("ip link set %s netns %s", behind.Device, c.Lab.Path("netns", appliance.Name)))
	appliance.Sh(t, fmt.Sprintf(`cd /proc/sys/net
echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding
echo 0 >ipv6/conf/%[1]s/accept_dad
ip link set %[1]s up
ip address add 192.0.2.1/24 dev %[1]s
ip address add 2001:db8::1/64 dev %[1]s`, behind.Device))
	behind.Sh(t, "ip route add default via 192.0.2.1; ip route add default via 2001:db8::1")
	rig.Check(t, behind.AwaitLinks(rig.Context(t)))

	for _, ip := range behind.Node.IPs {
		a.Transfer(t, behind.Node, ip, 500_000)
		behind.Transfer(t, a.Node, a.IPLike(ip), 500_000)
	}
	expectHops(t, a, "192.0.2.7", "10.0.1.1", "10.0.2.12", "192.0.2.7")
	expectHops(t, a, "2001:db8::7", "fd00:1::1", "fd00:2::12", "2001:db8::7")
}

const keepalivedConf = `
global_defs {
	router_id guest
	vrrp_version 3
}
vrrp_instance v4 {
	interface eth0
	virtual_router_id 1
	priority %[1]d
	advert_int 0.3
	virtual_ipaddress {
		10.0.2.100/24
	}
}
vrrp_instance v6 {
	interface eth0
	virtual_router_id 2
	priority %[1]d
	advert_int 0.3
	virtual_ipaddress {
		fd00:2::100/64
	}
}
`

func aSharedAddressFollowsKeepalived(t *testing.T, c *rig.Cluster) {
	applyTwoTier(t, c, "vrrp")
	x, y := settledGuest(t, c.Hosts[0], "vrrp/db/x"), settledGuest(t, c.Hosts[1], "vrrp/db/y")
	neighbour, routed := settledGuest(t, c.Hosts[0], "vrrp/db/z"), settledGuest(t, c.Hosts[2], "vrrp/web/a")
	c.Settle(t)
	keepalived := func(g *rig.Guest, priority int) (stop func()) {
		dir, conf := t.TempDir(), writeTemp(t, "keepalived.conf", fmt.Sprintf(keepalivedConf, priority))
		rig.Check(t, os.Chmod(conf, 0o600)) // it refuses one that is executable
		_, stop = keepRunning(t, g.Node, "keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp", "--use-file", conf,
			"--pid", filepath.Join(dir, "main"), "--vrrp_pid", filepath.Join(dir, "vrrp"))
		return stop
	}
	held := func(g *rig.Guest) int {
		return strings.Count(g.Sh(t, "ip -o address show to 10.0.2.100; ip -o address show to fd00:2::100"), "\n")
	}
	expectAt := func(master, backup *rig.Guest) {
		t.Helper()
		rig.Eventually(t, master.Path+" alone has the addresses", func() bool { return held(master) == 2 && held(backup) == 0 })
		for _, shared := range []netip.Addr{netip.MustParseAddr("10.0.2.100"), netip.MustParseAddr("fd00:2::100")} {
			for _, client := range []*rig.Guest{neighbour, routed} {
				client.AwaitReply(t, shared)
				client.Transfer(t, master.Node, shared, 100_000)
			}
		}
	}

	stop := keepalived(x, 200)
	keepalived(y, 100)
	expectAt(x, y)
	stop()
	expectAt(y, x)
	keepalived(x, 200)
	expectAt(x, y)
}
