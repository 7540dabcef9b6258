package vmtest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"weft/encap"
	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// bridgedTwins gives each twin a bridge: br-acme and br-globex.
var bridgedTwins = regexp.MustCompile(`(?m)^  (\w+):\n    networks:\n      web:\n`).ReplaceAllString(twins, "$0        bridge: br-$1\n")

// onBridge adds a TAP to a bridge, as libvirt does.
func onBridge(t *testing.T, h *rig.Host, bridge string, port rig.Port) *rig.TAP {
	t.Helper()
	tap, mac := h.UnattachedTAP(t, port), port.MAC
	mac[0] = 0xfe
	h.Sh(t, fmt.Sprintf("ip link set %[1]s address %[2]s; ip link set %[1]s master %[3]s; ip link set %[1]s up", tap.Device, mac, bridge))
	return tap
}

func hasPort(t *testing.T, c *rig.Cluster, name string) bool {
	t.Helper()
	ports, err := lab.Query[[]struct{ Name string }](rig.Context(t), c.Server.Node, "get", "ports")
	rig.Check(t, err)
	return slices.Contains(ports, struct{ Name string }{name})
}

const automaticPort = "acme/web/auto-525400aabbcc"

var newcomer = rig.Port{MAC: encap.MAC{0x52, 0x54, 0, 0xaa, 0xbb, 0xcc}, MTU: 1450}

func TestGuestOnABridgeGetsAPortThatLasts(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	c.Apply(t, bridgedTwins)
	declared := onBridge(t, c.Hosts[0], "br-acme", c.Port(t, "acme/web/a"))
	twin := onBridge(t, c.Hosts[1], "br-globex", c.Port(t, "globex/web/a"))
	guest := onBridge(t, c.Hosts[1], "br-acme", newcomer)
	rig.Eventually(t, "the guest has a port", func() bool { return forwards(t, c.Hosts[1], automaticPort) })
	c.Weft(t, "get", "ports", automaticPort)
	guest.Port = c.Port(t, automaticPort)
	awaitReach(t, guest, declared)
	if leaked := twin.Drain(t, func(f rig.Frame) bool { return encap.MAC(f[6:]) == guest.MAC }); len(leaked) > 0 {
		t.Fatalf("the twin got %s", leaked[0])
	}

	// A second copy waits, and gets the same port and address when the first stops.
	second := onBridge(t, c.Hosts[0], "br-acme", guest.Port)
	awaitWarning(t, c.Hosts[0], "port-lost", automaticPort, "host2")
	expectReach(t, declared, guest)
	guest.Close()
	awaitReach(t, second, declared)

	// An agent that has lost its list finds its guests again.
	c.Hosts[0].Agent.Kill(t)
	rig.Check(t, os.Remove(filepath.Join(c.Hosts[0].DataDir(), "guests.json")))
	c.Hosts[0].Agent.Start(t)
	awaitReach(t, second, declared)

	c.Server.Stop(t)
	c.Server.Start(t, "--auto-port-ttl", "1s")
	c.WaitHealthy(t)
	second.Close()
	declared.Close()
	rig.Eventually(t, "the automatic port is collected", func() bool { return !hasPort(t, c, automaticPort) })
	if !hasPort(t, c, declared.Path) {
		t.Error("the declared port was collected too")
	}
}

func TestBridgeCarriesNothingItself(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 1})
	c.Apply(t, bridgedTwins)
	host := c.Hosts[0]
	host.Sh(t, "ip link set br-acme up")
	rig.Eventually(t, "the bridge is down again", func() bool { return host.Sh(t, "ip link show up dev br-acme") == "" })

	host.Sh(t, "nft flush ruleset")
	rig.Eventually(t, "the guard is back", func() bool { return host.Sh(t, "nft list tables") != "" })

	host.Agent.Freeze(t)
	a, b := onBridge(t, host, "br-acme", c.Port(t, "acme/web/a")), onBridge(t, host, "br-acme", c.Port(t, "acme/web/b"))
	socket := host.UDP(t, host.Address, rig.DiscardPort)
	early := a.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "too early")
	a.Send(t, early)
	for group := range byte(16) {
		a.Send(t, a.Datagram(t, encap.MAC{0x01, 0x80, 0xc2, 0, 0, group}, host.Address, "from a guest"))
	}
	socket.Send(t, socket.Addr(), []byte("from the host"))
	if got := string(socket.Receive(t)); got != "from the host" || len(b.Drain(t, rig.Is(early))) > 0 {
		t.Fatalf("the host got %q, or the neighbour a frame, before the agent saw the guests", got)
	}
	host.Agent.Thaw(t)
	awaitReach(t, a, b)
}

