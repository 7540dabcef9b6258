package datapath

import (
	"testing"

	"pgregory.net/rapid"
)

func TestAPackedRouteLosesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var r bpfRoute
		for at, b := range rapid.MapOf(rapid.IntRange(0, len(r.bytes())-1), rapid.Byte()).Draw(t, "bytes") {
			r.bytes()[at] = b
		}
		if got := r.pack().unpack(); string(got.bytes()) != string(r.bytes()) {
			t.Fatalf("got %+v", got)
		}
	})
}
