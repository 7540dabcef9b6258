package vmtest

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"weft/encap"
	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// bridged builds a cluster with libvirt on its first two hosts. Its last has a
// guest in acme/web, whose bridge is br-web.
func bridged(t *testing.T) (c *rig.Cluster, one, two *rig.Libvirt, peer *rig.Guest) {
	c = rig.New(t, rig.Options{Hosts: 3})
	one, two = c.Hosts[0].Libvirt(t), c.Hosts[1].Libvirt(t)
	c.Weft(t, "network", "create", "acme/web", "--subnet", "10.0.1.0/24", "--bridge", "br-web")
	c.Weft(t, "port", "create", "acme/web/peer")
	c.Settle(t)
	return c, one, two, c.Hosts[2].Guest(t, "acme/web/peer")
}

func bridgeNIC(bridge, mac string) string {
	return fmt.Sprintf("<interface type='bridge'><source bridge='%s'/><mac address='%s'/><model type='virtio'/><rom enabled='no'/></interface>", bridge, mac)
}

type listedPort struct {
	Name, Host string
	MAC        encap.MAC
	IPs        []netip.Addr
}

// awaitPort waits until the server has the port with a MAC on a host, or with "" on none.
func awaitPort(t *testing.T, c *rig.Cluster, mac, host string) (found listedPort) {
	t.Helper()
	rig.Eventually(t, fmt.Sprintf("the port with MAC %s is on host %q", mac, host), func() bool {
		ports, err := lab.Query[[]listedPort](rig.Context(t), c.Server.Node, "get", "ports")
		rig.Check(t, err)
		for _, found = range ports {
			if found.MAC.String() == mac {
				return found.Host == host
			}
		}
		return false
	})
	return found
}

// addressed returns what a guest needs to know of a port in a /24.
func (p listedPort) addressed() rig.Port {
	return rig.Port{Path: p.Name, MAC: p.MAC, MTU: 1450, IPv4: p.IPs[0], Addresses: []netip.Prefix{netip.PrefixFrom(p.IPs[0], 24)}}
}

// The steps share the daemons, which take long to start.
func TestLibvirt(t *testing.T) {
	c, one, two, peer := bridged(t)
	t.Run("a guest's life", func(t *testing.T) { testGuestsLife(t, c, one, peer) })
	t.Run("a second start", func(t *testing.T) { testSecondStart(t, c, one, two) })
	t.Run("a libvirt network", func(t *testing.T) { testLibvirtNetwork(t, c, one) })
	t.Run("port xml and restarts", func(t *testing.T) { testPortXML(t, c, one) })
	t.Run("migration", func(t *testing.T) { testLibvirtMigration(t, c, one, two, peer, 4) })
	t.Run("no agent", func(t *testing.T) { testNoAgent(t, two) })
}

// Here weft is only asked what it has done.
func testGuestsLife(t *testing.T, c *rig.Cluster, l *rig.Libvirt, peer *rig.Guest) {
	const mac = "52:54:00:00:01:01"
	l.Virsh(t, "define", rig.DomainXML(t, "Web.1", bridgeNIC("br-web", mac), ""))
	l.Virsh(t, "start", "Web.1")
	if !forwards(t, l.Host, "acme/web/web-1") {
		t.Fatal("the start did not wait for a port named after the guest")
	}
	first := awaitPort(t, c, mac, l.Name).addressed()
	vm := l.Shell(t, "Web.1")
	vm.Configure(t, first)
	peer.Ping(t, first.IPv4)

	// The TAP's MAC tells nothing of the second, and misleads about the third.
	for i, mac := range []string{"52:54:00:00:02:01", "0a:bc:de:00:02:02", "06:54:00:00:02:03"} {
		network, bridge := fmt.Sprint("acme/extra", i), fmt.Sprint("br-extra", i)
		c.Weft(t, "network", "create", network, "--subnet", fmt.Sprintf("10.0.%d.0/24", 10+i), "--bridge", bridge)
		c.Weft(t, "port", "create", network+"/peer")
		c.Settle(t)
		peer := c.Hosts[2].Guest(t, network+"/peer")

		nic := rig.XMLFile(t, bridgeNIC(bridge, mac))
		l.Virsh(t, "attach-device", "Web.1", nic)
		port := awaitPort(t, c, mac, l.Name).addressed()
		if want := network + "/web-1"; port.Path != want {
			t.Errorf("the hot-plugged NIC got port %s, want %s", port.Path, want)
		}
		vm.Configure(t, port)
		peer.AwaitReply(t, port.IPv4)
		if i == 0 {
			l.Virsh(t, "detach-device", "Web.1", nic)
			awaitPort(t, c, mac, "")
		}
	}

	vm.Reboot(t)
	l.Shell(t, "Web.1").Configure(t, first)
	peer.Ping(t, first.IPv4)

	l.Virsh(t, "destroy", "Web.1")
	awaitPort(t, c, mac, "")
	l.Virsh(t, "start", "Web.1", "--paused")
	if again := awaitPort(t, c, mac, l.Name); again.Name != first.Path || !slices.Equal(again.IPs, []netip.Addr{first.IPv4}) {
		t.Errorf("after a stop the guest has %v, want %s at %s", again, first.Path, first.IPv4)
	}
	l.Virsh(t, "destroy", "Web.1")
}

