//go:build soak

package vmtest

import (
	"testing"
	"time"

	"weft/vmtest/internal/rig"
)

// Bulk transfers keep the processors and the queues full, which is what raises false alarms.
func TestSoakBusyFabricLosesNothingToFalseAlarms(t *testing.T) {
	c := rig.New(t, rig.Options{Hosts: 3, Wire: true})
	c.Apply(t, twins)
	var guests []*rig.Guest
	for i, port := range []string{"a", "b", "c"} {
		guests = append(guests, c.Hosts[i].Guest(t, "acme/web/"+port))
	}
	c.Settle(t)
	var flows []*rig.Flow
	for i, g := range guests {
		next := guests[(i+1)%len(guests)]
		g.Ping(t, next.IPv4)
		g.Ping(t, next.IPv6)
		flows = append(flows, g.Flow(t, next, next.IPv4), g.Flow(t, next, next.IPv6))
	}
	for i, end := 0, time.Now().Add(2*time.Minute); time.Now().Before(end); i++ {
		to := guests[(i+2)%len(guests)]
		guests[i%len(guests)].Transfer(t, to.Node, to.IPv4, 20<<20)
	}
	for _, f := range flows {
		f.Finish(t)
	}
}
