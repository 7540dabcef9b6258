//go:build bench

package vmtest

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// TestBenchMulticastRecovery is [TestBenchRecovery] for groups that PortLand's switches replicate.
func TestBenchMulticastRecovery(t *testing.T) {
	c := rig.New(t, rig.Options{Topology: "fat-tree:4", Mode: model.ModePortLand, Switches: lab.SwitchWeft, NoFailover: true})
	config := "tenants:\n  acme:\n    networks:\n      radio:\n        subnets: [10.0.0.0/24]\n        broadcast-limit: 100000\n        ports:\n"
	for _, h := range c.Hosts {
		config += "          " + h.Name + ": {}\n"
	}
	c.Apply(t, config)
	var guests []*rig.Guest
	for _, h := range c.Hosts {
		guests = append(guests, settledGuest(t, h, "acme/radio/"+h.Name))
	}

	group := channel.Addr()
	// transmit starts a group, and returns a flow for each member once it has its tree.
	transmit := func(t *testing.T, sender int, members ...int) (beats []*beat) {
		group = group.Next()
		out := guests[sender].UDP(t, guests[sender].IPv4, 0)
		for i, m := range members {
			b := &beat{from: c.Hosts[sender], to: c.Hosts[m], out: out, target: netip.AddrPortFrom(group, uint16(5000+10*sender+i)), arrived: map[uint32]bool{}}
			go b.listen(joinGroup(t, guests[m], b.target))
			beats = append(beats, b)
		}
		uplink, err := c.Hosts[sender].Node.Node.Capture(lab.NIC, lab.Out)
		rig.Check(t, err)
		defer uplink.Close()
		rig.Eventually(t, "the group has its tree", func() bool {
			beats[0].send(0)
			frames, err := uplink.Frames()
			rig.Check(t, err)
			return slices.ContainsFunc(frames, onTree)
		})
		return beats
	}

	// As in figure 5 of the paper, no one core reaches all three members after two cuts.
	t.Run("two cores", func(t *testing.T) {
		beats := transmit(t, 0, 12, 15, 6)
		failed := []lab.Link{{A: "edge7", B: "agg7"}, {A: "edge8", B: "agg8"}}
		var outages []float64
		for range 2 * *recoveries {
			awaitBeats(t, beats)
			var began time.Time
			beatWhile(t, beats, func() {
				time.Sleep(20*time.Millisecond + rand.N(10*time.Millisecond))
				began = time.Now()
				atOnce(t, failed, c.Lab.CutSilently)
				time.Sleep(repairTime)
			})
			var longest time.Duration
			for _, b := range beats {
				outage, repaired := b.outage(began)
				if longest = max(longest, outage); !repaired {
					t.Fatalf("%s no longer gets the group", b.to.Name)
				}
			}
			outages = append(outages, longest.Seconds()*1e3)
			atOnce(t, failed, c.Lab.Mend)
		}
		printTable(t, "longest outage of a member, in ms: median\tmost", fmt.Sprintf("%.1f\t%.1f", median(outages), slices.Max(outages)))
	})

	// Each edge sends to both hosts of one in another pod, so a group's links are those of one flow.
	t.Run("random", func(t *testing.T) {
		var beats []*beat
		for i := 0; i < len(c.Hosts); i += 2 {
			to := (i + 6) % len(c.Hosts)
			beats = append(beats, transmit(t, i, to, to+1)[0])
		}
		measureRecovery(t, c, beats, c.Lab.CutSilently)
	})
}
