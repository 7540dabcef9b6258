package vmtest

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"weft/internal/lab"
	"weft/lmac"
	"weft/vmtest/internal/rig"
)

var channel = netip.MustParseAddrPort("239.1.2.3:5004")

func testPortLandsManager(t *testing.T, c *rig.Cluster) {
	t.Run("replication", func(t *testing.T) { testSwitchesReplicateMulticast(t, c) })
	t.Run("silent failure", func(t *testing.T) { testManagerRepairsSilentFailures(t, c) })
	t.Run("set cover", func(t *testing.T) { testTwoCoresShareAGroup(t, c) })
	rig.Eventually(t, "the mended links are back", func() bool {
		_, err := c.Server.Node.Output(rig.Context(t), "weft", "fabric", "check")
		return err == nil
	})
}

// A station is a guest that sends to the channel, and the guests of its network that have joined that.
type station struct {
	tenant  string
	out     rig.Socket
	uplink  rig.Capture
	own     rig.Capture // what the sender itself is given
	members []rig.Capture
	sent    int
}

// newStation takes hosts by their numbers. The sender joins too.
func newStation(t *testing.T, c *rig.Cluster, tenant string, sender int, members ...int) *station {
	t.Helper()
	config := "tenants:\n  " + tenant + ":\n    networks:\n      radio:\n        subnets: [10.0.0.0/24]\n        ports:\n"
	for i := range 1 + len(members) {
		config += fmt.Sprintf("          p%d: {}\n", i)
	}
	c.Apply(t, config)
	s := &station{tenant: tenant, uplink: hostNamed(c, fmt.Sprint("host", sender)).Capture(t, lab.NIC, lab.Out)}
	for i, host := range append([]int{sender}, members...) {
		g := settledGuest(t, hostNamed(c, fmt.Sprint("host", host)), fmt.Sprintf("%s/radio/p%d", tenant, i))
		joinGroup(t, g, channel)
		if in := g.Capture(t, lab.NIC, lab.In); i == 0 {
			s.out, s.own = g.UDP(t, g.IPv4, 0), in
		} else {
			s.members = append(s.members, in)
		}
	}
	return s
}

func says(text string) rig.Match {
	return func(f rig.Frame) bool { return bytes.Contains(f, []byte(text)) }
}

func onTree(f rig.Frame) bool { return f[0] == lmac.TreeMAC(0)[0] }

func (s *station) text(n int) string { return fmt.Sprintf("%s says %d.", s.tenant, n) }

// await sends until a datagram has reached every member, having left its host as
// so many frames, and returns a match for it. A single frame must have taken a tree.
func (s *station) await(t *testing.T, copies int) (datagram rig.Match) {
	t.Helper()
	first := s.sent
	rig.Eventually(t, fmt.Sprintf("%s reaches all members with %d copies", s.tenant, copies), func() bool {
		s.out.Send(t, channel, []byte(s.text(s.sent)))
		s.sent++
		for n := max(first, s.sent-3); n < s.sent; n++ { // the last may be on its way
			datagram = says(s.text(n))
			left := s.uplink.Frames(t, datagram)
			if len(left) == copies && onTree(left[0]) == (copies == 1) &&
				!slices.ContainsFunc(s.members, func(m rig.Capture) bool { return len(m.Frames(t, datagram)) == 0 }) {
				return true
			}
		}
		return false
	})
	return datagram
}

// expectNoStrays checks all that the guests have been given so far.
func (s *station) expectNoStrays(t *testing.T) {
	t.Helper()
	for _, f := range s.own.Frames(t, says(" says ")) {
		t.Errorf("the sender of %s gets %s", s.tenant, f)
	}
	for i, m := range s.members {
		seen := map[string]bool{}
		for _, f := range m.Frames(t, says(" says ")) {
			text := string(f.Packet().ApplicationLayer().Payload())
			if seen[text] || !strings.HasPrefix(text, s.tenant) {
				t.Errorf("member %d of %s gets %q, which it has had or is not its own", i+1, s.tenant, text)
			}
			seen[text] = true
		}
	}
}

