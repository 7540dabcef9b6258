package rig

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// A Segment is an Ethernet segment for containers, with no way out.
type Segment struct {
	owner     testing.TB
	namespace string
	disk      string
	cables    int
}

// NewSegment makes a segment. Its machines last until this test ends, whichever subtest boots them.
func NewSegment(t testing.TB) *Segment {
	t.Helper()
	NeedRoot(t)
	disk, err := filepath.EvalSymlinks(filepath.Join(moduleRoot(t), ".cache", "root"))
	if err != nil {
		t.Skip("needs systemd-nspawn and a Debian root: run 'make root'")
	}
	s := &Segment{owner: t, disk: disk, namespace: filepath.Join(Scratch(t), "net")}
	script(t, `touch "$1"; unshare --net="$1" ip link add br0 up type bridge`, s.namespace)
	t.Cleanup(func() { Check(t, unix.Unmount(s.namespace, unix.MNT_DETACH)) })
	return s
}

// Sh runs a script in the segment's own namespace, where it is the bridge br0.
func (s *Segment) Sh(t testing.TB, text string) {
	t.Helper()
	script(t, `nsenter --net="$1" sh -ec "$2"`, s.namespace, text)
}

// A Container is a Debian machine whose first process is systemd. Its disk is
// the one that "make root" installs, with its own changes kept in memory.
type Container struct {
	Name    string
	Address netip.Prefix // of eth0

	dir     string
	segment *Segment

	// Of the present boot.
	nspawn  *exec.Cmd
	ended   chan struct{}
	cgroup  string
	systemd string // its process ID
}

// Boot starts a new machine on the segment.
func (s *Segment) Boot(t testing.TB, name string, address netip.Prefix) *Container {
	t.Helper()
	c := &Container{Name: name, Address: address, dir: Scratch(t), segment: s}
	Check(t, unix.Mount("tmpfs", c.dir, "tmpfs", 0, ""))
	s.owner.Cleanup(func() {
		t := s.owner
		if t.Failed() && c.nspawn != nil {
			log, _ := c.Try("journalctl --no-pager --lines 40 --unit 'weft*'; weft status; weft drops")
			t.Logf("%s:\n%s", name, log)
		}
		c.stop(t, syscall.SIGKILL)
		Check(t, unix.Unmount(c.dir, unix.MNT_DETACH))
	})
	script(t, `cd "$1"
		mkdir disk changes work root bpf cgroup
		touch net
		mount --bind "$2" disk
		mount -t overlay -o lowerdir=disk,upperdir=changes,workdir=work overlay root
		mount -t cgroup2 cgroup2 cgroup
		echo "$3" >root/etc/hostname`, c.dir, s.disk, name)
	c.Start(t)
	return c
}