func testSecondStart(t *testing.T, c *rig.Cluster, one, two *rig.Libvirt) {
	const mac = "52:54:00:00:01:02"
	domain := rig.DomainXML(t, "twice", bridgeNIC("br-web", mac), "")
	one.Virsh(t, "define", domain)
	one.Virsh(t, "start", "twice", "--paused")
	rig.Mentions(t, two.Refuses(t, "create", domain, "--paused"), "port acme/web/twice is attached on host host1")

	// This calls the hook as a live migration does, but moves only the definition.
	one.Virsh(t, "migrate", "--offline", "--persistent", "twice", two.URI(t))
	rig.Mentions(t, two.Refuses(t, "start", "twice", "--paused"), "port acme/web/twice is attached on host host1")
	if !forwards(t, one.Host, "acme/web/twice") {
		t.Fatal("the first guest has lost its port")
	}

	one.Virsh(t, "destroy", "twice")
	two.Virsh(t, "start", "twice", "--paused")
	awaitPort(t, c, mac, two.Name)
	two.Virsh(t, "destroy", "twice")
}

func testLibvirtNetwork(t *testing.T, c *rig.Cluster, l *rig.Libvirt) {
	const mac = "0a:00:00:00:01:03"
	l.Virsh(t, "net-create", rig.XMLFile(t, "<network><name>web</name><forward mode='bridge'/><bridge name='br-web'/></network>"))
	nic := "<interface type='network'><source network='web'/><mac address='" + mac + "'/><model type='virtio'/></interface>"
	l.Virsh(t, "create", "--paused", rig.DomainXML(t, "indirect", nic, ""))
	if !forwards(t, l.Host, "acme/web/indirect") {
		t.Fatal("the start did not wait for a port named after the guest")
	}
	// Only the hook can refuse a start.
	rig.Mentions(t, l.Refuses(t, "create", "--paused", rig.DomainXML(t, "clone", nic, "")), "port acme/web/indirect is in use on this host")
	l.Virsh(t, "destroy", "indirect")
	awaitPort(t, c, mac, "")
}

func testPortXML(t *testing.T, c *rig.Cluster, l *rig.Libvirt) {
	c.Weft(t, "network", "create", "acme/db", "--subnet", "10.0.2.0/24", "--mtu", "1400")
	for _, port := range []string{"acme/db/db1", "acme/db/peer", "acme/web/db1"} {
		c.Weft(t, "port", "create", port)
	}
	peer, port := c.Hosts[2].Guest(t, "acme/db/peer"), c.Port(t, "acme/db/db1")
	nic, metadata := c.Weft(t, "port", "xml", port.Path), c.Weft(t, "port", "xml", port.Path, "--metadata")
	rig.Mentions(t, l.Refuses(t, "create", rig.DomainXML(t, "typo", nic, strings.Replace(metadata, "db1", "db2", 1))), `port "acme/db/db2" does not exist`)

	l.Virsh(t, "create", rig.DomainXML(t, "db1", nic, metadata))
	vm := l.Shell(t, "db1")
	if mtu := vm.Sh(t, "cat /sys/class/net/eth0/mtu"); mtu != "1400\n" {
		t.Errorf("the guest was told the MTU %q, want 1400", mtu)
	}
	vm.Configure(t, port)
	peer.Ping(t, port.IPv4)
	l.Virsh(t, "attach-device", "db1", rig.XMLFile(t, c.Weft(t, "port", "xml", "acme/web/db1")))
	rig.Eventually(t, "the hot-plugged port forwards", func() bool { return forwards(t, l.Host, "acme/web/db1") })

	l.Agent.Freeze(t)
	l.Restart(t)                                                      // a hook that fails now would end the guest
	l.Virsh(t, "qemu-monitor-command", "db1", "--hmp", "info status") // waits for the hook
	l.Agent.Kill(t)
	peer.Ping(t, port.IPv4)
	l.Agent.Start(t)
	peer.Ping(t, port.IPv4)
	if !forwards(t, l.Host, port.Path) || !forwards(t, l.Host, "acme/web/db1") {
		t.Fatal("the agent has not found the guest again")
	}

	l.Weft(t, "port", "detach", port.Path)
	l.Restart(t)
	rig.Eventually(t, "libvirt's restart has brought the guest back", func() bool { return forwards(t, l.Host, port.Path) })
	peer.AwaitReply(t, port.IPv4)
	l.Virsh(t, "destroy", "db1")
}

func testNoAgent(t *testing.T, l *rig.Libvirt) {
	l.Agent.Stop(t)
	l.Sh(t, "ip link add br-other up type bridge")
	l.Virsh(t, "create", "--paused", rig.DomainXML(t, "other", bridgeNIC("br-other", "52:54:00:00:01:04"), ""))

	started := l.Begin(t, "create", "--paused", rig.DomainXML(t, "patient", bridgeNIC("br-web", "52:54:00:00:01:05"), ""))
	rig.Eventually(t, "the hook waits", func() bool { return rig.HookRuns(t, "patient") })
	l.Agent.Start(t)
	_, err := started()
	rig.Check(t, err)
	if ports := l.Status(t).Ports; len(ports) != 1 || ports[0].Name != "acme/web/patient" {
		t.Errorf("the host has the ports %+v, want only acme/web/patient", ports)
	}
	rig.Mentions(t, l.Sh(t, "ip -brief link show master br-other"), "fe:54:00:00:01:04")
}
