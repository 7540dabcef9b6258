package joiner

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"weft/internal/model"
)

// A host has a candidate, and what its datapath makes of beacons.
type host struct {
	Candidate
	last      News
	fit       bool
	side      int // of a partition
	announced bool
}

func (h *host) hear(now time.Duration, term uint64, own, tunnelled bool) bool {
	const silence = 300 * time.Millisecond // JOINER_SILENCE
	if term < h.last.Term && now < h.last.Heard+silence {
		return false
	}
	if h.last = (News{Term: term, Heard: now, Tunnelled: h.last.Tunnelled, Own: own}); tunnelled {
		h.last.Tunnelled = now
	}
	return true
}

type cluster struct {
	now   time.Duration
	hosts []*host
}

func newCluster(size int) *cluster {
	c := &cluster{now: time.Hour}
	for i := range size {
		c.hosts = append(c.hosts, &host{Candidate: Candidate{Host: model.HostID(size - i), Rank: i}, fit: true})
	}
	return c
}

func (c *cluster) run(d time.Duration) {
	for end := c.now + d; c.now < end; c.now += Tick {
		actions := make([]Action, len(c.hosts)) // all decide before any hears
		for i, h := range c.hosts {
			actions[i] = h.Step(c.now, h.fit, h.last, func(joiner model.HostID) bool { return c.prevails(h, joiner) })
		}
		for i, h := range c.hosts {
			h.announced = h.announced || actions[i].Announce
			if term := actions[i].Beacon; term != 0 && h.hear(c.now, term, true, true) {
				for _, other := range c.hosts {
					if other != h {
						other.hear(c.now, term, false, other.side == h.side)
					}
				}
			}
		}
	}
}

func (c *cluster) prevails(h *host, joiner model.HostID) bool {
	beside := 0
	for _, other := range c.hosts {
		if other.side == h.side {
			if beside++; other.Host == joiner {
				return false
			}
		}
	}
	return 2*beside > len(c.hosts)
}

func (c *cluster) joiners() (all []*host) {
	for _, h := range c.hosts {
		if h.last.Own {
			all = append(all, h)
		}
	}
	return all
}

func TestTheFirstFitHostJoinsWithinASecondAndStays(t *testing.T) {
	c := newCluster(8)
	for i, h := range c.hosts {
		c.run(time.Second - Tick)
		if got := c.joiners(); len(got) != 1 || got[0] != h || !h.announced {
			t.Fatalf("with %d hosts unfit the joiners are %+v, want the next alone, announced", i, got)
		}
		h.fit = i == len(c.hosts)-1
	}
	c.hosts[0].fit = true
	if c.run(time.Minute); c.hosts[0].last.Own {
		t.Error("a host that came back displaced one that works")
	}
}

func TestOneJoinerIsLeftAfterAnyTrouble(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := newCluster(rapid.IntRange(1, 5).Draw(t, "hosts"))
		for range rapid.IntRange(0, 20).Draw(t, "events") {
			h := rapid.SampledFrom(c.hosts).Draw(t, "host")
			h.fit, h.side = rapid.Bool().Draw(t, "fit"), rapid.IntRange(0, 2).Draw(t, "side")
			if rapid.Bool().Draw(t, "reboots") {
				*h = host{Candidate: Candidate{Host: h.Host, Rank: h.Rank}, fit: h.fit, side: h.side}
			}
			c.run(Tick * time.Duration(rapid.IntRange(0, 30).Draw(t, "ticks")))
		}
		rapid.SampledFrom(c.hosts).Draw(t, "mended").fit = true
		c.run(2 * time.Second)
		got := c.joiners()
		if len(got) != 1 || !got[0].fit {
			t.Fatalf("the joiners are %+v, want one that is fit", got)
		}
		if c.run(10 * time.Second); len(c.joiners()) != 1 || c.joiners()[0] != got[0] {
			t.Fatal("the joiner changed with nothing wrong")
		}
	})
}

func TestTheLargerSideOfASplitFabricJoins(t *testing.T) {
	c := newCluster(3)
	c.run(time.Second)
	for _, step := range []struct{ cutOff, joiner int }{{1, 0}, {0, 1}} {
		c.hosts[step.cutOff].side = 1
		c.run(time.Second)
		if got := c.joiners(); len(got) != 1 || got[0] != c.hosts[step.joiner] {
			t.Fatalf("with host %d cut off the joiners are %+v, want host %d", step.cutOff, got, step.joiner)
		}
		c.hosts[step.cutOff].side = 0
	}
}
