package vmtest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

func hostOfPort(t *testing.T, c *rig.Cluster, name string) string {
	t.Helper()
	ports, err := lab.Query[[]struct{ Name, Host string }](rig.Context(t), c.Server.Node, "get", "ports", "acme")
	rig.Check(t, err)
	for _, p := range ports {
		if p.Name == name {
			return p.Host
		}
	}
	return "no such port"
}

func TestGuestsThatRunWinOverARestoredBackup(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]rig.Options{"whole": {}, "partial and numbered": {Partial: true, Mode: model.ModeTorii}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			restoreUnderTraffic(t, rig.New(t, options))
		})
	}
}

func restoreUnderTraffic(t *testing.T, c *rig.Cluster) {
	c.Apply(t, bridgedTwins)
	c.Weft(t, "port", "create", "acme/web/idle")
	one, two := c.Hosts[0], c.Hosts[1]
	stays, leaves := one.Guest(t, "acme/web/a"), one.Guest(t, "acme/web/b")
	one.Guest(t, "acme/web/c")
	file := filepath.Join(rig.Scratch(t), "weft.backup")
	c.Weft(t, "backup", file)

	// Life goes on: guests move, stop, start, and come with ports that are new.
	moved := two.UnattachedGuest(t, leaves.Port)
	two.Attach(t, leaves.Path, moved.Device, "--move")
	one.Weft(t, "port", "detach", leaves.Path)
	one.Weft(t, "port", "detach", "acme/web/c")
	started := two.Guest(t, "acme/web/idle")
	c.Weft(t, "port", "create", "acme/web/late")
	late := two.Guest(t, "acme/web/late")
	bridged := onBridge(t, two, "br-acme", newcomer)
	rig.Eventually(t, "the guest on the bridge has a port", func() bool { return forwards(t, two, automaticPort) })
	c.Weft(t, "get", "ports", automaticPort)
	automatic := c.Port(t, automaticPort)
	c.Settle(t)
	flows := []*rig.Flow{
		stays.Flow(t, moved, moved.IPv4), moved.Flow(t, stays, stays.IPv4),
		stays.Flow(t, started, started.IPv4), started.Flow(t, stays, stays.IPv4),
	}
	advance := func() {
		for _, flow := range flows {
			flow.Advance(t)
		}
	}
	advance()

	// The second host hears of the restore only after the first has acted on it, and has restarted.
	c.Server.Kill(t)
	two.Agent.Kill(t)
	dir := c.Lab.Path("server")
	rig.Check(t, os.RemoveAll(dir))
	c.Weft(t, "restore", file, "--data-dir", dir)
	c.Server.Start(t)
	rig.Eventually(t, "the stopped guest's port is free", func() bool { return hostOfPort(t, c, "acme/web/c") == "" })
	one.Agent.Kill(t)
	one.Agent.Start(t)
	c.WaitHealthy(t)
	advance()
	two.Agent.Start(t)

	for _, port := range []string{moved.Path, started.Path, automaticPort} {
		rig.Eventually(t, port+" is bound where it runs", func() bool { return hostOfPort(t, c, port) == two.Name })
	}
	c.Settle(t)
	if now := c.Port(t, automaticPort); fmt.Sprint(now) != fmt.Sprint(automatic) {
		t.Errorf("the automatic port was %v, and is %v", automatic, now)
	}
	bridged.Port = automatic
	bridged.Resolve(t, stays.Port)
	for _, flow := range flows {
		flow.Finish(t)
	}

	awaitWarning(t, two, "not-in-backup", late.Path, late.MAC.String(), late.IPv4.String())
	c.Weft(t, "port", "create", late.Path, "--mac", late.MAC.String(), "--ip", late.IPv4.String())
	rig.Eventually(t, "the guest has its port again", func() bool { return hostOfPort(t, c, late.Path) == two.Name })
	c.Settle(t)
	late.Flow(t, stays, stays.IPv4).Finish(t)
}

func TestAnAgentReturnsAfterItsHistoryWasCompacted(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	c.Server.Stop(t)
	c.Server.Start(t, "--store-quota", "4MiB", "--log-level", "debug")
	c.WaitHealthy(t)
	underTraffic(t, c, func(check func()) {
		away := c.Hosts[1].Agent
		away.Stop(t)
		newcomer := c.Hosts[0].Guest(t, "globex/web/a")
		// The first may drop only what was before it left.
		compactions := func() int { return strings.Count(c.Server.Log(), "compacted the store") }
		for round, goal := 0, compactions()+2; compactions() < goal; round++ {
			var rules strings.Builder
			for i := range 4000 {
				fmt.Fprintf(&rules, "{from: \"2001:db8:1111:2222:3333:4444:%x:%x\"},", round+1, i+1)
			}
			c.Apply(t, "tenants: {filler: {security-groups: {big: {ingress: ["+rules.String()+"]}}}}")
			check()
		}
		away.Start(t)
		c.WaitHealthy(t)
		twin := c.Hosts[1].Guest(t, "globex/web/b")
		twin.Flow(t, newcomer, newcomer.IPv4).Finish(t)
	})
}