// Start boots a machine that is off. Of the last boot, the kernel has kept nothing.
func (c *Container) Start(t testing.TB) {
	t.Helper()
	c.segment.cables++
	script(t, `cd "$1"
		mount -t bpf -o mode=700 bpf bpf
		unshare --net=net ip link add eth0 type veth peer name "$4" netns "$2"
		nsenter --net="$2" ip link set "$4" master br0 up
		nsenter --net=net ip address add "$3" dev eth0
		nsenter --net=net ip link set eth0 up
		nsenter --net=net ip link set lo up`, c.dir, c.segment.namespace, c.Address.String(), fmt.Sprint("cable", c.segment.cables))

	var err error
	c.cgroup, err = os.MkdirTemp(filepath.Join(c.dir, "cgroup"), "vmtest")
	Check(t, err)
	Check(t, os.Chmod(c.cgroup, 0o755))
	// nspawn expects a machine that runs systemd, so it gets a /run and a cgroup of its own.
	nspawn := exec.Command("sh", "-ec", `cd "$1"
		mount -t tmpfs run /run
		mount -t cgroup2 cgroup2 /sys/fs/cgroup
		echo $$ >"$2/cgroup.procs"
		exec systemd-nspawn --boot --directory=root --machine="$3" --register=no --keep-unit \
			--link-journal=no --resolv-conf=off --timezone=off --console=passive --settings=no \
			--network-namespace-path="$1/net" --bind="$1/bpf:/sys/fs/bpf" \
			--capability=CAP_BPF,CAP_NET_ADMIN,CAP_PERFMON --system-call-filter=bpf`, "sh", c.dir, c.cgroup, c.Name)
	nspawn.Env = []string{"PATH=" + os.Getenv("PATH")}
	nspawn.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}
	var log strings.Builder
	nspawn.Stdout, nspawn.Stderr = &log, &log
	Check(t, nspawn.Start())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = nspawn.Wait() // its log says more
	}()
	c.nspawn, c.ended, c.systemd = nspawn, ended, ""

	Eventually(t, c.Name+" has booted", func() bool {
		select {
		case <-ended:
			t.Fatalf("systemd-nspawn ended with %s:\n%s", nspawn.ProcessState, &log)
		default:
		}
		procs, _ := os.ReadFile(filepath.Join(c.cgroup, "payload", "init.scope", "cgroup.procs"))
		if pids := strings.Fields(string(procs)); len(pids) == 1 { // not while it forks
			c.systemd = pids[0]
			state, _ := c.Try("systemctl is-system-running --wait")
			return state == "running" || state == "degraded"
		}
		return false
	})
}

// PowerOff shuts the machine down in good order.
func (c *Container) PowerOff(t testing.TB) {
	t.Helper()
	c.stop(t, syscall.SIGTERM)
}

func (c *Container) stop(t testing.TB, signal syscall.Signal) {
	t.Helper()
	if c.nspawn == nil {
		return
	}
	if signal == syscall.SIGKILL {
		Check(t, os.WriteFile(filepath.Join(c.cgroup, "cgroup.kill"), []byte("1"), 0))
	} else {
		Check(t, c.nspawn.Process.Signal(signal))
	}
	select {
	case <-c.ended:
	case <-Context(t).Done():
		t.Fatalf("%s did not stop", c.Name)
	}
	c.nspawn = nil
	Eventually(t, c.Name+"'s cgroups are gone", func() bool { return removeCgroup(c.cgroup) == nil })
	Check(t, errors.Join(unix.Unmount(filepath.Join(c.dir, "net"), unix.MNT_DETACH), unix.Unmount(c.BPF(), unix.MNT_DETACH)))
}

func removeCgroup(path string) error {
	entries, err := os.ReadDir(path)
	for _, e := range slices.DeleteFunc(entries, func(e fs.DirEntry) bool { return !e.IsDir() }) {
		err = errors.Join(err, removeCgroup(filepath.Join(path, e.Name())))
	}
	if err = errors.Join(err, os.Remove(path)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Path returns where the test finds a file of the machine's disk.
func (c *Container) Path(file string) string { return filepath.Join(c.dir, "root", file) }

// BPF returns where the test finds the machine's /sys/fs/bpf.
func (c *Container) BPF() string { return filepath.Join(c.dir, "bpf") }

// Command prepares a shell script to run on the machine, as root in /root.
func (c *Container) Command(ctx context.Context, script string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "nsenter", "--target", c.systemd, "--all", "--wdns=/root", "sh", "-ec", script)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root"}
	cmd.WaitDelay = Patience()
	return cmd
}

// Try runs a script, and returns all its output, without space around it.
func (c *Container) Try(script string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*Patience())
	defer cancel()
	out, err := c.Command(ctx, script).CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

// Sh is Try for a script that must succeed.
func (c *Container) Sh(t testing.TB, script string) string {
	t.Helper()
	out, err := c.Try(script)
	if err != nil {
		t.Fatalf("%s: %s: %v\n%s", c.Name, script, err, out)
	}
	return out
}

// script runs a shell script on the test's own machine.
func script(t testing.TB, text string, args ...string) {
	t.Helper()
	output(t, exec.Command("sh", append([]string{"-ec", text, "sh"}, args...)...))
}
