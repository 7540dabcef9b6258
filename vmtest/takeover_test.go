package vmtest

import (
	"fmt"
	"testing"

	"weft/vmtest/internal/rig"
)

func TestHostWithoutItsAgentKeepsItsPorts(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	home, other := c.Hosts[0], c.Hosts[1]
	second := other.UnattachedTAP(t, home.TAP(t, "acme/web/a").Port)
	home.Agent.Kill(t)
	rig.Mentions(t, other.Fails(t, 1, "weft", "port", "attach", second.Path, "--dev", second.Device), "host1", "weft port release")

	c.Weft(t, "port", "release", second.Path)
	other.Attach(t, second.Path, second.Device)
	home.Agent.Start(t)
	c.WaitHealthy(t)
	awaitOwner(t, c, second.Path, other)
}

func TestStartTakesAPortFromAnUnreachableHost(t *testing.T) {
	t.Parallel()
	for _, serverDown := range []bool{false, true} {
		t.Run(fmt.Sprint("server down ", serverDown), func(t *testing.T) {
			c := rig.New(t, rig.Options{Hosts: 3})
			c.Apply(t, twins)
			lost, spare := c.Hosts[1], c.Hosts[2]
			sender, old := c.Hosts[0].TAP(t, "acme/web/a"), lost.TAP(t, "acme/web/b")
			spare.TAP(t, "acme/web/c")
			restarted := spare.UnattachedTAP(t, old.Port)
			c.Settle(t)
			if serverDown {
				c.Server.Kill(t)
			}
			rig.Mentions(t, spare.Fails(t, 1, "weft", "port", "attach", old.Path, "--dev", restarted.Device), "attached on host host2")

			lost.Sh(t, "ip link set mgmt0 down")
			rig.Check(t, c.Lab.CutSilently(lost.Name, "leaf2"))
			spare.Attach(t, restarted.Path, restarted.Device)
			awaitReach(t, sender, restarted)

			lost.Sh(t, "ip link set mgmt0 up")
			rig.Check(t, c.Lab.Mend(lost.Name, "leaf2"))
			rig.Eventually(t, "the old host yields", func() bool { return !forwards(t, lost, old.Path) })
			old.Send(t, old.Datagram(t, sender.MAC, sender.IPv4, "from the stale copy"))
			lost.ExpectDrops(t, old.Path, "not-bound", 1)
			expectReach(t, sender, restarted)
		})
	}
}

func TestKnownPortsStartWithoutAServer(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	var guests []*rig.TAP
	for i, port := range []string{"acme/web/a", "acme/web/b"} {
		stopped := c.Hosts[i].TAP(t, port)
		stopped.Close()
		rig.Eventually(t, port+" is free", func() bool { return hostOf(t, c, port) == "" })
		guests = append(guests, c.Hosts[i].UnattachedTAP(t, stopped.Port))
	}
	unknown := c.Hosts[0].UnattachedTAP(t, c.Port(t, "globex/web/a"))
	c.Settle(t)
	c.Server.Kill(t)

	for i, g := range guests {
		c.Hosts[i].Attach(t, g.Path, g.Device)
	}
	awaitReach(t, guests[0], guests[1])
	awaitReach(t, guests[1], guests[0])
	rig.Mentions(t, c.Hosts[0].Fails(t, 1, "weft", "port", "attach", unknown.Path, "--dev", unknown.Device), unknown.Path, "cannot reach the server")

	c.Server.Start(t)
	c.WaitHealthy(t)
	for i, g := range guests {
		awaitOwner(t, c, g.Path, c.Hosts[i])
	}
}
