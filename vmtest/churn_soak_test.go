//go:build soak

package vmtest

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	gocmp "github.com/google/go-cmp/cmp"

	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

var churnTime = flag.Duration("churn", 30*time.Minute, "how long TestSoakChurn lasts")

// soakSeed returns SOAK_SEED, which chooses what a soak does. The clock decides how far it gets.
func soakSeed(t *testing.T) uint64 {
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("SOAK_SEED"), "1"), 10, 64)
	rig.Check(t, err)
	return seed
}

// TestSoakChurn changes and breaks a cluster at random, under traffic. Six times
// it puts all back as it was, and then everything must work, and cost what it did.
func TestSoakChurn(t *testing.T) {
	t.Parallel()
	for _, mode := range []model.Mode{model.ModeVLB, model.ModeTorii} { // with a header, and without
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			const rounds = 6
			c := newChurn(t, mode, soakSeed(t))
			var costs []cost
			for round := range uint64(rounds) {
				c.rng = rand.New(rand.NewPCG(soakSeed(t), round))
				for end := time.Now().Add(*churnTime / rounds); time.Now().Before(end) && !t.Failed(); {
					c.step()
				}
				c.restore()
				costs = append(costs, c.cost())
				t.Logf("after %d steps, and %d frames delivered: %v", c.steps, c.traffic.delivered.Load(), costs[len(costs)-1])
			}
			// The first rounds fill caches, and the store's history.
			expectFlat(t, [2]cost(costs[1:]), [2]cost(costs[rounds-2:]))
			c.traffic.stop()
			for _, h := range c.Hosts {
				expectFreshTables(t, c.Cluster, h)
			}
		})
	}
}

// expectFreshTables compares a host's tables with those of an agent that has
// neither tables nor a cache to start from. The routes are left out: each names
// the revision at which its agent worked it out.
func expectFreshTables(t *testing.T, c *rig.Cluster, h *rig.Host) {
	read := func() map[string]map[string]string {
		c.Settle(t)
		tables := map[string]map[string]string{}
		for name := range strings.FieldsSeq("devices ports places owners networks audiences senders hosts stations numbers ways remotes services mappings entrances forbidden") {
			tables[name] = h.Table(t, name)
		}
		return tables
	}
	worn := read()
	h.Agent.Kill(t)
	rig.Check(t, os.RemoveAll(h.PinDir()))
	rig.Check(t, os.Remove(filepath.Join(h.DataDir(), "directory.cache")))
	h.Agent.Start(t)
	c.WaitHealthy(t)
	if diff := gocmp.Diff(read(), worn); diff != "" || len(worn["places"]) == 0 {
		t.Errorf("the tables of %s differ (-fresh +worn):\n%.4000s", h.Name, diff)
	}
}

// A churn is a cluster of twin tenants, and what has been done to it. The first
// host's agent and the first server are never killed, so that their leaks add up.
type churn struct {
	*rig.Cluster
	t       *testing.T
	rng     *rand.Rand // begins anew with each round, as all else does
	traffic *churnTraffic
	steps   int

	seats   []*seat
	opened  map[string]int // for each tenant, how far past firstOpened is the one port that its group allows to all
	closed  map[string]int // and the port that it allowed before
	cut     [2]string
	stopped *rig.Daemon
}

// A seat is a port that may exist, and may run.
type seat struct {
	tenant, network string
	subnet, number  int
	exists          bool
	host            *rig.Host // nil while it runs nowhere
	tap             *rig.TAP
}

func (s *seat) path() string { return fmt.Sprintf("%s/%s/p%d", s.tenant, s.network, s.number) }

// group leaves one seat of each tenant outside the group of the rest.
func (s *seat) group() string {
	if s.subnet == 1 && s.number == 17 {
		return "other"
	}
	return "own"
}

const firstOpened = 1000

func newChurn(t *testing.T, mode model.Mode, seed uint64) *churn {
	c := &churn{
		Cluster: rig.New(t, rig.Options{Topology: "leaf-spine:2x4", Mode: mode, Servers: 3}),
		t:       t, opened: map[string]int{}, closed: map[string]int{"acme": 1, "globex": 1},
	}
	for _, d := range c.watched() {
		d.Stop(t)
		d.Start(t, "--metrics-listen", churnMetrics)
	}
	c.WaitHealthy(t) // an agent may have lost the first server before it had heard of the others
	c.Settle(t)
	for _, tenant := range []string{"acme", "globex"} {
		for i, network := range []string{"web", "db"} {
			for number := 10; number < 18; number++ {
				c.seats = append(c.seats, &seat{tenant: tenant, network: network, subnet: i + 1, number: number})
			}
		}
	}
	c.traffic = startChurnTraffic(t, seed)
	c.restore()
	return c
}

func (c *churn) watched() []*rig.Daemon { return []*rig.Daemon{c.Hosts[0].Agent, c.Server} }

