//go:build soak

package vmtest

import (
	"testing"

	"weft/internal/model"
	"weft/vmtest/internal/rig"
)

func TestSoakSwitchesCarryGuests(t *testing.T) {
	carryGuests(t, routers("fat-tree:4", 0), bridges("leaf-spine:2x3", false), bridges("fat-tree:4", true), bridges("mesh:6", true))
}

func TestSoakLocationsCrossAFatTree(t *testing.T) {
	crossTrees(t, located("fat-tree:4", model.ModeLESS), located("fat-tree:4", model.ModeTorii), located("fat-tree:4", model.ModePortLand))
}

func TestSoakPortLandOutlastsEachLinkOfAFatTree(t *testing.T) {
	c := rig.New(t, located("fat-tree:4", model.ModePortLand))
	taps := spreadTAPs(t, c, len(c.Hosts))
	outlastEachLink(t, c, taps[0], taps[len(taps)-1])
}

func TestSoakLinuxRoutesMPLS(t *testing.T) {
	rig.RunOnOldKernel(t, "vmtest", "^TestLocationsCrossATree$")
}

func TestSoakSwitchesOnOldKernel(t *testing.T) { rig.RunOnOldKernel(t, "vmtest", "^TestSwitches") }

func TestSoakNoSwitchLearnsAnyOf1000Guests(t *testing.T) { learnNoGuests(t, 1000) }
