package vmtest

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// The tests here need a k=4 fat tree of weft's own switches, whose hosts don't fail over.

func testToriiRepairs(t *testing.T, c *rig.Cluster) {
	c.Apply(t, "tenants: {umbrella: {networks: {web: {subnets: [10.0.0.0/24], ports: {host1: {}, host2: {}, host15: {}, host16: {}}}}}}")
	hosts := []*rig.Host{hostNamed(c, "host1"), hostNamed(c, "host2"), hostNamed(c, "host15"), hostNamed(c, "host16")}
	var taps []*rig.TAP
	for _, h := range hosts {
		taps = append(taps, h.TAP(t, "umbrella/web/"+h.Name))
	}
	c.Settle(t)

	// Each cut has its own pair of hosts, since a path that keeps dying is held back.
	for i, cut := range []struct {
		name, a, b string
		roots      int
	}{
		{"up from an edge", "edge1", "agg1", 2},
		{"up to a root", "agg1", "core1", 1},
		{"down from a root", "agg7", "core2", 1},
		{"down to an edge", "edge8", "agg8", 2},
	} {
		t.Run(cut.name, func(t *testing.T) {
			near, far, out := hosts[i%2], hosts[2+i/2], newFan(t, taps[i%2], taps[2+i/2])
			bothUse := func(roots int) bool {
				here, there := sharesOfRoots(t, near, far), sharesOfRoots(t, far, near)
				return slices.Equal(here, there) && len(slices.DeleteFunc(here, func(n int) bool { return n <= 0 })) == roots
			}
			back := newFan(t, out.to, out.from)
			allAreUsed := func() bool { return out.whole(t) && back.whole(t) && bothUse(4) }
			rig.Eventually(t, "both ways, all roots are used", allAreUsed)

			// With no agent to move a flow, only the switches can keep it going.
			near.Agent.Freeze(t)
			far.Agent.Freeze(t)
			rig.Check(t, c.Lab.Cut(cut.a, cut.b))
			arrivals := far.Capture(t, lab.NIC, lab.In)
			rig.Eventually(t, "all flows arrive, some under two roots", func() bool {
				return out.whole(t) && len(arrivals.Frames(t, wasTurned)) > 0
			})

			near.Agent.Thaw(t)
			far.Agent.Thaw(t)
			rig.Eventually(t, "frames that go one way have told both ends", func() bool { return out.whole(t) && bothUse(4-cut.roots) })
			rig.Check(t, c.Lab.Mend(cut.a, cut.b))
			rig.Eventually(t, "both ends have returned", allAreUsed)
		})
	}
}

// sharesOfRoots returns how many buckets each path from one host to another has; -1 if it is dead, and has none.
func sharesOfRoots(t *testing.T, from, to *rig.Host) (shares []int) {
	t.Helper()
	paths, err := lab.Query[[]path](rig.Context(t), from.Node.Node, "paths", to.Name, "--probe=false")
	rig.Check(t, err)
	for _, p := range paths {
		if isDead(p) {
			p.Buckets = -1
		}
		shares = append(shares, p.Buckets)
	}
	return shares
}

// wasTurned matches a guest's frame, bare or in the envelope, whose two addresses have different roots.
func wasTurned(f rig.Frame) bool {
	const hostsOwn = 0x80
	return f[0]&1 == 0 && f[0] != f[6] && f[10]&hostsOwn == 0
}

func testToriiBroadcasts(t *testing.T, c *rig.Cluster) {
	// Each of the sender's four trees loses a branch, and no root is left that reaches every edge.
	for _, cut := range [][2]string{{"agg1", "core1"}, {"agg3", "core2"}, {"edge8", "agg8"}, {"agg6", "core3"}} {
		rig.Check(t, c.Lab.Cut(cut[0], cut[1]))
		defer func() { rig.Check(t, c.Lab.Mend(cut[0], cut[1])) }()
	}
	sender := hostNamed(c, "host1")
	var flows []rig.Socket
	for range 16 {
		flows = append(flows, sender.UDP(t, sender.Address, 0))
	}
	var arrivals []rig.Capture
	for _, h := range c.Hosts {
		arrivals = append(arrivals, h.Capture(t, lab.NIC, lab.In))
	}

	const mark = "to every host: "
	everybody, round := netip.AddrPortFrom(netip.MustParseAddr("255.255.255.255"), rig.DiscardPort), 0
	rig.Eventually(t, "each flow's broadcast has reached every other host", func() bool {
		round++
		for i, s := range flows {
			s.Send(t, everybody, fmt.Appendf(nil, "%s%c%d", mark, 'a'+i, round))
		}
		reached := map[string]int{}
		for i, capture := range arrivals {
			got := map[string]bool{}
			for _, frame := range capture.Frames(t) {
				_, name, ok := bytes.Cut(frame, []byte(mark))
				if !ok {
					continue
				}
				if got[string(name)] || c.Hosts[i] == sender {
					t.Fatalf("%s has got the broadcast %s once too often", c.Hosts[i].Name, name)
				}
				got[string(name)] = true
				reached[string(name)]++
			}
		}
		whole := map[byte]bool{}
		for name, hosts := range reached {
			if hosts == len(c.Hosts)-1 {
				whole[name[0]] = true
			}
		}
		return len(whole) == len(flows)
	})
	for _, h := range c.Hosts {
		sender.AwaitReply(t, h.Address)
	}
}

func hostNamed(c *rig.Cluster, name string) *rig.Host {
	return c.Hosts[slices.IndexFunc(c.Hosts, func(h *rig.Host) bool { return h.Name == name })]
}
