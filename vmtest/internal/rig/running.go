package rig

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
)

// A Running is a weft command that goes on beside the test.
type Running struct {
	cmd            *exec.Cmd
	stdout, stderr transcript
}

// A transcript can be read while it is written.
type transcript struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (o *transcript) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.b.Write(p)
}

func (o *transcript) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.b.String()
}

// Begin starts a weft command, and returns once it has said a phrase on its standard error.
func (n Node) Begin(t testing.TB, ready string, args ...string) *Running {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	r := &Running{cmd: n.Command(ctx, "weft", args...)}
	r.cmd.Stdout, r.cmd.Stderr = &r.stdout, &r.stderr
	t.Cleanup(func() {
		cancel()
		_ = r.cmd.Wait() // the test may have waited already
	})
	Check(t, n.Start(r.cmd))
	Eventually(t, "weft "+args[0]+" has begun", func() bool { return strings.Contains(r.stderr.String(), ready) })
	return r
}

// Output returns the command's standard output so far.
func (r *Running) Output() string { return r.stdout.String() }

// Wait waits until the command ends with a status, and returns its standard error.
func (r *Running) Wait(t testing.TB, status int) string {
	t.Helper()
	defer context.AfterFunc(Context(t), func() { _ = r.cmd.Process.Kill() })()
	if err := r.cmd.Wait(); r.cmd.ProcessState.ExitCode() != status {
		t.Fatalf("%s: want exit status %d, got %v\n%s", r.cmd, status, err, r.stderr.String())
	}
	return r.stderr.String()
}

// Interrupt ends the command as Ctrl-C does, which must not count as a failure.
func (r *Running) Interrupt(t testing.TB) string {
	t.Helper()
	Check(t, r.cmd.Process.Signal(os.Interrupt))
	return r.Wait(t, 0)
}
