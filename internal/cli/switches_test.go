package cli

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"weft/fabric"
	"weft/internal/switchd/sim"
	"weft/internal/switchd/switchtest"
)

// switches
//
// joins a simulated fabric of two spines and three leaves with the token in stdout. Then:
//
//	switches swap A FAR-A B FAR-B
//	switches unplug SWITCH:PORT
//	switches off SWITCH
func scriptSwitches(ts *testscript.TestScript, _ bool, args []string) {
	running := ts.Value(switchesKey{}).(**switchtest.Fabric)
	switch f := *running; {
	case len(args) == 0:
		f, err := switchtest.Start(sim.LeafSpine(2, 3, 1), ts.ReadFile("stdout"), ts.MkAbs("switches"))
		ts.Check(err)
		ts.Defer(f.Close)
		*running = f
	case args[0] == "swap":
		f.Change(switchtest.Swap(args[1], args[2], args[3], args[4]))
	case args[0] == "unplug":
		f.Change(func(n *sim.Network) { n.Unplug(fabric.ParseEnd(args[1])) })
	case args[0] == "off":
		f.PowerOff(args[1])
	default:
		ts.Fatalf("switches has no %q", args[0])
	}
}

type switchesKey struct{}

// until COUNT PATTERN COMMAND...
//
// runs a command, whatever its status, until so many lines of its stdout match.
func scriptUntil(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[1])
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		_ = ts.Exec(args[2], args[3:]...)
		if strconv.Itoa(len(pattern.FindAllString(ts.ReadFile("stdout"), -1))) == args[0] {
			return
		}
	}
	ts.Fatalf("gave up waiting for %s", strings.Join(args, " "))
}
