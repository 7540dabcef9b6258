// Testreport turns the output of "go test -json" back into that of a plain
// "go test", and adds what that hides: the tests that were skipped. With CI
// set, those fail the run.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
)

func main() {
	if err := report(os.Stdout, os.Stdin, os.Getenv("CI") != ""); err != nil {
		fmt.Println("FAIL:", err)
		os.Exit(1)
	}
}

// An event is a line of input; see "go doc test2json".
type event struct {
	Action, Package, Test, Output string
}

func report(w io.Writer, r io.Reader, strict bool) error {
	held := map[string][]string{} // the output of each test that has not ended
	release := func(test string) {
		fmt.Fprint(w, strings.Join(held[test], ""))
		delete(held, test)
	}
	tests := map[string]int{} // by how they ended
	failed := false

	for in := json.NewDecoder(bufio.NewReader(r)); in.More(); {
		var e event
		if err := in.Decode(&e); err != nil {
			return fmt.Errorf("reading go test's output: %w", err)
		}
		test := e.Package + " " + e.Test
		switch {
		case e.Output == "PASS\n" || strings.HasPrefix(e.Output, "=== "):
		case e.Action == "build-output":
			fmt.Fprint(w, e.Output)
		case e.Action == "output":
			held[test] = append(held[test], e.Output)
		case !slices.Contains([]string{"pass", "fail", "skip"}, e.Action):
		case e.Test == "":
			// After a crash or a timeout, some tests never end.
			for _, unfinished := range slices.Backward(slices.Sorted(maps.Keys(held))) {
				if strings.HasPrefix(unfinished, test) {
					release(unfinished)
				}
			}
			failed = failed || e.Action == "fail"
		default:
			tests[e.Action]++
			if e.Action == "pass" {
				delete(held, test)
			}
			release(test)
		}
	}

	fmt.Fprintf(w, "%d passed, %d failed, %d skipped\n", tests["pass"], tests["fail"], tests["skip"])
	switch {
	case failed:
		return errors.New("a package failed")
	case tests["pass"] == 0:
		return errors.New("no test ran")
	case strict && tests["skip"] > 0:
		return errors.New("with CI set, no test may be skipped")
	}
	return nil
}
