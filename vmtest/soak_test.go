//go:build soak

package vmtest

import (
	"testing"
	"time"

	"weft/internal/lab"
	"weft/vmtest/internal/rig"
)

// Ten minutes outlast the kernel's neighbour entries, and a switch's learned MACs.
func TestSoakFirstPacketAfterIdling(t *testing.T) {
	var wakers []func(*testing.T)
	for _, options := range []rig.Options{{Hosts: 3}, {Hosts: 3, Wire: true, KernelReceive: true}, {Hosts: 3, Wire: true, Flat: true}} {
		wakers = append(wakers, fallIdle(t, rig.New(t, options)))
	}
	time.Sleep(10 * time.Minute)
	for _, wake := range wakers {
		wake(t)
	}
}

// fallIdle has guests talk once. It returns a function that has them do so
// again, with no frame lost, flooded or left to the agent.
func fallIdle(t *testing.T, c *rig.Cluster) (wake func(*testing.T)) {
	c.Apply(t, twins)
	c.Apply(t, plain)
	var managed, lan [3]*rig.TAP
	for i, name := range []string{"a", "b", "c"} {
		managed[i], lan[i] = c.Hosts[i].TAP(t, "acme/web/"+name), c.Hosts[i].TAP(t, "initech/lan/"+name)
	}
	c.Settle(t)
	nested := rig.Port{MAC: strangeMAC}
	hello := exotic(t, nested, lan[0].Port, 100)
	lan[1].Send(t, hello)
	lan[0].Until(t, hello)
	expectOnlyEachOther(t, managed[0], managed[1])

	return func(t *testing.T) {
		missed := c.Hosts[0].Capture(t, slowDevice, lab.Out)
		expectOnlyEachOther(t, managed[0], managed[1])
		managed[0].Resolve(t, managed[1].Port)
		answer := exotic(t, lan[0].Port, nested, 100)
		lan[0].Send(t, answer)
		lan[1].Until(t, answer)

		expectOnlyEachOther(t, managed[0], managed[2])
		last := exotic(t, lan[0].Port, lan[2].Port, 100)
		lan[0].Send(t, last)
		if flooded := lan[2].Until(t, last); len(flooded) > 0 {
			t.Errorf("a frame for a learned MAC was flooded:\n%s", flooded[0])
		}
		if frames := missed.Frames(t); len(frames) > 0 {
			t.Errorf("the tables had forgotten the way for\n%s", frames[0])
		}
	}
}

func TestSoakOffloads(t *testing.T) {
	var all []offloads
	levels := []offload{everything, checksums, nothing}
	for i := range 3 * 3 * 3 * 3 {
		all = append(all, offloads{levels[i/27], levels[i/9%3], levels[i/3%3], levels[i%3]})
	}
	rig.EachDatapath(t, func(t *testing.T, c *rig.Cluster) { talkWithOffloads(t, c, all) })
}

func TestSoakDaemonsDieAndReturnInEveryPairOfOrders(t *testing.T) {
	c := rig.New(t, rig.Options{})
	underTraffic(t, c, func(check func()) {
		for _, kills := range orders {
			for _, starts := range orders {
				killAndRestart(t, c, kills, starts, check)
			}
		}
	})
}

func TestSoakBroadcastReaches500Ports(t *testing.T) {
	rig.EachVariant(t, func(t *testing.T, options rig.Options) {
		options.Hosts = 3
		broadcastAmong(t, rig.New(t, options), 500)
	})
}

func TestSoakHundredMoves(t *testing.T) { moveAtRandom(t, 100) }

func TestSoakOldKernel(t *testing.T) {
	t.Run("programs", func(t *testing.T) {
		t.Parallel()
		rig.RunAllOnOldKernel(t, rig.Selection{Package: "nla/internal/datapath"}, rig.Selection{Package: "nla/internal/outside", Pattern: "^TestCarries$"})
	})
	t.Run("switches", func(t *testing.T) {
		t.Parallel()
		var selections []rig.Selection
		for _, pkg := range []string{"plane", "less/kernel", "portland/kernel", "torii"} {
			selections = append(selections, rig.Selection{Package: "internal/switchd/" + pkg})
		}
		rig.RunAllOnOldKernel(t, selections...)
	})
	for _, setUp := range []string{"offloads", "wire", "bridge", "bond", "vlan"} {
		t.Run(setUp, func(t *testing.T) {
			t.Parallel()
			rig.RunAllOnOldKernel(t, datapathTests(setUp, ""))
		})
	}
}
