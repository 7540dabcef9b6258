package vmtest

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

type path struct {
	Uplink, State string
	Watched       bool
	RoundTrip     float64 `json:"round_trip_ms"`
	Bytes         int
	Buckets       int
}

// pathsOf lists a host's paths without having them probed.
func pathsOf(t *testing.T, h *rig.Host) []path {
	t.Helper()
	paths, err := lab.Query[[]path](rig.Context(t), h.Node.Node, "paths")
	rig.Check(t, err)
	return paths
}

func count(paths []path, match func(path) bool) int {
	return len(slices.DeleteFunc(slices.Clone(paths), func(p path) bool { return !match(p) }))
}

func isDead(p path) bool { return p.State == "dead" && p.Buckets == 0 }

// A fan is many flows from one TAP to another.
type fan struct {
	from, to *rig.TAP
	frames   []rig.Frame
}

func newFan(t *testing.T, from, to *rig.TAP) fan {
	f := fan{from: from, to: to}
	for port := range layers.UDPPort(200) {
		f.frames = append(f.frames, from.Packet(t, to.MAC, to.IPv4, layers.IPProtocolUDP, &layers.UDP{SrcPort: 20000 + port, DstPort: rig.DiscardPort}))
	}
	return f
}

// whole sends a frame in each flow, and reports whether as many have arrived.
func (f fan) whole(t *testing.T) bool {
	f.to.Drain(t)
	for _, frame := range f.frames {
		f.from.Send(t, frame)
	}
	// A busy kernel leaves some to a thread. Giving up too soon only costs another try.
	arrived := len(f.to.Drain(t))
	for try := 0; arrived < len(f.frames) && try < 10; try++ {
		time.Sleep(rig.Stretch(time.Millisecond))
		arrived += len(f.to.Drain(t))
	}
	return arrived >= len(f.frames)
}

// until keeps the flows going until they all arrive, and the paths are as wanted.
func (f fan) until(t *testing.T, h *rig.Host, what string, done func([]path) bool) {
	t.Helper()
	rig.Eventually(t, what, func() bool { return f.whole(t) && done(pathsOf(t, h)) })
}

func allInUse(paths []path) bool {
	return count(paths, func(p path) bool { return p.State == "live" && p.Buckets > 0 && p.RoundTrip > 0 }) == 32
}

func TestDatapathLeavesASilentLinkAndReturns(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		c.Apply(t, twins)
		host := c.Hosts[0]
		f := newFan(t, host.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b"))
		c.Settle(t)
		f.until(t, host, "all paths are live", allInUse)

		rig.Check(t, c.Lab.CutSilently("leaf2", "spine1"))
		f.until(t, host, "the flows have left the link", func(paths []path) bool { return count(paths, isDead) > 0 })
		rig.Check(t, c.Lab.Mend("leaf2", "spine1"))
		f.until(t, host, "all paths are live again", allInUse)
	})
}

func TestHealthIsPerDirection(t *testing.T) {
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	a, b := c.Hosts[0].TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	c.Settle(t)
	out, back := newFan(t, a, b), newFan(t, b, a)
	c.Node(t, "spine1").Sh(t, "nft 'table ip t { chain c { type filter hook forward priority 0; oifname leaf1 drop; }; }'")
	back.until(t, c.Hosts[1], "the way back has left the link", func(paths []path) bool { return count(paths, isDead) > 0 })
	out.until(t, c.Hosts[0], "the way out uses every path", allInUse)

	// The far host's kernel answers, and a new agent takes the flows as they are.
	c.Hosts[0].Agent.Kill(t)
	c.Hosts[1].Agent.Kill(t)
	c.Hosts[1].Agent.Start(t)
	rig.Eventually(t, "the new agent has found the dead paths", func() bool {
		for _, frame := range back.frames {
			b.Send(t, frame)
			a.Expect(t, "each flow's frame", rig.Is(frame))
		}
		return count(pathsOf(t, c.Hosts[1]), isDead) > 0
	})
}

func TestIdlePeerIsNotProbed(t *testing.T) {
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	host := c.Hosts[0]
	wire := host.Capture(t, lab.NIC, lab.Out)
	a, b := host.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b")
	c.Settle(t)
	watched := func() bool { return pathsOf(t, host)[0].Watched }
	tunnelled := func() int { return len(wire.Frames(t, rig.Has(layers.LayerTypeVXLAN))) }
	if watched() || tunnelled() > 0 {
		t.Fatalf("%d packets went to a peer that no guest has sent to", tunnelled())
	}
	expectReach(t, a, b)
	rig.Eventually(t, "the peer is probed", func() bool { return watched() && tunnelled() > 1 })
	rig.Eventually(t, "the peer is idle", func() bool { return !watched() })
	before := tunnelled()
	if c.Settle(t); tunnelled() != before {
		t.Error("the idle peer is still probed")
	}

	rig.Mentions(t, host.Weft(t, "paths", "HOST2"), "host2", "SOURCE-PORT")
	rig.Eventually(t, "naming the peer has had every path probed", func() bool {
		return count(pathsOf(t, host), func(p path) bool { return p.RoundTrip > 0 }) == 32
	})
	rig.Mentions(t, host.Fails(t, 1, "weft", "paths", "host9"), `"host9" is no peer`)
}

func TestTwoUplinksAreBothUsedAndEitherWillDo(t *testing.T) {
	c := rig.New(t, rig.Options{})
	c.Apply(t, twins)
	host := c.Hosts[0]
	host.Sh(t, fmt.Sprintf("ip link add eth1 type veth peer name eth1 netns %d", c.Hosts[1].Agent.Process().Pid))
	for i, h := range c.Hosts {
		h.Sh(t, fmt.Sprintf("ip address add 172.20.0.%d/24 dev eth1; ip link set eth1 up", i+1))
	}
	for _, h := range c.Hosts {
		h.Agent.Stop(t)
		h.Agent.Start(t, "--uplink", "eth1")
	}
	f := newFan(t, host.TAP(t, "acme/web/a"), c.Hosts[1].TAP(t, "acme/web/b"))
	carries := func(want ...string) func([]path) bool {
		return func(paths []path) bool {
			var uplinks []string
			for _, p := range paths {
				if p.State == "live" && p.Buckets > 0 && p.Bytes > 0 {
					uplinks = append(uplinks, p.Uplink)
				}
			}
			slices.Sort(uplinks)
			return slices.Equal(slices.Compact(uplinks), want)
		}
	}
	f.until(t, host, "both uplinks carry flows", carries("eth0", "eth1"))

	host.Sh(t, "ip link set eth1 down")
	f.until(t, host, "the first carries all", carries("eth0"))
	host.Sh(t, "ip address flush dev eth1")
	host.Agent.Kill(t)
	host.Agent.Start(t, "--uplink", "eth1")
	f.until(t, host, "a new agent does with the first", carries("eth0"))
	host.Sh(t, "ip address add 172.20.0.1/24 dev eth1; ip link set eth1 up")
	f.until(t, host, "both uplinks carry flows again", carries("eth0", "eth1"))

	rig.Check(t, c.Lab.CutSilently("host1", "leaf1"))
	f.until(t, host, "the second carries all", carries("eth1"))
	rig.Mentions(t, c.Hosts[1].Fails(t, 1, "weft", "port", "attach", f.from.Path, "--dev", c.Hosts[1].UnattachedTAP(t, f.from.Port).Device), "stop its guest")
}
