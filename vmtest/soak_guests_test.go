//go:build soak

package vmtest

import (
	"fmt"
	"strings"
	"testing"

	"weft/vmtest/internal/rig"
)

func TestSoakLibvirtMigration(t *testing.T) {
	c, one, two, peer := bridged(t)
	testLibvirtMigration(t, c, one, two, peer, 20)
}

func TestSoakXen(t *testing.T) {
	c := rig.New(t, rig.Options{Wire: true})
	c.Weft(t, "network", "create", "acme/web", "--subnet", "10.0.1.0/24", "--bridge", "br-web")
	c.Weft(t, "port", "create", "acme/web/peer", "--ip", "10.0.1.100")
	c.Weft(t, "port", "create", "acme/web/declared", "--ip", "10.0.1.101", "--mac", "00:16:3e:00:01:02")
	peer := c.Hosts[0].Guest(t, "acme/web/peer")
	xen := c.Hosts[1].Xen(t)

	const mac = "00:16:3e:00:01:01"
	if out, ok := xen.Create(t, "pv1", "script=vif-weft,bridge=br-web,mac="+mac, "10.0.1.2/24"); !ok {
		t.Fatal(out)
	}
	port := awaitPort(t, c, mac, "host2")
	if got := fmt.Sprint(port.Name, port.IPs); got != "acme/web/pv1[10.0.1.2]" {
		t.Fatalf("the guest has the port %s", got)
	}
	rig.Mentions(t, xen.Sh(t, "xenstore-read /local/domain/1/device/vif/0/mtu"), "1450")
	xen.Sh(t, "until [ $(xenstore-read backend/vif/1/0/state) = 4 ]; do sleep 1; done") // connected
	peer.AwaitReply(t, port.IPs[0])
	rig.Mentions(t, peer.Sh(t, "ping -c 1 -W 30 -M do -s 1422 10.0.1.2"), " 0% packet loss")

	xen.Sh(t, "xl network-attach pv1 script=vif-weft bridge=acme/web/declared mac=00:16:3e:00:01:02 vifname=second mtu=1400")
	awaitPort(t, c, "00:16:3e:00:01:02", "host2")
	rig.Mentions(t, xen.Sh(t, "weft status"), "second")
	rig.Mentions(t, xen.Sh(t, "xenstore-read /local/domain/1/device/vif/1/mtu"), "1400")

	out, ok := xen.Try(t, "xl network-attach pv1 script=vif-weft bridge=acme/web/peer mac="+peer.MAC.String())
	if ok || !strings.Contains(out, "port acme/web/peer is attached on host host1") {
		t.Errorf("attaching a port that is in use: success is %t, and xl said:\n%s", ok, out)
	}

	xen.Sh(t, "xl destroy pv1")
	awaitPort(t, c, mac, "")
	awaitPort(t, c, "00:16:3e:00:01:02", "")
}