func testSwitchesReplicateMulticast(t *testing.T, c *rig.Cluster) {
	jazz, news := newStation(t, c, "jazz", 1, 1, 2, 4, 7, 16), newStation(t, c, "news", 1, 7, 11)
	outsider := hostNamed(c, "host3").Capture(t, lab.NIC, lab.In)
	both := func(jazzCopies, newsCopies int) {
		t.Helper()
		jazz.await(t, jazzCopies)
		news.await(t, newsCopies)
	}
	both(1, 1)

	// Nothing renews the lease, so the host makes the copies.
	c.Server.Kill(t)
	both(4, 2)
	c.Server.Start(t)
	c.WaitHealthy(t)
	both(1, 1)

	jazz.expectNoStrays(t)
	news.expectNoStrays(t)
	if got := outsider.Frames(t, says(" says ")); len(got) > 0 {
		t.Errorf("a host with no member gets %s", got[0])
	}
}

// A watch records what reaches the four cores of a fat tree from one pod.
type watch map[lab.Link]rig.Capture

func watchCores(t *testing.T, c *rig.Cluster, aggregation ...string) watch {
	w := watch{}
	for _, l := range c.Lab.Links() {
		if slices.Contains(aggregation, l.A) && strings.HasPrefix(l.B, "core") {
			w[l] = c.Node(t, l.B).Capture(t, l.A, lab.In)
		}
	}
	return w
}

func (w watch) crossed(t *testing.T, datagram rig.Match) (links []lab.Link) {
	for l, capture := range w {
		if len(capture.Frames(t, datagram)) > 0 {
			links = append(links, l)
		}
	}
	return links
}

// cutSilently lasts until the test ends.
func cutSilently(t *testing.T, c *rig.Cluster, a, b string) {
	t.Helper()
	rig.Check(t, c.Lab.CutSilently(a, b))
	t.Cleanup(func() { rig.Check(t, c.Lab.Mend(a, b)) })
}

// farEnd returns the link by which a core that is reached from the first pod goes down into the last.
func farEnd(l lab.Link) (a, b string) {
	return map[string]string{"agg1": "agg7", "agg2": "agg8"}[l.A], l.B
}

// The links that fail are two hops from the switches that must choose another way,
// so only the manager can tell those.
func testManagerRepairsSilentFailures(t *testing.T, c *rig.Cluster) {
	cores := watchCores(t, c, "agg1", "agg2")
	t.Run("unicast", func(t *testing.T) {
		applyTwoTier(t, c, "far")
		from, to := hostNamed(c, "host1").Guest(t, "far/web/a"), hostNamed(c, "host16").Guest(t, "far/web/b")
		from.AwaitReply(t, to.IPv4)
		out, in, arrivals := from.UDP(t, from.IPv4, 0), to.UDP(t, to.IPv4, 0), to.Capture(t, lab.NIC, lab.In)
		arrives := func(text string) {
			rig.Eventually(t, "the flow arrives "+text, func() bool {
				out.Send(t, in.Addr(), []byte(text))
				return len(arrivals.Frames(t, says(text))) > 0
			})
		}
		// The first datagrams go in the envelope, whose hash is another.
		bare := func(f rig.Frame) bool { return says("before the cut")(f) && f[4]|f[5] != 0 }
		rig.Eventually(t, "the flow needs no envelope", func() bool {
			arrives("before the cut")
			return len(cores.crossed(t, bare)) > 0
		})
		a, b := farEnd(cores.crossed(t, bare)[0])
		cutSilently(t, c, a, b)
		arrives("after the cut")
		hostNamed(c, "host1").AwaitReply(t, hostNamed(c, "host16").Address)
	})
	t.Run("multicast", func(t *testing.T) {
		s := newStation(t, c, "pop", 1, 6, 13, 16)
		a, b := farEnd(cores.crossed(t, s.await(t, 1))[0])
		cutSilently(t, c, a, b)
		s.await(t, 1)
		s.expectNoStrays(t)
	})
}

// This is figure 5 of the PortLand paper: each edge of the last pod keeps another aggregation switch.
func testTwoCoresShareAGroup(t *testing.T, c *rig.Cluster) {
	cores, s := watchCores(t, c, "agg1", "agg2"), newStation(t, c, "duet", 1, 6, 13, 16)
	if links := cores.crossed(t, s.await(t, 1)); len(links) != 1 {
		t.Errorf("the group crosses %v, want one core", links)
	}
	cutSilently(t, c, "edge7", "agg7")
	cutSilently(t, c, "edge8", "agg8")
	if links := cores.crossed(t, s.await(t, 1)); len(links) != 2 {
		t.Errorf("the group crosses %v, want two cores", links)
	}
	s.expectNoStrays(t)
}
