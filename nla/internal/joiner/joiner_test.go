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

func (h *host) hear(now time.Duration, term uint64, own bool) bool {
	const silence = 300 * time.Millisecond // JOINER_SILENCE
	if term < h.last.Term && now < h.last.Heard+silence {
		return false
	}
	h.last = News{Term: term, Heard: now, Own: own}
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
			actions[i] = h.Step(c.now, h.fit, h.last)
		}
		for i, h := range c.hosts {
			h.announced = h.announced || actions[i].Announce
			if term := actions[i].Beacon; term != 0 && h.hear(c.now, term, true) {
				for _, other := range c.hosts {
					if other != h && other.side == h.side {
						other.hear(c.now, term, false)
					}
				}
			}
		}
	}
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
		for _, h := range c.hosts {
			h.side = 0
		}
		rapid.SampledFrom(c.hosts).Draw(t, "mended").fit = true
		c.run(time.Second)
		got := c.joiners()
		if len(got) != 1 || !got[0].fit {
			t.Fatalf("the joiners are %+v, want one that is fit", got)
		}
		if c.run(10 * time.Second); len(c.joiners()) != 1 || c.joiners()[0] != got[0] {
			t.Fatal("the joiner changed with nothing wrong")
		}
	})
}