func TestDevicesThatGetNoPortAreExplained(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 1})
	host := c.Hosts[0]
	host.Sh(t, "ip link add br-globex type bridge")
	c.Apply(t, bridgedTwins)
	awaitWarning(t, host, "bridge", "globex/web", "did not make")

	unknown := onBridge(t, host, "br-acme", newcomer.WithMAC(encap.MAC{2, 1, 2, 3, 4, 5}))
	awaitWarning(t, host, "no-port", unknown.Device, "does not tell")
	unknown.Close()
	rig.Eventually(t, "the warning has gone", func() bool { return host.Warning(t, "no-port") == "" })

	c.Weft(t, "network", "set", "acme/web", "--auto-ports=false")
	guest := onBridge(t, host, "br-acme", newcomer)
	awaitWarning(t, host, "no-port", guest.Device, "weft port create")
	c.Weft(t, "port", "create", "acme/web/late", "--mac", newcomer.MAC.String())
	rig.Eventually(t, "the guest has its port", func() bool { return forwards(t, host, "acme/web/late") })

	double := onBridge(t, host, "br-acme", newcomer)
	awaitWarning(t, host, "no-port", double.Device, "in use on this host")

	host.Weft(t, "reset", "--force")
	if bridges := host.Sh(t, "ip -br link show type bridge"); host.Sh(t, "nft list tables") != "" || !strings.Contains(bridges, "br-globex") || strings.Contains(bridges, "br-acme") {
		t.Errorf("after a reset, the bridges are\n%s", bridges)
	}
}

func TestGuestsFollowTheirBridges(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 1})
	c.Apply(t, bridgedTwins)
	host := c.Hosts[0]
	a, b := onBridge(t, host, "br-acme", c.Port(t, "acme/web/a")), onBridge(t, host, "br-acme", c.Port(t, "acme/web/b"))
	twin := onBridge(t, host, "br-globex", c.Port(t, "globex/web/b"))
	awaitReach(t, a, b)
	link := func(device string) string { return host.Sh(t, "ip link show dev "+device) }

	// A name that goes to another tenant takes no guest with it.
	c.Apply(t, strings.NewReplacer("br-acme", "br-globex", "br-globex", "br-acme").Replace(bridgedTwins))
	rig.Mentions(t, link(a.Device), "master br-globex")
	expectReach(t, a, b)

	host.Sh(t, "ip link delete br-globex")
	rig.Eventually(t, "the guest is back on its bridge", func() bool { return strings.Contains(link(a.Device), "master br-globex") })
	expectReach(t, a, b)

	host.Sh(t, "ip link set "+a.Device+" master br-acme")
	awaitReach(t, a, twin)

	host.Sh(t, "ip link set "+a.Device+" nomaster")
	rig.Eventually(t, "the unplugged guest's port is free", func() bool { return hostOf(t, c, "globex/web/a") == "" })
	before := host.Drops(t, "", "not-bound")
	a.Send(t, a.Datagram(t, rig.Everyone.MAC, host.Address, "unplugged"))
	host.ExpectDrops(t, "", "not-bound", before+1)

	host.Sh(t, fmt.Sprintf("ip link add other up type bridge; ip link set %s master other; ip link set %s master other", a.Device, twin.Device))
	awaitReach(t, a, twin)
	rig.Eventually(t, "the port of the guest that left is free", func() bool { return hostOf(t, c, twin.Path) == "" })

	// A bridge that is no longer wanted gives up its name if need be, and goes with its last guest.
	c.Apply(t, twins)
	rig.Mentions(t, link(b.Device), "master br-globex")
	c.Weft(t, "network", "set", "globex/web", "--bridge", "br-globex")
	c.Settle(t)
	rig.Mentions(t, link("br-globex"), "weft network globex/web")
	rig.Mentions(t, link(b.Device), "master weft-b")
	c.Apply(t, twins)
	b.Close()
	rig.Eventually(t, "only the host's own bridge is left", func() bool { return strings.Count(host.Sh(t, "ip -br link show type bridge"), "\n") == 1 })
}
