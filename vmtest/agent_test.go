package vmtest

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"weft/vmtest/internal/rig"
)

func TestStatusTellsHowTheHostIs(t *testing.T) {
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	host := c.Hosts[0]
	a, b := host.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	c.Settle(t)
	rig.Mentions(t, host.Weft(t, "status"), "in touch with a server", a.Path, a.Device)

	c.Server.Kill(t)
	awaitWarning(t, host, "no-server", "guests keep talking")
	rig.Mentions(t, host.Fails(t, 3, "weft", "status"), "forwarding without a server")
	spare := host.UnattachedTAP(t, a.Port)
	rig.Mentions(t, host.Fails(t, 1, "weft", "port", "attach", "globex/web/c", "--dev", spare.Device), "cannot reach the server", "weft server")

	host.Agent.Kill(t)
	rig.Mentions(t, host.Fails(t, 1, "weft", "status"), "no agent is running", host.Socket())

	// Without its cache, an agent knows nothing, and leaves the kernel as it is.
	rig.Check(t, os.WriteFile(filepath.Join(host.DataDir(), "directory.cache"), []byte("damaged"), 0o600))
	rig.Check(t, host.Agent.Launch(t.Context()))
	rig.Eventually(t, "the agent answers", func() bool {
		return strings.Contains(host.Fails(t, 1, "weft", "status"), "not programmed")
	})
	expectOnlyEachOther(t, a, b)

	c.Server.Start(t)
	c.WaitHealthy(t)
	expectOnlyEachOther(t, a, b)
}

func TestResetRemovesWeftFromTheKernel(t *testing.T) {
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	guests := []*rig.Guest{c.Hosts[0].Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b")}
	programs := slices.Concat(programsOf(t, c.Hosts[0].Agent), programsOf(t, c.Hosts[1].Agent))
	c.Settle(t)
	c.Hosts[1].Agent.Stop(t)

	for i, host := range c.Hosts {
		rig.Mentions(t, host.Fails(t, 1, "weft", "reset"), guests[i].Path, "--force")
	}
	guests[0].Ping(t, guests[1].IPv4)

	for _, host := range c.Hosts {
		host.Weft(t, "reset", "--force")
		rig.Eventually(t, "the agent has ended", func() bool { return !host.Agent.Running() })
		if left := host.Sh(t, "ip -brief link; ip -brief link show up | sed s/^/up:/"); strings.Contains(left, "weft-") || strings.Contains(left, "up:guest") {
			t.Errorf("after a reset, %s has these devices:\n%s", host.Name, left)
		}
		if pins, _ := os.ReadDir(host.PinDir()); len(pins) > 0 {
			t.Errorf("after a reset, %s has the pins %v", host.Name, pins)
		}
	}
	rig.Eventually(t, "no program is left", func() bool { return !slices.ContainsFunc(programs, isLoaded) })
	c.Hosts[0].Ping(t, c.Hosts[1].Address)

	// The hosts are still members.
	for i, host := range c.Hosts {
		host.Agent.Start(t)
		host.Attach(t, guests[i].Path, guests[i].Device)
		rig.Check(t, guests[i].AwaitLinks(rig.Context(t)))
	}
	guests[0].AwaitReply(t, guests[1].IPv4)
}

func TestAgentSaysWhyItCannotStart(t *testing.T) {
	t.Parallel()
	c, other := rig.New(t, rig.Options{}), rig.New(t, rig.Options{Hosts: 1})
	host := c.Hosts[1]
	host.Weft(t, "reset")
	tokenOf := func(c *rig.Cluster, ttl string) string {
		return strings.TrimSpace(c.Weft(t, "token", "create", "--ttl", ttl))
	}
	good, brief, expiry := tokenOf(c, "1h"), tokenOf(c, "1s"), time.After(2*time.Second)
	agent := func(args ...string) []string {
		dir := rig.Scratch(t)
		return append([]string{
			"agent", "--name", "newcomer", "--uplink", host.Uplink, "--data-dir", dir, "--socket", dir + "/sock", "--pin-dir", host.PinDir(),
		}, args...)
	}
	refusal := func(args ...string) string { return host.Fails(t, 1, "weft", agent(args...)...) }

	unprivileged := append([]string{"--bounding-set", "-net_admin,-sys_admin,-bpf,-perfmon", rig.Binary()}, agent("--join", good)...)
	rig.Mentions(t, host.Fails(t, 1, "setpriv", unprivileged...), "CAP_NET_ADMIN", "CAP_BPF", "run it as root")
	rig.Mentions(t, refusal("--join", good, "--uplink", "absent0"), `no device "absent0"`, "--uplink")
	rig.Mentions(t, refusal("--join", good, "--pin-dir", t.TempDir()), "BPF file system", "mount")

	rig.Mentions(t, refusal(), "joined no cluster", "weft token create")
	rig.Mentions(t, refusal("--join", "secret"), "not a join token", "weft token create")
	rig.Mentions(t, refusal("--join", good[:len(good)-4]), "cut short or mistyped")
	rig.Mentions(t, refusal("--join", tokenOf(other, "1h")), "another cluster", "weft token create")
	rig.Mentions(t, refusal("--join", good, "--name", "host1"), "host1", "--name")
	<-expiry
	rig.Mentions(t, refusal("--join", brief), "expired", "weft token create")
	if hosts := c.Weft(t, "get", "hosts"); strings.Contains(hosts, "newcomer") {
		t.Errorf("a refused host has joined:\n%s", hosts)
	}

	c.Server.Stop(t)
	rig.Mentions(t, refusal("--join", good), "cannot reach the server at 192.168.0.100:7400", "firewall")
}
