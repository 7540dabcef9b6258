package rig

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"weft/encap"
	"weft/internal/lab"
)

// An Internet is one more namespace of a lab, and every host's default router.
//
//	wan0 of host N   192.0.2.N/24 and 2001:db8::N/64, behind .254 and ::fe
//	dmz0 of a host   no address; see [Internet.AddDMZ]
type Internet struct {
	Node
	Web []netip.Addr // its addresses beyond the hosts' segment, IPv4 first
}

// Internet adds one to the cluster.
func (c *Cluster) Internet(t testing.TB) Internet {
	t.Helper()
	c.Spoil()
	n, err := c.Lab.AddVMWith("internet", c.Server.Node, lab.Port{MAC: encap.MAC{2, 5: 0xfe}}, func(n *lab.Node) error {
		_, err := n.Output(Context(t), "ip", "link", "add", lab.NIC, "type", "bridge", "mcast_snooping", "0")
		return err
	})
	Check(t, err)
	i := Internet{Node{n, c}, []netip.Addr{netip.MustParseAddr("198.51.100.80"), netip.MustParseAddr("2001:db8:1::80")}}
	i.Sh(t, fmt.Sprintf(`ip address add 192.0.2.254/24 dev eth0; ip address add 2001:db8::fe/64 dev eth0
		ip address add %s dev lo; ip address add %s dev lo
		cd /proc/sys/net
		echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding
		echo 0 | tee ipv6/conf/default/accept_dad ipv4/icmp_ratelimit ipv6/icmp/ratelimit
		[ ! -d bridge ] || echo 0 | tee bridge/bridge-nf-call-ip*tables`, i.Web[0], i.Web[1]))
	i.cable(t, lab.NIC, "wan0")
	for _, h := range c.Hosts {
		wan := i.AddressesOf(h)
		h.Sh(t, fmt.Sprintf(`ip address add %s/24 dev wan0; ip address add %s/64 dev wan0
			ip route show default | while read -r _ way; do ip route add 172.16.0.0/12 $way; done
			ip route replace default via 192.0.2.254; ip route add default via 2001:db8::fe`, wan[0], wan[1]))
	}
	return i
}

// AddressesOf returns the addresses under which the internet knows a host, IPv4 first.
func (i Internet) AddressesOf(h *Host) []netip.Addr {
	n := h.Name[len("host"):]
	return []netip.Addr{netip.MustParseAddr("192.0.2." + n), netip.MustParseAddr("2001:db8::" + n)}
}

// AddDMZ joins all hosts to a second segment, where the internet is 203.0.113.1/24 and 2001:db8:2::1/64.
func (i Internet) AddDMZ(t testing.TB) {
	t.Helper()
	i.Sh(t, `ip link add dmz address 02:00:00:00:02:01 up type bridge mcast_snooping 0
		ip address add 203.0.113.1/24 dev dmz; ip address add 2001:db8:2::1/64 dev dmz`)
	i.cable(t, "dmz", "dmz0")
}

// cable gives each host a device that leads to a bridge.
func (i Internet) cable(t testing.TB, bridge, device string) {
	t.Helper()
	c := i.cluster
	for _, h := range c.Hosts {
		port := h.Name + device
		i.Sh(t, fmt.Sprintf("ip link add %s up master %s type veth peer %s netns %s", port, bridge, device, h.Namespace()))
		h.Sh(t, fmt.Sprintf("echo 0 >/proc/sys/net/ipv6/conf/%s/accept_dad; ip link set %[1]s up", device))
		if c.Options.Wire {
			i.SetOffloads(t, port, "tx off")
			h.SetOffloads(t, device, "tx off gro on")
		}
		Check(t, h.AwaitLinks(Context(t)))
	}
	Check(t, i.AwaitLinks(Context(t)))
}

// Namespace returns the path of the node's network namespace.
func (n Node) Namespace() string { return n.cluster.Lab.Path("netns", n.Name) }

// BGP runs FRR on the node until the lab ends. Its files are the node's alone.
func (n Node) BGP(t testing.TB, config string) {
	t.Helper()
	dir := Scratch(t)
	Check(t, os.WriteFile(filepath.Join(dir, "frr.conf"), []byte(config), 0o644))
	n.Sh(t, fmt.Sprintf(`cd %s; mount -t tmpfs run /run; mount -t tmpfs tmp /var/tmp; mkdir /run/frr; cp frr.conf /run
		for daemon in zebra bgpd; do
			/usr/lib/frr/$daemon --daemon --user root --group frrvty --vty_port 0 --config_file /dev/null
		done
		vtysh -f /run/frr.conf`, quote(dir)))
}
