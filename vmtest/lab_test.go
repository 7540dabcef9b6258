package vmtest

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"weft/vmtest/internal/rig"
)

const demoDir = `/run/weft-demo-\d+`

// processesMatching returns the command lines that match a pattern.
func processesMatching(t *testing.T, pattern string) (found []string) {
	t.Helper()
	files, err := filepath.Glob("/proc/[0-9]*/cmdline")
	rig.Check(t, err)
	wanted := regexp.MustCompile(pattern)
	for _, file := range files {
		// The process may have ended meanwhile.
		if line, _ := os.ReadFile(file); wanted.Match(line) {
			found = append(found, strings.ReplaceAll(string(line), "\x00", " "))
		}
	}
	return found
}

// runDemo runs the demo with a /run of its own, and with no other program in
// reach. It calls meanwhile with the demo's process group and its output, and
// fails the test if anything is left afterwards.
func runDemo(t *testing.T, meanwhile func(group int, output *bufio.Reader)) (string, error) {
	t.Helper()
	run := rig.Scratch(t)
	cmd := exec.CommandContext(t.Context(), "unshare", "--mount", "sh", "-ec", `mount --bind "$0" /run; PATH= exec "$1" demo`, run, rig.Binary())
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	pipe, err := cmd.StdoutPipe()
	rig.Check(t, err)
	cmd.Stderr = cmd.Stdout
	rig.Check(t, cmd.Start())
	var all strings.Builder
	output := bufio.NewReader(io.TeeReader(pipe, &all))
	meanwhile(cmd.Process.Pid, output)
	_, err = io.Copy(io.Discard, output)
	rig.Check(t, err)
	outcome := cmd.Wait()

	files, err := filepath.Glob(run + "/weft*")
	rig.Check(t, err)
	if left := slices.Concat(files, processesMatching(t, demoDir)); len(left) > 0 {
		t.Errorf("the demo left %q, and said:\n%s", left, &all)
	}
	return all.String(), outcome
}

func TestDemo(t *testing.T) {
	said, err := runDemo(t, func(int, *bufio.Reader) {})
	if err != nil {
		t.Fatalf("%v\n%s", err, said)
	}
	rig.Mentions(t, said, "pings fd00:1::12", "globex2 sees 0", "acme2 sees 0", "The lab is removed")
}

func TestDemoCleansUpAfterCtrlC(t *testing.T) {
	interrupted := 0
	for _, moment := range []struct{ after, running string }{
		{after: "Building"},
		{after: "Building", running: "/server"},
		{after: "Building", running: "/host2"},
		{after: "The tenants stay apart"},
	} {
		said, err := runDemo(t, func(group int, output *bufio.Reader) {
			for line := ""; !strings.Contains(line, moment.after); {
				var err error
				line, err = output.ReadString('\n')
				rig.Check(t, err)
			}
			rig.Eventually(t, moment.running+" runs, or the demo has ended", func() bool {
				demo, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", group))
				return moment.running == "" || len(demo) == 0 || len(processesMatching(t, demoDir+moment.running)) > 0
			})
			rig.Check(t, syscall.Kill(-group, syscall.SIGINT))
		})
		if err != nil { // else it was quicker than the test
			interrupted++
			rig.Mentions(t, said, "interrupted; the lab is removed")
		}
	}
	if interrupted == 0 {
		t.Error("the demo ignores Ctrl-C")
	}
}

// labCommand returns what runs weft lab in a directory of its own, and checks its exit status.
func labCommand(t *testing.T) (lab func(status int, command string) string, dir string) {
	dir = filepath.Join(rig.Scratch(t), "lab")
	lab = func(status int, command string) string {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), rig.Binary(), append([]string{"lab"}, strings.Fields(command)...)...)
		cmd.Env = append(os.Environ(), "WEFT_LAB="+dir)
		out, err := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != status {
			t.Fatalf("weft lab %s: want exit status %d, got %v\n%s", command, status, err, out)
		}
		return string(out)
	}
	return lab, dir
}

