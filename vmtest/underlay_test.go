package vmtest

import (
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

const (
	defaultRoute = "ip route replace default via 172.16.1.1"
	gatewayMAC   = "02:00:00:00:99:01"
)

// gatewayDevice names the device of leaf1 that is host1's gateway.
func gatewayDevice(c *rig.Cluster) string {
	if c.Options.Uplink == lab.UplinkVLAN {
		return "host1.100"
	}
	return "host1"
}

// repairs lets damage change the network of host1, after which two guests must
// come to talk as before, and the agent must see nothing wrong.
func repairs(t *testing.T, c *rig.Cluster, damage func(host *rig.Host, a, b *rig.Guest)) {
	c.Apply(t, twins)
	host := c.Hosts[0]
	a, b := host.Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")
	a.Ping(t, b.IPv4)
	awaitNextHop(t, host, a, b)

	damage(host, a, b)

	rig.Eventually(t, "the agent has no warning", func() bool { return len(host.Status(t).Warnings) == 0 })
	a.AwaitReply(t, b.IPv4)
	awaitNextHop(t, host, a, b)
	talk(t, a, b)
}

// awaitNextHop waits until eBPF sends for a guest of the host. Until the agent
// knows the next hop, the kernel's device does.
func awaitNextHop(t *testing.T, host *rig.Host, from, to *rig.Guest) {
	t.Helper()
	rig.Eventually(t, "eBPF sends", func() bool {
		byKernel := host.Capture(t, tunnelDevice, lab.Out)
		from.AwaitReply(t, to.IPv4)
		return len(byKernel.Frames(t, rig.Has(layers.LayerTypeICMPv4))) == 0
	})
}

func awaitWarning(t *testing.T, h *rig.Host, code string, phrases ...string) {
	t.Helper()
	var warning string
	rig.Eventually(t, h.Name+" has the warning "+code, func() bool {
		warning = h.Warning(t, code)
		return warning != ""
	})
	rig.Mentions(t, warning, phrases...)
}

func TestDatapathFollowsAFlappingUplink(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		repairs(t, c, func(host *rig.Host, a, b *rig.Guest) {
			host.Sh(t, "ip link set down dev "+host.Uplink)
			awaitWarning(t, host, "uplink", host.Uplink, "is down")
			host.Sh(t, "ip link set up dev "+host.Uplink+"; "+defaultRoute)
			a.AwaitReply(t, b.IPv4)

			for range 3 {
				rig.Check(t, c.Lab.Cut("host1", "leaf1"))
				rig.Check(t, c.Lab.Mend("host1", "leaf1"))
			}
			rig.Check(t, host.AwaitLinks(rig.Context(t)))
			rig.Check(t, c.Node(t, "leaf1").AwaitLinks(rig.Context(t)))
		})
	})
}

func TestDatapathFollowsChangedMACs(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Spoil()
		repairs(t, c, func(host *rig.Host, a, b *rig.Guest) {
			// The gateway makes itself known, by asking for the host.
			leaf := c.Node(t, "leaf1")
			leaf.Sh(t, "ip link set address "+gatewayMAC+" dev "+gatewayDevice(c))
			leaf.AwaitReply(t, host.Address)
			a.AwaitReply(t, b.IPv4)

			host.Sh(t, "ip link set address 02:00:00:00:99:02 dev "+host.Uplink)
		})
	})
}

func TestAgentNoticesASilentlyReplacedGateway(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Wire: true})
	repairs(t, c, func(*rig.Host, *rig.Guest, *rig.Guest) {
		c.Node(t, "leaf1").Sh(t, "ip link set host1 address "+gatewayMAC)
	})
}

func TestDatapathOutlivesFlushedRoutesAndRules(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		repairs(t, c, func(host *rig.Host, a, b *rig.Guest) {
			c.Spoil()
			c.Settle(t)
			flow := a.Flow(t, b, b.IPv4)
			host.Sh(t, "ip route flush dev "+host.Uplink+"; ip rule flush; nft flush ruleset")
			awaitWarning(t, host, "no-next-hop", "host2", "ip route get")
			flow.Finish(t)
			talk(t, a, b)

			host.Sh(t, `ip neighbour flush all
				ip rule add priority 32766 table main
				ip route add 172.16.1.0/24 dev `+host.Uplink+"; "+defaultRoute)
		})
	})
}

func TestDatapathIsPutBackWhenOthersRemoveIt(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		repairs(t, c, func(host *rig.Host, a, _ *rig.Guest) {
			// Only kernels without TCX have the queueing disciplines.
			host.Sh(t, `for device in `+host.Uplink+" "+a.Device+`; do tc qdisc delete dev $device clsact || true; done
				ip link delete `+slowDevice+"; ip link delete "+tunnelDevice)
			rig.Eventually(t, "the agent has made its devices again", func() bool {
				up := host.Sh(t, "ip -brief link show up")
				return strings.Contains(up, slowDevice) && strings.Contains(up, tunnelDevice)
			})
		})
	})
}

func TestHostIsRenumbered(t *testing.T) {
	c := rig.New(t, rig.Options{Flat: true, Wire: true})
	repairs(t, c, func(host *rig.Host, _, _ *rig.Guest) {
		host.Sh(t, "ip address flush dev eth0")
		awaitWarning(t, host, "uplink", "no IPv4 address")
		host.Sh(t, "ip address add 172.16.0.99/24 dev eth0")
	})
	rig.Mentions(t, c.Weft(t, "get", "hosts"), "172.16.0.99")
}
