package rig

import (
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"weft/internal/lab"
)

// A Daemon is the server, an agent or a switch.
type Daemon struct {
	*lab.Daemon
	cluster *Cluster
	frozen  bool
}

// Start starts the daemon again, with any further arguments, and returns once
// it serves. An agent need not have reached the server by then.
func (d *Daemon) Start(t testing.TB, args ...string) {
	t.Helper()
	if len(args) > 0 {
		d.cluster.Spoil()
	}
	Check(t, d.Daemon.Start(t.Context(), args...))
}

// Kill is kill -9.
func (d *Daemon) Kill(t testing.TB) {
	t.Helper()
	d.end(t, syscall.SIGKILL)
}

// Stop asks the daemon to end, which it must do cleanly.
func (d *Daemon) Stop(t testing.TB) {
	t.Helper()
	if state := d.end(t, syscall.SIGTERM); !state.Success() {
		t.Fatalf("asked to stop, %s ended with %s", d, state)
	}
}

// Freeze suspends the daemon, which keeps its connections but answers nothing.
func (d *Daemon) Freeze(t testing.TB) {
	t.Helper()
	d.signal(t, syscall.SIGSTOP)
	d.frozen = true
	Check(t, unix.Waitid(unix.P_PID, d.Process().Pid, new(unix.Siginfo), unix.WSTOPPED|unix.WNOWAIT, nil))
}

// Thaw lets a frozen daemon continue.
func (d *Daemon) Thaw(t testing.TB) {
	t.Helper()
	d.signal(t, syscall.SIGCONT)
	d.frozen = false
}

func (d *Daemon) serving() bool { return d.Running() && !d.frozen }

func (d *Daemon) signal(t testing.TB, signal os.Signal) {
	t.Helper()
	if err := d.Process().Signal(signal); err != nil {
		t.Fatalf("signalling %s: %v", d, err)
	}
}

func (d *Daemon) end(t testing.TB, signal os.Signal) *os.ProcessState {
	t.Helper()
	d.signal(t, signal)
	d.frozen = false
	state, err := d.Wait(Context(t))
	Check(t, err)
	return state
}
