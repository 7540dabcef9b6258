//go:build bench

package vmtest

import (
	"fmt"
	"testing"
	"time"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// TestBenchSwitchStart times a k=4 fat tree from the start of its first blank
// switch until the guests of all 240 pairs of hosts reach each other.
func TestBenchSwitchStart(t *testing.T) {
	const goal, rounds = 5 * time.Second, 3
	rows := []string{"MODE\tORDER\tCARRIES TRAFFIC AFTER\tAN IDLE SWITCH'S SHARE OF A CORE"}
	for _, mode := range discoveredModes {
		for seed := range uint64(rounds) {
			t.Run(fmt.Sprint(mode, "-", seed), func(t *testing.T) {
				c := rig.New(t, rig.Options{Topology: "fat-tree:4", Mode: mode, Switches: lab.SwitchWeft, HoldSwitches: true})
				c.Apply(t, everyHost(c, 1))
				var guests []*rig.TAP
				for _, h := range c.Hosts {
					guests = append(guests, h.TAP(t, "initech/all/"+h.Name+"-0"))
				}
				c.Settle(t)

				began := time.Now()
				rig.Check(t, c.Lab.LaunchSwitches(t.Context(), seed))
				awaitAllPairs(t, guests)
				took := time.Since(began)
				if took > goal {
					t.Errorf("it took %s, and may take %s", took, goal)
				}
				rig.Check(t, c.Lab.AwaitDiscovery(t.Context()))
				idle := shareOfACore(t, c.Switch(t, "core1").Process().Pid, 3*time.Second)
				rows = append(rows, fmt.Sprintf("%s\t%d\t%.2f s\t%.1f%%", mode, seed, took.Seconds(), 100*idle))
			})
		}
	}
	printTable(t, rows...)
}

// awaitAllPairs waits for a round in which every guest hears every other.
func awaitAllPairs(t *testing.T, guests []*rig.TAP) {
	frames := map[[2]*rig.TAP]rig.Frame{}
	for _, from := range guests {
		for _, to := range guests {
			if from != to {
				frames[[2]*rig.TAP{from, to}] = from.Datagram(t, to.MAC, to.IPv4, "hello")
			}
		}
	}
	rig.Eventually(t, "all guests reach each other", func() bool {
		for pair, frame := range frames {
			pair[1].Drain(t)
			pair[0].Send(t, frame)
			if len(pair[1].Drain(t, rig.Is(frame))) == 0 {
				return false
			}
		}
		return true
	})
}