func (c *churn) apply() {
	var config strings.Builder
	config.WriteString("tenants:\n")
	for i, s := range c.seats {
		if i == 0 || c.seats[i-1].tenant != s.tenant {
			fmt.Fprintf(&config, "  %s:\n    routers: {main: {networks: [web, db]}}\n", s.tenant)
			fmt.Fprintf(&config, "    security-groups:\n      own: {ingress: [{from-group: own}, {protocol: udp, dst-ports: [%d]}]}\n", firstOpened+c.opened[s.tenant])
			config.WriteString("      other: {ingress: [{from-group: own}]}\n    networks:\n")
		}
		if i == 0 || c.seats[i-1].network != s.network {
			fmt.Fprintf(&config, "      %s:\n        subnets: [10.0.%d.0/24]\n        ports:\n", s.network, s.subnet)
		}
		if s.exists {
			fmt.Fprintf(&config, "          p%[2]d: {mac: \"52:54:00:00:0%[1]d:%[2]d\", ips: [10.0.%[1]d.%[2]d], security-groups: %[3]s}\n", s.subnet, s.number, s.group())
		}
	}
	c.Apply(c.t, config.String(), "--prune")
}

// step makes one change, or undoes one.
func (c *churn) step() {
	c.steps++
	s, host := c.seats[c.rng.IntN(len(c.seats))], c.Hosts[c.rng.IntN(len(c.Hosts))]
	roll, detail := c.rng.IntN(100), c.rng.IntN(1<<10)
	switch {
	case roll < 4:
		c.toggleDaemon(detail)
	case roll < 10:
		c.toggleLink(detail)
	case roll < 20:
		if detail != c.opened[s.tenant] {
			c.closed[s.tenant], c.opened[s.tenant] = firstOpened+c.opened[s.tenant], detail
		}
		c.apply()
	case host.Agent == c.stopped || s.host != nil && s.host.Agent == c.stopped && roll >= 70:
	case !s.exists:
		s.exists = true
		c.apply()
	case roll < 70:
		c.place(s, host, detail%2 == 0)
	case s.host != nil:
		c.unplug(s, detail%2 == 0)
	default:
		s.exists = false
		c.apply()
	}
	time.Sleep(50 * time.Millisecond) // for the traffic to meet this state
}

// place starts a guest on a host, or moves it there: live, or by force.
func (c *churn) place(s *seat, to *rig.Host, live bool) {
	if s.host == to {
		return
	}
	tap := to.UnattachedTAP(c.t, c.Port(c.t, s.path()))
	attach := []string{"port", "attach", s.path(), "--dev", tap.Device}
	switch {
	case s.host == nil:
		to.Weft(c.t, attach...)
	case live:
		to.Weft(c.t, append(attach, "--incoming")...)
		tap.Send(c.t, rarp(c.t, tap))
	default:
		to.Weft(c.t, append(attach, "--move")...)
	}
	c.traffic.replace(s.tap, tap)
	s.host, s.tap = to, tap
	c.awaitBinding(s, to.Name)
}

// unplug ends a guest, whose host is told or else finds its device gone.
func (c *churn) unplug(s *seat, told bool) {
	if told {
		s.host.Weft(c.t, "port", "detach", s.path())
	}
	c.traffic.replace(s.tap, nil)
	s.host, s.tap = nil, nil
	c.awaitBinding(s, "")
}

func (c *churn) awaitBinding(s *seat, host string) {
	rig.Eventually(c.t, fmt.Sprintf("%s is on %q", s.path(), host), func() bool { return hostOf(c.t, c.Cluster, s.path()) == host })
}

func (c *churn) toggleLink(choice int) {
	if c.cut != [2]string{} {
		rig.Check(c.t, c.Lab.Mend(c.cut[0], c.cut[1]))
		c.cut = [2]string{}
		return
	}
	c.cut = [2]string{fmt.Sprint("leaf", 1+choice%4), fmt.Sprint("spine", 1+choice/4%2)}
	cut := c.Lab.Cut
	if choice/8%2 == 0 {
		cut = c.Lab.CutSilently
	}
	rig.Check(c.t, cut(c.cut[0], c.cut[1]))
}

func (c *churn) toggleDaemon(choice int) {
	if c.stopped != nil {
		c.stopped.Start(c.t)
		c.stopped = nil
	} else {
		c.stopped = []*rig.Daemon{c.Hosts[1].Agent, c.Hosts[2].Agent, c.Hosts[3].Agent, c.Servers[1], c.Servers[2]}[choice%5]
		c.stopped.Kill(c.t)
	}
	rig.Eventually(c.t, "the cluster takes changes", func() bool {
		_, err := c.Server.Node.Output(rig.Context(c.t), "weft", "tenant", "create", "probe")
		_, errDelete := c.Server.Node.Output(rig.Context(c.t), "weft", "tenant", "delete", "probe")
		return err == nil && errDelete == nil
	})
	c.WaitHealthy(c.t)
}

// restore mends all, and runs each guest on a host of its own number. Each must then reach
// all of its tenant, but one outside the group only by the port that was opened last.
func (c *churn) restore() {
	if c.stopped != nil {
		c.toggleDaemon(0)
	}
	if c.cut != [2]string{} {
		c.toggleLink(0)
	}
	for _, s := range c.seats {
		s.exists = true
	}
	c.apply()
	for _, s := range c.seats {
		c.place(s, c.Hosts[s.number%len(c.Hosts)], false)
	}
	c.Settle(c.t)
	for _, from := range c.seats {
		for _, to := range c.seats {
			if from == to || from.tenant != to.tenant {
				continue
			}
			if opened := firstOpened + c.opened[from.tenant]; from.group() == "own" {
				c.traffic.expectReach(from.tap, to.tap, rig.DiscardPort)
			} else {
				c.traffic.expectReach(from.tap, to.tap, opened, opened+1, c.closed[from.tenant])
			}
		}
	}
}
