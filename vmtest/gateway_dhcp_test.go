package vmtest

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"weft/vmtest/internal/rig"
)

// dhclientScript stands in for Debian's, which would change the machine's resolver and host name.
const dhclientScript = `#!/bin/sh -e
case $reason in
BOUND | REBOOT)
	ip link set $interface mtu ${new_interface_mtu:-1400}
	ip address replace $new_ip_address/$new_subnet_mask dev $interface
	ip route replace default via $new_routers
	;;
BOUND6 | REBIND6) ip address replace $new_ip6_address/128 dev $interface ;;
*) exit ;;
esac
env | grep ^new_
echo "configured by $reason"
`

const dhclientConf = `
option rfc3442-classless-static-routes code 121 = array of unsigned integer 8;
also request interface-mtu, domain-search, rfc3442-classless-static-routes, dhcp6.fqdn;
initial-interval 1;
`

// A dhclient is ISC's, for one family.
type dhclient struct {
	*rig.Guest
	args []string
}

func newDhclient(t *testing.T, g *rig.Guest, family string) dhclient {
	return dhclient{g, []string{
		family, "-d", "--no-pid", "-sf", writeTemp(t, "script", dhclientScript), "-cf", writeTemp(t, "conf", dhclientConf),
		"-lf", writeTemp(t, "leases", ""), "eth0",
	}}
}

// lease runs the client until it has configured its guest, and returns what it printed.
func (d dhclient) lease(t *testing.T) string {
	t.Helper()
	output, stop := keepRunning(t, d.Node, "dhclient", d.args...)
	defer stop()
	rig.Eventually(t, "dhclient has saved its lease", func() bool { return strings.Contains(strings.ToLower(output()), "renewal ") })
	return output()
}

func awaitAdvertisement(t *testing.T, g *rig.Guest) {
	t.Helper()
	awaitMention(t, func() string { return g.Sh(t, "ip -6 route") }, "default via fe80::77:65ff:fe66:7401")
}

func dhclientGetsItsLeases(t *testing.T, c *rig.Cluster) {
	applyTwoTier(t, c, "isc")
	a, x := blankGuest(t, c, c.Hosts[0], "isc/web/a"), settledGuest(t, c.Hosts[1], "isc/db/x")
	v4, v6 := newDhclient(t, a, "-4"), newDhclient(t, a, "-6")

	rig.Mentions(t, v4.lease(t), "configured by BOUND", "new_ip_address=10.0.1.10", "new_routers=10.0.1.1", "new_interface_mtu=1450",
		"new_domain_name_servers=10.0.1.1", "new_host_name=a", "new_domain_name=web.isc.internal", "new_domain_search=web.isc.internal. isc.internal.",
		"new_rfc3442_classless_static_routes=24 10 0 2 10 0 1 1 0 10 0 1 1")
	rig.Mentions(t, v6.lease(t), "new_ip6_address=fd00:1::10", "new_dhcp6_name_servers=fd00:1::1",
		"new_dhcp6_domain_search=web.isc.internal. isc.internal.", "a.web.isc.internal")
	awaitAdvertisement(t, a)
	rig.Mentions(t, a.Sh(t, "ip -6 route"), "fd00:1::/64 dev eth0", "mtu 1450")
	if addresses := a.Sh(t, "ip -o -6 address show scope global"); strings.Count(addresses, "\n") != 1 {
		t.Errorf("the guest has made up an address:\n%s", addresses)
	}
	for _, ip := range x.IPs() {
		a.Transfer(t, x.Node, ip, 100_000)
	}

	// A client that remembers an address which its port no longer has is given the new one.
	applyTwoTier(t, c, "isc", `10.0.1.10, "fd00:1::10"`, `10.0.1.20, "fd00:1::20"`)
	a.Sh(t, "ip address flush dev eth0 scope global")
	rig.Mentions(t, v4.lease(t), "DHCPNAK", "new_ip_address=10.0.1.20")
	rig.Mentions(t, v6.lease(t), "new_ip6_address=fd00:1::20")
}

func leasesComeThroughTheRelay(t *testing.T, c *rig.Cluster) {
	applyTwoTier(t, c, "relay", "# web", `dhcp-relay: [10.0.2.12, "fd00:2::12"]`,
		"a: {", "a: {security-groups: closed, ", "# tenant", "security-groups: {closed: {}}")
	a, server := blankGuest(t, c, c.Hosts[0], "relay/web/a"), settledGuest(t, c.Hosts[1], "relay/db/z")
	c.Settle(t)
	output, _ := keepRunning(t, server.Node, "dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-resolv", "--no-hosts", "--no-ping",
		"--dhcp-leasefile="+filepath.Join(t.TempDir(), "leases"),
		"--dhcp-range=10.0.1.0,static,255.255.255.0", "--dhcp-range=fd00:1::,static,64",
		fmt.Sprintf("--dhcp-host=%s,10.0.1.10,[fd00:1::10]", a.MAC),
		"--dhcp-option=option:domain-name,own.example", "--dhcp-option=option6:domain-search,own.example")
	awaitMention(t, output, "DHCPv6")

	rig.Mentions(t, newDhclient(t, a, "-4").lease(t), "new_ip_address=10.0.1.10", "new_dhcp_server_identifier=10.0.2.12", "new_domain_name=own.example")
	rig.Mentions(t, newDhclient(t, a, "-6").lease(t), "new_ip6_address=fd00:1::10", "new_dhcp6_domain_search=own.example")
	awaitAdvertisement(t, a)
	for _, ip := range server.IPs() {
		a.Ping(t, ip)
	}
}

func aStockClientBootsIntoItsNetwork(t *testing.T, c *rig.Cluster) {
	applyTwoTier(t, c, "boot")
	vm, x := c.Hosts[0].VM(t, "boot/web/a"), settledGuest(t, c.Hosts[1], "boot/db/x")
	out := vm.Sh(t, `
ip -4 address flush dev eth0
ip link set eth0 mtu 1280
mkdir -p /etc
cat >/etc/udhcpc.script <<'END'
#!/bin/sh -e
[ $1 = bound ] || exit 0
ip link set $interface mtu $mtu
ip address add $ip/$mask dev $interface
ip route add default via $router
hostname $hostname
printf 'search %s\nnameserver %s\n' "$search" $dns >/etc/resolv.conf
END
chmod +x /etc/udhcpc.script
udhcpc -n -q -t 10 -O mtu -O search -s /etc/udhcpc.script
echo "I am $(hostname)."
ip address show eth0
ping -4 -c 1 x.db
until ip -6 route | grep -q default; do sleep 0.1; done
ping -6 -c 1 x.db`)
	rig.Mentions(t, out, "I am a.", "mtu 1450", "inet 10.0.1.10/24", "bytes from 10.0.2.10", "bytes from fd00:2::10")
	x.Ping(t, netip.MustParseAddr("10.0.1.10"))
}
