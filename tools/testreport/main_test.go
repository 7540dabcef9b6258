package main

import (
	"strings"
	"testing"
)

func TestReport(t *testing.T) {
	const (
		passes = `{"Action":"output","Package":"p","Test":"TestA","Output":"chatter\n"}
			{"Action":"pass","Package":"p","Test":"TestA"}`
		skips = `{"Action":"output","Package":"p","Test":"TestB","Output":"needs root\n"}
			{"Action":"skip","Package":"p","Test":"TestB"}`
		hangs   = `{"Action":"output","Package":"p","Test":"TestC","Output":"panic: timed out\n"}`
		ok      = `{"Action":"output","Package":"p","Output":"ok p\n"} {"Action":"pass","Package":"p"}`
		fail    = `{"Action":"output","Package":"p","Output":"FAIL p\n"} {"Action":"fail","Package":"p"}`
		noTests = `{"Action":"skip","Package":"q"}`
	)
	for _, tt := range []struct {
		name, in      string
		strict, fails bool
		out           string
	}{
		{"a package without tests is no skip", passes + ok + noTests, true, false, "ok p\n1 passed, 0 failed, 0 skipped\n"},
		{"a skip is shown", passes + skips + ok, false, false, "needs root\nok p\n1 passed, 0 failed, 1 skipped\n"},
		{"a skip fails in CI", passes + skips + ok, true, true, "needs root\nok p\n1 passed, 0 failed, 1 skipped\n"},
		{"a timeout is shown", passes + hangs + fail, false, true, "panic: timed out\nFAIL p\n1 passed, 0 failed, 0 skipped\n"},
		{"nothing ran", "", false, true, "0 passed, 0 failed, 0 skipped\n"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			var out strings.Builder
			err := report(&out, strings.NewReader(tt.in), tt.strict)
			if (err != nil) != tt.fails || out.String() != tt.out {
				t.Errorf("got %q and error %v, want %q and failure %v", out.String(), err, tt.out, tt.fails)
			}
		})
	}
}
