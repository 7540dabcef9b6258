package vmtest

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"weft/encap"
	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

const physicalTenant = `
tenants:
  acme:
    networks:
      lan:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        physical: {interface: vlan30, hosts: [host1, host2]}
        ports:
          a: {ips: [10.0.1.10, "fd00:1::10"]}
          b: {ips: [10.0.1.11, "fd00:1::11"]}
      db:
        subnets: [10.0.2.0/24, "fd00:2::/64"]
        ports:
          a: {}
    routers:
      main: {networks: [lan, db]}
`

var applianceIPs = []netip.Addr{netip.MustParseAddr("10.0.1.200"), netip.MustParseAddr("fd00:1::200")}

// addSegment adds a machine that is also the segment's switch, one without spanning tree.
func addSegment(t *testing.T, c *rig.Cluster) *rig.Guest {
	machine := c.Hosts[0].UnattachedGuest(t, rig.Port{MAC: [6]byte{2, 0, 0, 0, 0, 1}, MTU: 1500})
	machine.Sh(t, `
		ip link add br0 up address 02:00:00:00:00:c8 type bridge mcast_snooping 0
		ip address add 10.0.1.200/24 dev br0
		ip address add fd00:1::200/64 dev br0 nodad
		ip route add default via 10.0.1.1
		ip route add default via fd00:1::1`)
	for _, h := range c.Hosts[:2] {
		machine.Sh(t, fmt.Sprintf("ip link add %s up master br0 type veth peer name vlan30 netns %s", h.Name, c.Lab.Path("netns", h.Name)))
	}
	return machine
}

// powerOff takes a host away without a word: its links keep their carrier.
func powerOff(t *testing.T, c *rig.Cluster, h *rig.Host) {
	h.Agent.Kill(t)
	h.Sh(t, "nft add table netdev off; nft add chain netdev off out '{ type filter hook egress device vlan30 priority 0; policy drop; }'")
	rig.Check(t, c.Lab.CutSilently(h.Name, leafOf(h)))
}

func powerOn(t *testing.T, c *rig.Cluster, h *rig.Host) {
	h.Sh(t, "nft delete table netdev off")
	rig.Check(t, c.Lab.Mend(h.Name, leafOf(h)))
	h.Agent.Start(t)
}

func leafOf(h *rig.Host) string { return "leaf" + h.Name[len("host"):] }

func TestGuestsShareASubnetWithARealSegment(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 3, Wire: true})
	c.Apply(t, physicalTenant)
	first, second, third := c.Hosts[0], c.Hosts[1], c.Hosts[2]
	rig.Mentions(t, first.Warning(t, "physical"), "acme/lan", `no device "vlan30"`)
	machine := addSegment(t, c)
	second.Sh(t, "ip link add other link vlan30 type macvlan")
	rig.Eventually(t, "a device that carries another's frames is refused", func() bool {
		return strings.Contains(second.Warning(t, "physical"), "also carries the frames of other")
	})
	second.Sh(t, "ip link delete other")
	guest, routed := third.Guest(t, "acme/lan/a"), third.Guest(t, "acme/db/a")
	routed.Sh(t, "ip route replace default via 10.0.2.1; ip route replace default via fd00:2::1")
	talk := func() {
		t.Helper()
		for _, ip := range applianceIPs {
			for _, g := range []*rig.Guest{guest, routed} {
				g.AwaitReply(t, ip)
				g.Transfer(t, machine.Node, ip, 1<<20)
				machine.Transfer(t, g.Node, g.IPLike(ip), 1<<20)
			}
		}
	}
	talk()

	t.Log("the joining host dies, while the server is down")
	c.Server.Kill(t)
	powerOff(t, c, first)
	machine.AwaitReply(t, guest.IPv4)
	talk()
	powerOn(t, c, first)
	c.Server.Start(t)
	c.WaitHealthy(t)
	talk()

	t.Log("a machine becomes a guest")
	port := c.Port(t, "acme/lan/b")
	machine.Sh(t, fmt.Sprintf("ip link add old0 up address %s type veth peer name old0-end; ip link set old0-end up master br0", port.MAC))
	old := first.UnattachedGuest(t, rig.Port{MAC: [6]byte{2, 0, 0, 0, 0, 2}, MTU: 1500})
	machine.Sh(t, "ip link set old0 netns "+c.Lab.Path("netns", old.Name))
	old.Sh(t, "ip link set old0 up; ip address add 10.0.1.11/24 dev old0")
	guest.AwaitReply(t, port.IPv4)
	old.Sh(t, "ip link delete old0")
	first.Guest(t, port.Path)
	guest.AwaitReply(t, port.IPv4)
	machine.AwaitReply(t, port.IPv4)

	t.Log("a host is cut off from the fabric, but not from the segment")
	for _, cut := range []*rig.Host{first, second} { // the one that stands by, and then the joiner
		rig.Check(t, c.Lab.CutSilently(cut.Name, leafOf(cut)))
		beacons := machine.Capture(t, "br0", lab.In)
		rig.Eventually(t, "the other host has long been the only joiner", func() bool {
			return len(beacons.Frames(t, isBeacon)) > 15 && !strings.Contains(joinerOf(t, machine, model.GatewayMAC), cut.Name)
		})
		talk()
		rig.Check(t, c.Lab.Mend(cut.Name, leafOf(cut)))
		guest.AwaitReply(t, port.IPv4)
	}
}

func isBeacon(f rig.Frame) bool { return bytes.HasPrefix(f[12:], []byte{0x88, 0xb5}) }

// joinerOf returns the segment's entry for a MAC, which names a host.
func joinerOf(t *testing.T, machine *rig.Guest, mac encap.MAC) string {
	return machine.Sh(t, "bridge fdb get "+mac.String()+" br br0")
}
