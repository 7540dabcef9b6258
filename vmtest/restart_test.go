package vmtest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"weft/vmtest/internal/rig"
)

// An order is one of the server (0) and the agents of the first two hosts.
type order [3]int

var orders = []order{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}}

// underTraffic runs disturb while two guests stream to each other and hold a
// connection, none of which may suffer. Disturb calls check at each stage.
func underTraffic(t *testing.T, c *rig.Cluster, disturb func(check func())) {
	c.Apply(t, twins)
	a, b, asker := c.Hosts[0].Guest(t, "acme/web/a"), c.Hosts[1].Guest(t, "acme/web/b"), c.Hosts[0].TAP(t, "acme/web/c")
	c.Settle(t)
	flows := []*rig.Flow{a.Flow(t, b, b.IPv4), b.Flow(t, a, a.IPv6)}
	near, far := a.Connect(t, b.Node, b.IPv4)

	check := func() {
		t.Helper()
		for _, flow := range flows {
			flow.Advance(t)
		}
		asker.Resolve(t, b.Port)
		deadline, word := time.Now().Add(rig.Patience()), []byte("still here")
		rig.Check(t, errors.Join(near.SetDeadline(deadline), far.SetDeadline(deadline)))
		_, err := near.Write(word)
		rig.Check(t, err)
		_, err = io.ReadFull(far, word)
		rig.Check(t, err)
	}
	check()
	disturb(check)
	check()
	for _, flow := range flows {
		flow.Finish(t)
	}
}

func killAndRestart(t *testing.T, c *rig.Cluster, kills, starts order, check func()) {
	t.Helper()
	daemons := []*rig.Daemon{c.Server, c.Hosts[0].Agent, c.Hosts[1].Agent}
	for _, i := range kills {
		daemons[i].Kill(t)
		check()
	}
	for _, i := range starts {
		daemons[i].Start(t)
		check()
	}
	c.WaitHealthy(t)
	c.Settle(t)
}

func TestDatapathOutlivesItsDaemons(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		underTraffic(t, c, func(check func()) { killAndRestart(t, c, order{1, 0, 2}, order{1, 0, 2}, check) })
	})
}

func TestDaemonsDieAndReturnInAnyOrder(t *testing.T) {
	t.Parallel()
	c := rig.New(t, rig.Options{Wire: true})
	underTraffic(t, c, func(check func()) {
		for _, o := range orders {
			killAndRestart(t, c, o, o, check)
		}
	})
}

func TestDatapathIsUpgradedInPlace(t *testing.T) {
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) {
		underTraffic(t, c, func(check func()) {
			agent := c.Hosts[1].Agent
			old := programsOf(t, agent)
			agent.Stop(t)
			check()
			// An upgrade may also lose its cache, to a new format.
			rig.Check(t, os.Remove(filepath.Join(agent.Node.DataDir(), "directory.cache")))
			agent.Start(t)
			c.WaitHealthy(t)
			rig.Eventually(t, "no device runs the old programs", func() bool { return !slices.ContainsFunc(old, isLoaded) })
		})
	})
}

// programsOf returns the eBPF programs that a daemon has open.
func programsOf(t *testing.T, d *rig.Daemon) (ids []ebpf.ProgramID) {
	t.Helper()
	files, err := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", d.Process().Pid))
	rig.Check(t, err)
	for _, file := range files {
		info, _ := os.ReadFile(file) // a connection may have closed meanwhile
		for line := range strings.Lines(string(info)) {
			var id ebpf.ProgramID
			if _, err := fmt.Sscanf(line, "prog_id: %d", &id); err == nil {
				ids = append(ids, id)
			}
		}
	}
	if len(ids) == 0 {
		t.Fatalf("%s has no programs", d)
	}
	return ids
}

func isLoaded(id ebpf.ProgramID) bool {
	program, err := ebpf.NewProgramFromID(id)
	if err == nil {
		program.Close()
	}
	return !errors.Is(err, os.ErrNotExist)
}
