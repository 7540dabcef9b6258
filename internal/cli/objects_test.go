package cli

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"

	"github.com/rogpeppe/go-internal/testscript"
)

// version VARIABLE
//
// sets the variable to the first version in the JSON in stdout.
func scriptVersion(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(`"version": (\d+)`).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("stdout has no version")
	}
	ts.Setenv(args[0], match[1])
}

// ports COUNT FILE
//
// writes a file with so many ports in the network large/n.
func scriptPorts(ts *testscript.TestScript, _ bool, args []string) {
	count, err := strconv.Atoi(args[0])
	ts.Check(err)
	var text strings.Builder
	text.WriteString("tenants:\n large:\n  networks:\n   n:\n    ports:\n")
	for i := range count {
		fmt.Fprintf(&text, "     p%d:\n", i)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), []byte(text.String()), 0o600))
}

// unversion
//
// prints stdout again with N for each object's version, which is the store's to choose.
func scriptUnversion(ts *testscript.TestScript, _ bool, _ []string) {
	text := regexp.MustCompile(`(version"?: )[1-9]\d*`).ReplaceAllString(ts.ReadFile("stdout"), "${1}N")
	fmt.Fprint(ts.Stdout(), text)
}
