//go:build soak

package vmtest

import (
	"testing"

	"weft/vmtest/internal/rig"
)

// There the agent attaches its programs by other calls.
func TestSoakUnitsCapabilitiesOnOldKernel(t *testing.T) {
	rig.RunOnOldKernel(t, "vmtest", "^TestAgentWithTheUnitsCapabilities$")
}

func TestSoakArm64Packages(t *testing.T) {
	out := t.TempDir()
	inClone(t, "make deb rpm", "OUT="+out, "VERSION=v0.1.0", "ARCH=arm64")
	checkContents(t, out, "0.1.0", "arm64")
}
