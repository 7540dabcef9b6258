package vmtest

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"weft/encap"
	"weft/vmtest/internal/rig"
)

// reachesEachOnce has a guest broadcast and multicast. Each of the others must
// receive every frame once, and the sender none.
func reachesEachOnce(t *testing.T, sender *rig.TAP, others []*rig.TAP) {
	t.Helper()
	frames := []rig.Frame{
		sender.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "broadcast"),
		sender.Datagram(t, encap.MAC{0x01, 0x00, 0x5e, 0, 0, 0xfb}, netip.MustParseAddr("224.0.0.251"), "multicast"),
		sender.Datagram(t, encap.MAC{0x33, 0x33, 0, 0, 0, 1}, rig.Everyone.IPv6, strings.Repeat("x", sender.MTU-48)),
		sender.WhoHas(t, sender.IPv4), // an announcement
	}
	for _, frame := range frames {
		sender.Send(t, frame)
		for _, other := range others {
			if before := other.Until(t, frame); len(before) > 0 {
				t.Fatalf("%s also received\n%s", other.Path, before[0])
			}
		}
	}
	for _, tap := range append(others, sender) {
		if extra := tap.Drain(t); len(extra) > 0 {
			t.Fatalf("%s also received\n%s", tap.Path, extra[0])
		}
	}
}

// broadcastAmong spreads a network's ports over the hosts, and has one on each broadcast.
func broadcastAmong(t *testing.T, c *rig.Cluster, ports int) {
	var config strings.Builder
	config.WriteString("tenants: {acme: {networks: {big: {subnets: [10.1.0.0/16, 'fd00:2::/64'], ports: {")
	for i := range ports {
		fmt.Fprintf(&config, "p%d: {}, ", i)
	}
	c.Apply(t, config.String()+"}}}}}")
	var taps []*rig.TAP
	for i := range ports {
		taps = append(taps, c.Hosts[i%len(c.Hosts)].TAP(t, fmt.Sprint("acme/big/p", i)))
	}
	c.Settle(t)
	for i := range c.Hosts {
		reachesEachOnce(t, taps[i], slices.Concat(taps[:i], taps[i+1:]))
	}
}

func TestDatapathBroadcastReachesEachPortOnce(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) { broadcastAmong(t, c, 5) })
}

func TestDatapathLimitsOnlyTheFlooder(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		const limit, rounds, perRound = 20, 10, 50
		c.Apply(t, fmt.Sprintf("tenants: {acme: {networks: {web: {subnets: 10.0.1.0/24, broadcast-limit: %d, ports: {a: {}, b: {}, c: {}}}}}}", limit))
		host := c.Hosts[0]
		flooder, quiet, listener := host.TAP(t, "acme/web/a"), host.TAP(t, "acme/web/b"), c.Hosts[1].TAP(t, "acme/web/c")
		c.Settle(t)
		flood := flooder.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "flood")

		passed, began := 0, time.Now()
		for range rounds {
			for range perRound {
				flooder.Send(t, flood)
			}
			polite := quiet.Datagram(t, rig.Everyone.MAC, rig.Everyone.IPv4, "polite")
			quiet.Send(t, polite)
			passed += len(listener.Until(t, polite))

			unicast := flooder.Datagram(t, listener.MAC, listener.IPv4, "unicast")
			flooder.Send(t, unicast)
			passed += len(listener.Until(t, unicast))
		}
		most := int(limit*(1+time.Since(began).Seconds())) + 1 // a second's burst, and the rate

		dropped := host.Drops(t, flooder.Path, "broadcast-limit")
		rig.Eventually(t, "each frame has arrived or is counted", func() bool {
			passed += len(listener.Drain(t))
			return passed+dropped == rounds*perRound
		})
		if passed < limit || passed > most {
			t.Errorf("%d of the flooder's frames passed, want %d to %d", passed, limit, most)
		}
	})
}
