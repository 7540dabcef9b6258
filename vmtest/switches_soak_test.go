//go:build soak

package vmtest

import (
	"testing"

	"weft/vmtest/internal/rig"
)

func TestSoakSwitchesCarryGuests(t *testing.T) {
	carryGuests(t, routers("fat-tree:4", 0), bridges("leaf-spine:2x3", false), bridges("fat-tree:4", true), bridges("mesh:6", true))
}

func TestSoakSwitchesOnOldKernel(t *testing.T) { rig.RunOnOldKernel(t, "vmtest", "^TestSwitches") }

func TestSoakNoSwitchLearnsAnyOf1000Guests(t *testing.T) { learnNoGuests(t, 1000) }
