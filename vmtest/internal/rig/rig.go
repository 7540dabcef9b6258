// Package rig is the harness of the end-to-end tests: clusters, their daemons,
// and four kinds of guest. What takes a test fails it on error, and what it
// makes is removed when that test ends.
package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Variables that a test process gets from the one that starts it.
const (
	envBinary    = "VMTEST_BINARY"     // the weft program, if it is already built
	envScratch   = "VMTEST_SCRATCH"    // a directory that goes when the tests end
	envOldKernel = "VMTEST_OLD_KERNEL" // set inside the emulated machine
)

// Main is the tests' TestMain. It builds weft, and runs the tests in PID and
// mount namespaces of their own: however they end, even by a timeout, the
// kernel then ends every daemon and removes every lab.
func Main(m *testing.M) {
	var err error
	switch {
	case os.Geteuid() != 0:
		os.Exit(m.Run()) // to be skipped one by one
	case os.Getenv(envScratch) == "":
		err = runContained()
	default:
		if err = unix.Mount("proc", "/proc", "proc", 0, ""); err == nil {
			os.Exit(m.Run())
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "vmtest:", err)
		os.Exit(1)
	}
}

func runContained() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	scratch, err := os.MkdirTemp("", "vmtest")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	if Binary() == "" {
		binary := filepath.Join(scratch, "weft")
		if err := errors.Join(goStatic(ctx, "build", "-o", binary, "weft/cmd/weft"), os.Setenv(envBinary, binary)); err != nil {
			return err
		}
	}

	// Without this log go test caches no result. It can't know that these
	// tests depend on the whole program.
	args := slices.DeleteFunc(slices.Clone(os.Args[1:]), func(arg string) bool { return strings.HasPrefix(arg, "-test.testlogfile") })
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = append(os.Environ(), envScratch+"="+scratch, "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID, Unshareflags: unix.CLONE_NEWNS, Pdeathsig: unix.SIGKILL}
	runtime.LockOSThread() // Pdeathsig follows the thread
	return cmd.Run()
}

// goStatic runs the go command, for binaries that need no libraries.
func goStatic(ctx context.Context, args ...string) error {
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}

// Binary returns the path of the weft program under test.
func Binary() string { return os.Getenv(envBinary) }

// OldKernel reports whether the tests are running on Linux 6.1, emulated.
func OldKernel() bool { return os.Getenv(envOldKernel) != "" }

// NeedRoot skips a test that can't run without root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
}

// Scratch makes a directory with a path short enough for sockets. It lasts
// until all tests have ended.
func Scratch(t testing.TB) string {
	t.Helper()
	NeedRoot(t)
	dir, err := os.MkdirTemp(os.Getenv(envScratch), "")
	Check(t, err)
	return dir
}

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Mentions fails the test unless a text has all of the phrases.
func Mentions(t testing.TB, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q is missing from:\n%s", phrase, text)
		}
	}
}

// Stretch lengthens a duration to suit an emulated machine.
func Stretch(d time.Duration) time.Duration {
	if OldKernel() {
		return 6 * d
	}
	return d
}

// Patience is how long a test waits for what must happen. No passing test
// waits that long.
func Patience() time.Duration { return Stretch(30 * time.Second) }

// Context returns a context that ends when patience does. Unlike the test's
// own, it also serves in a cleanup.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), Patience())
	t.Cleanup(cancel)
	return ctx
}

// Eventually waits until done reports true. What is said of it completes the
// words "waiting until".
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience()); ; {
		began := time.Now()
		if done() {
			return
		}
		if began.After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(Stretch(10*time.Millisecond) + time.Since(began)) // asking must not starve the answer
	}
}
