package repo_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// TestTheManualsExamplesRun gives a shell the commands of docs/api.md, and compares what they print.
func TestTheManualsExamplesRun(t *testing.T) {
	t.Parallel()
	const address = "192.0.2.1:7460"
	var script, want strings.Builder
	for _, block := range regexp.MustCompile("(?s)```console\n(.*?)```").FindAllStringSubmatch(string(must(os.ReadFile("../docs/api.md"))), -1) {
		for line := range strings.Lines(block[1]) {
			if strings.HasPrefix(line, "$ ") || strings.HasPrefix(line, "> ") {
				script.WriteString(line[2:])
			} else {
				want.WriteString(line)
			}
		}
	}
	if strings.Count(script.String(), "curl") != 1 || !strings.Contains(script.String(), address) {
		t.Fatalf("the examples must have one curl, for the server at %s", address)
	}

	c := newCluster(t)
	shell := exec.CommandContext(c.ctx, "bash", "-eu", "-o", "pipefail", "-c", strings.ReplaceAll(script.String(), address, c.admin.Servers[0]))
	shell.Dir, shell.Env = c.dir, []string{"PATH=" + os.Getenv("PATH"), "CURL_HOME=" + c.dir} // without a proxy
	got, err := shell.CombinedOutput()
	equal(t, "the shell's end", err, nil)
	versions := regexp.MustCompile(`(version(":"| ))\d+`) // they count the server's own writes too
	equal(t, "the output", versions.ReplaceAllString(string(got), "${1}N"), versions.ReplaceAllString(want.String(), "${1}N"))
}
