//go:build bench

package vmtest

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"weft/internal/client"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/vmtest/internal/rig"
)

// An expense is one figure of one step.
type expense struct{ step, what string }

// TestBenchApply compares what the commands cost with 10,000 ports in one network, and with 100,000.
func TestBenchApply(t *testing.T) {
	const rounds = 3
	var order []expense
	figures := map[expense]map[int][]float64{}
	for range rounds {
		for _, ports := range []int{10_000, 100_000} {
			applyAndExport(t, ports, func(step, what string, value float64) {
				e := expense{step, what}
				if figures[e] == nil {
					order, figures[e] = append(order, e), map[int][]float64{}
				}
				figures[e][ports] = append(figures[e][ports], value)
			})
		}
	}
	for _, e := range order {
		small, large := slices.Sorted(slices.Values(figures[e][10_000]))[rounds/2], slices.Sorted(slices.Values(figures[e][100_000]))[rounds/2]
		t.Logf("%-16s %-14s %8.2f %8.2f  ratio %.1f", e.step, e.what, small, large, large/small)
	}
}

// applyAndExport takes a new server through the steps.
func applyAndExport(t *testing.T, ports int, note func(step, what string, value float64)) {
	dir := rig.Scratch(t)
	admin := filepath.Join(dir, "data", "admin.yaml")
	server := exec.CommandContext(t.Context(), rig.Binary(), "server", "--data-dir", filepath.Dir(admin), "--listen", "127.0.0.1:0")
	rig.Check(t, server.Start())
	defer func() {
		rig.Check(t, server.Process.Signal(syscall.SIGTERM))
		rig.Check(t, server.Wait())
		rig.Check(t, os.RemoveAll(dir))
	}()
	var credentials *pki.Credentials
	rig.Eventually(t, "the server to start", func() bool {
		credentials, _ = pki.LoadCredentials(admin)
		return credentials != nil
	})
	writePorts(t, filepath.Join(dir, "input"), ports)

	proc := fmt.Sprintf("/proc/%d/", server.Process.Pid)
	for _, step := range []struct{ name, args, progress string }{
		{"apply", "apply -f input", "writing: "},
		{"apply again", "apply -f input", "checking: "},
		{"export", "export", "exporting: "},
		{"apply the export", "apply -f export", "checking: "},
		{"export as JSON", "export -o json", "exporting: "},
	} {
		output, err := os.Create(filepath.Join(dir, step.name))
		rig.Check(t, err)
		var progress strings.Builder
		cmd := exec.CommandContext(t.Context(), rig.Binary(), strings.Fields(step.args)...)
		cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, []string{"WEFT_CONFIG=" + admin}, output, &progress
		rig.Check(t, os.WriteFile(proc+"clear_refs", []byte("5"), 0)) // forgets the peak
		start := time.Now()
		if err := cmd.Run(); err != nil {
			t.Fatalf("%s: %v\n%s", step.name, err, &progress)
		}
		note(step.name, "seconds", time.Since(start).Seconds())
		note(step.name, "command's MiB", float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)/1024)
		note(step.name, "server's MiB", peakMiB(t, proc))
		rig.Check(t, output.Close())
		if strings.Count(progress.String(), step.progress) < 10 {
			t.Errorf("%s showed too little progress:\n%s", step.name, &progress)
		}
	}
	addSinglePorts(t, credentials, note)
}

// writePorts keeps this process small, since a child's peak memory starts from its parent's.
func writePorts(t *testing.T, path string, ports int) {
	file, err := os.Create(path)
	rig.Check(t, err)
	w := bufio.NewWriter(file)
	fmt.Fprint(w, "tenants:\n  acme:\n    quota: {ports: 200000}\n    networks:\n      web:\n        subnets: [10.0.0.0/14, 'fd00::/64']\n        bridge: br-web\n        ports:\n")
	for i := range ports {
		fmt.Fprintf(w, "          port%d: {}\n", i)
	}
	rig.Check(t, w.Flush())
	rig.Check(t, file.Close())
}

func peakMiB(t *testing.T, proc string) float64 {
	status, err := os.ReadFile(proc + "status")
	rig.Check(t, err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib float64
	_, err = fmt.Sscan(rest, &kib)
	rig.Check(t, err)
	return kib / 1024
}

// addSinglePorts times an operator's ports, and a host's.
func addSinglePorts(t *testing.T, admin *pki.Credentials, note func(step, what string, value float64)) {
	ctx := rig.Context(t)
	operator, err := client.New(admin)
	rig.Check(t, err)
	defer operator.Close()
	made, err := operator.Config.CreateToken(ctx, &rpc.CreateTokenRequest{})
	rig.Check(t, err)
	token, err := pki.ParseToken(made.GetToken())
	rig.Check(t, err)
	joined, err := client.Join(ctx, token, "h1", t.TempDir())
	rig.Check(t, err)
	host, err := client.New(joined)
	rig.Check(t, err)
	defer host.Close()

	median := func(step string, call func(i int) error) {
		var times []float64
		for i := range 201 {
			start := time.Now()
			rig.Check(t, call(i))
			times = append(times, 1000*time.Since(start).Seconds())
		}
		slices.Sort(times)
		note(step, "ms", times[len(times)/2])
	}
	median("CreatePort", func(i int) error {
		_, err := operator.Config.CreatePort(ctx, &rpc.CreatePortRequest{Port: &rpc.Port{Name: fmt.Sprint("acme/web/single", i)}})
		return err
	})
	median("EnsurePort", func(i int) error {
		_, err := host.Directory.EnsurePort(ctx, &rpc.EnsurePortRequest{Network: "acme/web", Mac: fmt.Sprintf("52:54:00:00:00:%02x", i)})
		return err
	})
}
