package vmtest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"weft/vmtest/internal/rig"
)

// twoTier is a tenant with a router between two networks, the second with a smaller MTU.
const twoTier = `
tenants:
  TENANT:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        # web
        ports:
          a: {ips: [10.0.1.10, "fd00:1::10"]}
          b: {ips: [10.0.1.11, "fd00:1::11"]}
          c: {ips: [10.0.1.12, "fd00:1::12"]}
          d: {ips: [10.0.1.13, "fd00:1::13"]}
      db:
        subnets: [10.0.2.0/24, "fd00:2::/64"]
        mtu: 1400
        ports:
          x: {ips: [10.0.2.10, "fd00:2::10"], allowed-addresses: [10.0.2.100, "fd00:2::100"]}
          y: {ips: [10.0.2.11, "fd00:2::11"], allowed-addresses: [10.0.2.100, "fd00:2::100"]}
          z:
            ips: [10.0.2.12, "fd00:2::12"]
            # z
      # networks
    routers:
      main:
        networks: [web, db]
        # main
    # tenant
`

// applyTwoTier takes pairs: a comment of twoTier, and the line to put in its place.
func applyTwoTier(t *testing.T, c *rig.Cluster, tenant string, lines ...string) {
	t.Helper()
	c.Apply(t, strings.NewReplacer(append(lines, "TENANT", tenant)...).Replace(twoTier))
}

// settledGuest adds a guest that has its addresses, and its gateways as default routes.
func settledGuest(t *testing.T, h *rig.Host, port string) *rig.Guest {
	t.Helper()
	g := h.Guest(t, port)
	for _, a := range g.Addresses {
		g.Sh(t, fmt.Sprintf("ip route replace default via %s metric 1", a.Masked().Addr().Next()))
	}
	return g
}

// blankGuest adds a guest that knows only its MAC.
func blankGuest(t *testing.T, c *rig.Cluster, h *rig.Host, port string) *rig.Guest {
	t.Helper()
	g := h.UnattachedGuest(t, rig.Port{Path: port, MAC: c.Port(t, port).MAC, MTU: 1500})
	h.Attach(t, port, g.Device)
	rig.Check(t, g.AwaitLinks(rig.Context(t)))
	return g
}

func writeTemp(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	rig.Check(t, os.WriteFile(path, []byte(content), 0o700))
	return path
}

// keepRunning keeps a program running on a node until the test ends, or it is stopped.
func keepRunning(t *testing.T, n rig.Node, name string, args ...string) (output func() string, stop func()) {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	rig.Check(t, err)
	defer log.Close()
	cmd := n.Command(t.Context(), name, args...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	rig.Check(t, n.Start(cmd))
	output = func() string {
		text, _ := os.ReadFile(log.Name())
		return string(text)
	}
	stop = func() {
		_ = cmd.Cancel() // it may have ended
		_ = cmd.Wait()
	}
	t.Cleanup(func() {
		if stop(); t.Failed() {
			t.Logf("%s on %s:\n%s", name, n.Name, output())
		}
	})
	return output, stop
}

func awaitMention(t *testing.T, output func() string, phrase string) {
	t.Helper()
	rig.Eventually(t, fmt.Sprintf("%q is printed", phrase), func() bool { return strings.Contains(output(), phrase) })
}

// TestGateway runs stock programs against the gateway. Each part has a tenant of its own.
func TestGateway(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Hosts: 3, Wire: true})
	for _, part := range []struct {
		name string
		test func(*testing.T, *rig.Cluster)
	}{
		{"dhclient", dhclientGetsItsLeases},
		{"relay", leasesComeThroughTheRelay},
		{"dig", digGetsARealServersAnswers},
		{"appliance", aStaticRouteLeadsToAnAppliance},
		{"keepalived", aSharedAddressFollowsKeepalived},
		{"multicast", multicastReachesOnlyThoseWhoJoined},
		{"flood", aFlooderStarvesNoNeighbour},
		{"qemu", aStockClientBootsIntoItsNetwork},
	} {
		t.Run(part.name, func(t *testing.T) { part.test(t, c) })
	}
}
