//go:build soak

package vmtest

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"weft/vmtest/internal/rig"
)

const churnMetrics = "127.0.0.1:9400"

// A cost has what the daemons and the kernel hold, by name.
type cost map[string]int

// slack is by how many percent each kind of cost may rise. The heap's goal
// follows what was live at the last collection, whenever that was.
var slack = map[string]int{"go_memstats_next_gc_bytes": 30, "go_goroutines": 15, "process_open_fds": 15}

func (c *churn) cost() cost {
	now := cost{}
	for _, d := range c.watched() {
		for line := range strings.Lines(c.Node(c.t, d.Node.Name).Sh(c.t, "curl -sf http://"+churnMetrics+"/metrics")) {
			if name, text, _ := strings.Cut(strings.TrimSpace(line), " "); slack[name] != 0 {
				value, err := strconv.ParseFloat(text, 64)
				rig.Check(c.t, err)
				now[d.Node.Name+" "+name] = int(value)
			}
		}
	}
	if len(now) != len(slack)*len(c.watched()) {
		c.t.Fatalf("some metrics are missing: %v", now)
	}
	for _, h := range c.Hosts {
		pins, err := os.ReadDir(h.PinDir())
		rig.Check(c.t, err)
		now["kernel pins"] += len(pins)
		now["kernel devices"] += strings.Count(h.Sh(c.t, "ip -o link"), "\n")
		now["kernel qdiscs"] += strings.Count(h.Sh(c.t, "tc -o qdisc"), "\n")
		for table := range strings.FieldsSeq("devices places owners networks remotes services") {
			now["kernel "+table+"-entries"] += len(h.Table(c.t, table))
		}
	}
	return now
}

func (c cost) String() string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(c)) {
		parts = append(parts, fmt.Sprint(name, " ", c[name]))
	}
	return strings.Join(parts, ", ")
}

// expectFlat compares the lower of two late costs with the higher of two early ones, so that no one peak decides.
func expectFlat(t *testing.T, early, late [2]cost) {
	for name := range late[0] {
		_, kind, _ := strings.Cut(name, " ")
		if before, now := max(early[0][name], early[1][name]), min(late[0][name], late[1][name]); now*100 > before*(100+slack[kind]) {
			t.Errorf("%s has grown from %d to %d", name, before, now)
		}
	}
}
