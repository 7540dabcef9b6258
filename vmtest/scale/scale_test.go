//go:build bench

// Package scale measures a server that has a million ports, and a thousand
// agents without datapaths. docs/benchmark.md has the method.
package scale

import (
	"flag"
	"fmt"
	"runtime/debug"
	"testing"
	"time"

	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

var (
	size = flag.Int("bench.ports", model.MaxPorts, "how many ports the cluster has, in steps of 10,000")
	span = flag.Duration("bench.span", 5*time.Second, "how long each load lasts")
)

func TestMain(m *testing.M) { rig.Main(m) }

// TestBenchDirectory fails only if an answer is wrong, or a change is lost.
func TestBenchDirectory(t *testing.T) {
	if *size <= 0 || *size%10_000 != 0 || *size > model.MaxPorts {
		t.Fatalf("-bench.ports %d: give a multiple of 10000, up to %d", *size, model.MaxPorts)
	}
	l := newLayout(*size)
	say(t, "%d ports, %d tenants, %d agents", l.ports(), l.tenants(), l.hosts)
	t.Run("etcd", func(t *testing.T) { etcdReads(t, l) })
	t.Run("weft", func(t *testing.T) { weft(t, l) })
}

func weft(t *testing.T, l layout) {
	c := newCluster(t, l)
	c.configure()
	c.join()
	c.store("first bindings, with no agent following", l.ports())
	// One collection of all agents' heaps would stop them all, as none would real ones.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(int64(2<<30 + 8000*l.ports())))
	c.follow()

	c.spread(float64(l.hosts)) // a smaller cluster gets smaller loads
	c.store("moves", calls(float64(4*l.hosts)))
	c.restart()
	c.verify()
	c.lookups()
	say(t, "the server's peak since its restart: %d MiB", c.server.memory(t, "VmHWM"))
}

func say(t *testing.T, format string, args ...any) { fmt.Fprintf(t.Output(), format+"\n", args...) }
