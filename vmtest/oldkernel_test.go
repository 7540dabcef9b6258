package vmtest

import (
	"flag"
	"testing"

	"weft/vmtest/internal/rig"
)

var oldKernelRun = flag.String("old-kernel.run", "", "the end-to-end `tests` that TestOldKernel runs, in place of its own choice")

// datapathTests selects, in one set-up, the tests whose names go on as a pattern
// says. Taking the set-ups in turn spares the machine their idle clusters.
func datapathTests(setUp, pattern string) rig.Selection {
	return rig.Selection{Package: "vmtest", Pattern: "^TestDatapath(" + pattern + ")/^" + setUp + "$"}
}

// Emulation is slow, so this runs what depends most on the kernel.
// TestSoakOldKernel runs the rest.
func TestOldKernel(t *testing.T) {
	if *oldKernelRun != "" {
		rig.RunOnOldKernel(t, "vmtest", *oldKernelRun)
		return
	}
	const programs = "^Test(Unicast|SourceCheck$|Router$|GroupsHold|RewrittenFrameEnters|Labels|Successor|GuestCannotTake)"
	for name, selections := range map[string][]rig.Selection{
		"programs": {
			{Package: "internal/bpf"},
			{Package: "nla/internal/datapath", Pattern: programs},
		},
		"wire": {
			datapathTests("wire", "Carries|KeepsOffloads|Receives"),
			{Package: "nla/internal/datapath", Pattern: "^Test(BroadcastReaches|TrialIsLike)"},
			{Package: "internal/switchd/less/kernel", Pattern: "^TestTheFourLabelActions"},
			{Package: "internal/switchd/portland/kernel"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.RunAllOnOldKernel(t, selections...)
		})
	}
}
