package vmtest

import (
	"slices"
	"testing"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

const slowDevice = "weft-slow"

func TestDatapathDeliversTheFirstPacket(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, twins)
		a := c.Hosts[0].TAP(t, "acme/web/a")

		// Nothing waits for the news to spread, and nothing is sent twice.
		for i, port := range []string{"acme/web/b", "acme/web/c"} {
			newcomer := c.Hosts[1+i].TAP(t, port)
			hello, welcome := newcomer.Datagram(t, a.MAC, a.IPv6, "hello"), a.Datagram(t, newcomer.MAC, newcomer.IPv4, "welcome")
			newcomer.Send(t, hello)
			a.Send(t, welcome)
			a.Until(t, hello)
			newcomer.Until(t, welcome)
		}
	})
}

func TestDatapathHoldsAMissUntilTheAgentKnows(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, twins)
		host := c.Hosts[0]
		a := host.TAP(t, "acme/web/a")
		missed := host.Capture(t, slowDevice, lab.Out)

		host.Agent.Freeze(t)
		b := c.Hosts[1].TAP(t, "acme/web/b")
		first := []rig.Frame{a.Datagram(t, b.MAC, b.IPv4, "first"), a.Datagram(t, b.MAC, b.IPv6, "first")}
		for _, frame := range append(first, a.WhoHas(t, b.IPv4), a.WhoHas(t, b.IPv6)) {
			a.Send(t, frame)
		}
		rig.Eventually(t, "all four frames wait for the agent", func() bool { return len(missed.Frames(t)) == 4 })
		host.Agent.Thaw(t)

		if got := inAnyOrder(t, b, rig.Is(first[0]), rig.Is(first[1])); len(got) > len(first) {
			t.Errorf("b received\n%s", got)
		}
		inAnyOrder(t, a, rig.IsAt(b.IPv4, b.MAC), rig.IsAt(b.IPv6, b.MAC))
	})
}

// inAnyOrder waits for a frame of each kind, and returns all that have come by then.
func inAnyOrder(t *testing.T, g *rig.TAP, kinds ...rig.Match) (got []rig.Frame) {
	t.Helper()
	g.Expect(t, "a frame of each kind", func(f rig.Frame) bool {
		got, kinds = append(got, f), slices.DeleteFunc(kinds, func(is rig.Match) bool { return is(f) })
		return len(kinds) == 0
	})
	return got
}

func TestDatapathFloodsNoQuestionAndNoMiss(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, twins)
		host := c.Hosts[0]
		a, b, absent := host.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b"), c.Port(t, "acme/web/c")

		a.Resolve(t, b.Port)
		for _, ip := range absent.IPs() {
			a.Send(t, a.WhoHas(t, ip))
			a.Send(t, a.Datagram(t, absent.MAC, ip, "anyone?"))
		}
		host.ExpectDrops(t, a.Path, "unknown-address", 2)
		host.ExpectDrops(t, a.Path, "unknown-destination", 2)

		last := a.Datagram(t, b.MAC, b.IPv4, "last")
		a.Send(t, last)
		if seen := append(b.Until(t, last), a.Drain(t)...); len(seen) > 0 {
			t.Errorf("the guests received %d frames, such as\n%s", len(seen), seen[0])
		}
	})
}
