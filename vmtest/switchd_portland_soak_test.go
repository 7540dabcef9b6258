//go:build soak

package vmtest

import (
	"testing"

	"weft/internal/lab"
	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

// The network is a large one, of which hosts know only who listens at all.
func TestSoakTreesOutlastEachServerAndTheAgent(t *testing.T) {
	c := rig.New(t, rig.Options{Topology: "leaf-spine:2x3", Mode: model.ModePortLand, Switches: lab.SwitchWeft, Servers: 3, Partial: true})
	s := newStation(t, c, "jazz", 1, 2, 3)
	s.await(t, 1)
	for _, server := range c.Servers {
		server.Kill(t)
		// A new tree shows that there is a manager, and that the agents reach it.
		newStation(t, c, "after-"+server.Node.Name, 1, 2, 3).await(t, 1)
		s.await(t, 1)
		server.Start(t)
		c.WaitHealthy(t)
	}
	agent := c.Hosts[0].Agent
	agent.Kill(t)
	s.await(t, 2)
	agent.Start(t)
	s.await(t, 1)
	s.expectNoStrays(t)
}