func TestLabCommands(t *testing.T) {
	lab, dir := labCommand(t)
	ping := fmt.Sprintf("exec acme1 -- ping -c 1 -i 0.2 -w %.0f 10.0.1.13", rig.Patience().Seconds())
	const pingInVain = "exec acme1 -- ping -c 1 -W 0.3 10.0.1.13"

	rig.Mentions(t, lab(1, "nodes"), "weft lab up")
	rig.Mentions(t, lab(2, "up --topology ring:3"), "ring:3")
	lab(0, "up --topology leaf-spine:2x3")
	rig.Mentions(t, lab(1, "up"), "already up")

	var nodes []struct{ Name, Kind string }
	var links []struct{ A, B string }
	rig.Check(t, json.Unmarshal([]byte(lab(0, "nodes -o json")), &nodes))
	rig.Check(t, json.Unmarshal([]byte(lab(0, "links -o json")), &links))
	kinds := map[string]int{}
	for _, n := range nodes {
		kinds[n.Kind]++
	}
	if want := (map[string]int{"vm": 6, "host": 3, "switch": 5}); !maps.Equal(kinds, want) || len(links) != 9 {
		t.Errorf("the lab has %v and %d links, want %v and 9", kinds, len(links), want)
	}
	rig.Mentions(t, lab(0, "exec host3 -- weft status"), "acme/web/acme3", "globex/web/globex3")
	rig.Mentions(t, lab(0, "exec host1 -- weft doctor"), "Nothing is wrong. Probed 64 paths to 2 hosts.")
	rig.Mentions(t, lab(1, "exec host9 -- true"), "host9", "weft lab nodes")

	lab(0, "cut leaf1 spine1")
	lab(0, ping)
	lab(0, "cut leaf1 spine2 --silent")
	lab(1, pingInVain)
	lab(0, "mend leaf1 spine2")
	lab(0, ping)
	lab(0, "cut leaf1 spine2")
	lab(1, pingInVain)
	lab(0, "mend spine1 leaf1")
	lab(0, ping)

	lab(0, "down")
	lab(0, "down")
	left := processesMatching(t, regexp.QuoteMeta(dir))
	if _, err := os.Stat(dir); err == nil || len(left) > 0 {
		t.Errorf("the lab left its directory or the processes %q", left)
	}
}

// The file has ports by number, two links between one pair, a port that is
// idle, and an edge switch for which the lab must make up a host.
func TestLabFromAFile(t *testing.T) {
	lab, dir := labCommand(t)
	file := filepath.Join(t.TempDir(), "fabric.yaml")
	rig.Check(t, os.WriteFile(file, []byte(`
fabric:
  mode: spain
  switches:
    Left: {mac: "02:00:00:00:01:01"}
    right: {mac: "02:00:00:00:01:02", host-ports: [7, 8]}
    top: {}
  links: [[Left:49, top:1], [Left:50, top:2], [right:49, top:3], [Left:51, right:50], [Left:1, host-a]]
`), 0o600))
	ping := fmt.Sprintf("exec acme1 -- ping -c 1 -i 0.2 -w %.0f 10.0.1.12", rig.Patience().Seconds())

	rig.Mentions(t, lab(2, "up --fabric spain --switches frr"), "frr cannot express the mode spain")
	for _, flags := range []string{"--lldp", "--fabric vlb --switches frr --anycast"} {
		lab(0, "up --topology "+file+" "+flags)
		rig.Mentions(t, lab(0, "exec host-a -- weft get hosts"), "Left:1", "right:7")
		lab(0, ping)
		lab(0, "cut left right --silent")
		lab(0, ping)
		lab(0, "cut left top")
		lab(1, "exec acme1 -- ping -c 1 -W 0.3 10.0.1.12")
		lab(0, "mend left top")
		lab(0, ping)
		lab(0, "down")
		if left := processesMatching(t, regexp.QuoteMeta(dir)+`|/lldpd\.conf|/conf\.db`); len(left) > 0 {
			t.Errorf("the lab left the processes %q", left)
		}
	}
}
