package vmtest

import (
	"fmt"
	"testing"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// hostOf returns the host that the server has for a port, if any.
func hostOf(t *testing.T, c *rig.Cluster, port string) string {
	t.Helper()
	ports, err := lab.Query[[]struct{ Host string }](rig.Context(t), c.Server.Node, "get", "ports", port)
	rig.Check(t, err)
	return ports[0].Host
}

func TestAttachRefusesWhatIsWrong(t *testing.T) {
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	host := c.Hosts[0]
	a, b, spare := host.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b"), host.UnattachedTAP(t, c.Port(t, "acme/web/c"))

	for _, wrong := range []struct{ port, device, says string }{
		{"acme/web/c", "absent0", `no device "absent0"`},
		{"acme/web/c", host.Uplink, "carries weft's own traffic"},
		{"acme/web/c", slowDevice, "carries weft's own traffic"},
		{"acme/web/c", "mgmt0", "has this host's address"},
		{"acme/web/c", "lo", "neither a TAP nor a veth"},
		{"acme/web/c", a.Device, "run 'weft port detach acme/web/a' first"},
		{"acme/web/absent", spare.Device, "acme/web/absent"},
		{"acme/web", spare.Device, "acme/web"},
		{"acme/web/a", spare.Device, "add --move"},
		{"acme/web/b", spare.Device, "attached on host host2"},
	} {
		rig.Mentions(t, host.Fails(t, 1, "weft", "port", "attach", wrong.port, "--dev", wrong.device), wrong.says)
	}
	rig.Mentions(t, host.Fails(t, 1, "weft", "port", "detach", b.Path), "not attached on host host1")

	if at := hostOf(t, c, spare.Path); at != "" {
		t.Errorf("the refused port is bound to %s", at)
	}
	host.Attach(t, a.Path, a.Device) // again, which is no fault
	expectOnlyEachOther(t, a, b)
}

func TestDetachedPortIsCutOffAndFree(t *testing.T) {
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	host := c.Hosts[0]
	a, b := host.Guest(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	rig.Mentions(t, c.Node(t, "server").Fails(t, 1, "weft", "port", "delete", a.Path), "host1")

	host.Weft(t, "port", "detach", a.Path)
	if at := hostOf(t, c, a.Path); at != "" {
		t.Errorf("the detached port is bound to %s", at)
	}
	if up := host.Sh(t, "ip link show up dev "+a.Device); up != "" {
		t.Errorf("the guest faces the host's stack: %s", up)
	}
	c.Settle(t)
	b.Send(t, b.Datagram(t, a.MAC, a.IPv4, "anyone?"))
	c.Hosts[1].ExpectDrops(t, b.Path, "unknown-destination", 1)

	host.Attach(t, a.Path, a.Device)
	b.Resolve(t, a.Port)

	b.Close()
	rig.Eventually(t, "the port of the ended guest is free", func() bool { return hostOf(t, c, b.Path) == "" })
}

func TestMoveTakesAPortFromItsHost(t *testing.T) {
	c := rig.New(t, rig.Options{Hosts: 3})
	c.Apply(t, twins)
	from, to := c.Hosts[1], c.Hosts[2]
	a, old := c.Hosts[0].TAP(t, "acme/web/a"), from.TAP(t, "acme/web/b")
	expectOnlyEachOther(t, a, old)

	moved := to.UnattachedTAP(t, old.Port)
	to.Attach(t, moved.Path, moved.Device, "--move")
	c.Settle(t)
	if at := hostOf(t, c, moved.Path); at != to.Name {
		t.Errorf("the moved port is bound to %q", at)
	}
	old.Send(t, old.Datagram(t, a.MAC, a.IPv4, "from the old host"))
	from.ExpectDrops(t, old.Path, "not-bound", 1)
	rig.Mentions(t, from.Warning(t, "port-lost"), old.Path, "weft port detach")
	expectOnlyEachOther(t, a, moved)

	// Tidying the old host does not take the port from the new one.
	from.Weft(t, "port", "detach", old.Path)
	c.Settle(t)
	expectOnlyEachOther(t, a, moved)
}

func TestStoppedGuestFreesThePortOfATAPThatStays(t *testing.T) {
	c := rig.New(t, rig.Options{Hosts: 1})
	c.Apply(t, twins)
	host, port := c.Hosts[0], c.Port(t, "acme/web/a")
	hook := func(operation string) {
		host.Sh(t, fmt.Sprintf(`weft hook libvirt g %s begin - <<END
<domain type="qemu"><name>g</name><uuid>6f2d0b52-51c1-4f3e-9c55-0a3c5d1b7e11</uuid>
<metadata><weft:ports xmlns:weft="urn:weft:libvirt:1"><weft:port mac="%[2]s" name="%[3]s"/></weft:ports></metadata>
<devices><interface type="ethernet"><mac address="%[2]s"/><target dev="tap7" managed="no"/></interface></devices></domain>
END`, operation, port.MAC, port.Path))
	}
	host.Sh(t, "ip tuntap add tap7 mode tap")
	hook("start")
	running := hostOf(t, c, port.Path)
	hook("stopped")
	if stopped := hostOf(t, c, port.Path); running != host.Name || stopped != "" {
		t.Errorf("the port is on %q while its guest runs, and on %q after", running, stopped)
	}
}

// Only a kernel without TCX needs the queue that this device has given away.
func TestDatapathServesTheOthersOfADeviceThatItCannotTake(t *testing.T) {
	c := rig.New(t, rig.Options{Hosts: 1})
	c.Apply(t, bridgedTwins)
	host := c.Hosts[0]
	odd := host.UnattachedTAP(t, c.Port(t, "acme/web/c"))
	host.Sh(t, fmt.Sprintf("tc qdisc add dev %[1]s ingress; ip link set %[1]s address %[2]s master br-acme up", odd.Device, odd.MAC))
	if rig.OldKernel() {
		awaitWarning(t, host, "device", odd.Device, "tc qdisc del")
	}
	a := host.TAP(t, "acme/web/a")
	awaitReach(t, a, host.TAP(t, "acme/web/b"))
	host.Sh(t, "tc qdisc del dev "+odd.Device+" ingress")
	awaitReach(t, a, odd)
}
