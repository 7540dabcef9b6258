package rig

import "testing"

func TestVerdict(t *testing.T) {
	const pass, exit0 = "--- PASS: TestA (1.00s)\r", oldKernelExit + "0\r"
	if err := verdict([]string{pass, exit0}); err != nil {
		t.Errorf("a clean run: %v", err)
	}
	for name, console := range map[string][]string{
		"no test":            {"PASS", exit0},
		"an empty selection": {pass, "testing: warning: no tests to run", exit0},
		"a skip":             {pass, "    --- SKIP: TestA/b (0.00s)", exit0},
		"a crash":            {pass, oldKernelExit + "2"},
		"an early stop":      {pass},
		"a kernel warning":   {"[   12.345678] WARNING: CPU: 0 PID: 1 at net/core/dev.c:3286 skb_checksum_help", pass, exit0},
	} {
		if verdict(console) == nil {
			t.Errorf("a run with %s passes", name)
		}
	}
}
