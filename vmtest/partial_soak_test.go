//go:build soak

package vmtest

import (
	"testing"

	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

func TestSoakEveryModeServesLargeNetworksAlike(t *testing.T) {
	for _, mode := range []model.Mode{model.ModeSPAIN, model.ModeLESS, model.ModeTorii, model.ModePortLand} {
		t.Run(string(mode), func(t *testing.T) {
			c := testMode(t, rig.Options{Mode: mode, Partial: true})
			t.Run("without a server", func(t *testing.T) {
				from, to := c.Hosts[0].TAP(t, "globex/web/c"), c.Hosts[2].TAP(t, "globex/web/guarded")
				c.Weft(t, "port", "set", to.Path, "--security-group", "")
				c.Settle(t)
				c.Server.Kill(t)
				for range 3 {
					expectReach(t, from, to)
				}
				awaitOwnWay(t, c, c.Hosts[0], from, to)
				awaitOwnWay(t, c, c.Hosts[2], to, from)
			})
		})
	}
}
