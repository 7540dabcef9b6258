package rig

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// hypervisorInit is process 1 of a host's libvirt, which sees its own /etc,
// /run, /var and /dev, and the agent's socket in the usual place. It waits for
// a subshell, so as to reap the guests. Each line of input restarts libvirtd.
const hypervisorInit = `
hostname "$1"
mount -t proc proc /proc
mount -t tmpfs dev dev
mkdir dev/net dev/pts
mknod dev/null c 1 3; mknod dev/zero c 1 5; mknod dev/random c 1 8; mknod dev/urandom c 1 9; mknod dev/net/tun c 10 200
mount -t devpts -o newinstance pts dev/pts
ln -s pts/ptmx dev/ptmx
mount --bind "$2" run/weft
mount --bind "$2/libvirt" run/libvirt/qemu
for dir in dev run var/lib var/log var/cache etc; do mount -n --rbind $dir /$dir; done
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
(
	while libvirtd & read -r line; do kill $!; wait $! || true; done
)
exit`

// emulator gives a guest 8 KiB more memory than libvirt can. With a round size
// QEMU 7.2, without KVM, misses some writes during a migration, and the guest crashes.
const emulator = `#!/bin/bash
args=("${@/#192/196616k}")
exec ` + qemu + ` "${args[@]/201326592/201334784}"
`

// A Libvirt is a real libvirtd on a host, with weft's hook installed.
type Libvirt struct {
	*Host
	root     string // holds its /etc, /run and /var
	restarts io.Writer
}

// Libvirt starts libvirtd on the host. It doesn't wait; the first command does.
func (h *Host) Libvirt(t testing.TB) *Libvirt {
	t.Helper()
	if _, err := exec.LookPath("libvirtd"); err != nil {
		t.Skip("needs libvirt: run 'make packages'")
	}
	l := &Libvirt{Host: h, root: Scratch(t)}
	for _, dir := range []string{"dev", "run/weft", "run/libvirt/qemu", "var/lib", "var/log", "var/cache"} {
		Check(t, os.MkdirAll(filepath.Join(l.root, dir), 0o755))
	}
	Check(t, os.MkdirAll(h.LibvirtDir(), 0o755))
	for path, content := range map[string]string{
		"run/qemu":                      emulator,
		"etc/passwd":                    "root:x:0:0::/:/bin/sh\nlibvirt-qemu:x:0:0::/:/bin/sh\n",
		"etc/group":                     "root:x:0:\nlibvirt-qemu:x:0:\n",
		"etc/hosts":                     fmt.Sprintln(h.Address, h.Name),
		"etc/libvirt/hooks/qemu.d/weft": hookScript(t, "libvirt", Binary()),
		"etc/libvirt/libvirtd.conf":     fmt.Sprintf("auth_unix_rw = \"none\"\nkeepalive_interval = -1\nhost_uuid = %q\n", newUUID()),
		"etc/libvirt/qemu.conf": `user = "root"
group = "root"
dynamic_ownership = 0
remember_owner = 0
security_driver = "none"
cgroup_controllers = []
namespaces = []
stdio_handler = "file"
`,
	} {
		writeScript(t, filepath.Join(l.root, path), content)
	}

	ctx, stop := context.WithCancel(context.Background())
	cmd := h.Command(ctx, "sh", "-ec", hypervisorInit, "sh", h.Name, h.DataDir())
	var log bytes.Buffer
	cmd.Dir, cmd.Stdout, cmd.Stderr = l.root, &log, &log
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWUTS | unix.CLONE_NEWNS}
	var err error
	l.restarts, err = cmd.StdinPipe()
	Check(t, err)
	Check(t, h.Start(cmd))
	h.cluster.Spoil()
	h.cluster.cleanup(t, func() {
		stop()
		_ = cmd.Wait() // it was killed, and its guests with it
		if t.Failed() {
			t.Logf("log of libvirtd on %s:\n%s", h.Name, &log)
			consoles, _ := filepath.Glob(filepath.Join(l.root, "var/log/*.console"))
			for _, file := range consoles {
				console, _ := os.ReadFile(file)
				t.Logf("%s on %s:\n%s", filepath.Base(file), h.Name, console)
			}
		}
	})
	return l
}

// hookScript returns one of the scripts that are shipped, pointed at the program under test.
func hookScript(t testing.TB, name, program string) string {
	t.Helper()
	script, err := os.ReadFile(moduleRoot(t) + "/dist/hooks/" + name)
	Check(t, err)
	return strings.ReplaceAll(string(script), "/usr/bin/weft", program)
}

func newUUID() string {
	b := make([]byte, 16)
	rand.Read(b)
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}

func (l *Libvirt) socket() string { return filepath.Join(l.root, "run/libvirt/libvirt-sock") }

// URI returns the address of libvirtd, once that listens.
func (l *Libvirt) URI(t testing.TB) string {
	t.Helper()
	Eventually(t, "libvirtd listens on "+l.Name, func() bool {
		_, err := os.Stat(l.socket())
		return err == nil
	})
	return "qemu+unix:///system?socket=" + l.socket()
}

// Restart restarts libvirtd. Its guests run on.
func (l *Libvirt) Restart(t testing.TB) {
	t.Helper()
	l.URI(t)
	Check(t, os.Remove(l.socket())) // so that the next command waits for the new one
	_, err := fmt.Fprintln(l.restarts)
	Check(t, err)
}

// Begin starts a virsh command, and returns a function that waits for its
// output. An error quotes what the user would see.
func (l *Libvirt) Begin(t testing.TB, args ...string) (wait func() (string, error)) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), emulatedPatience)
	t.Cleanup(cancel)
	cmd := l.Command(ctx, "virsh", append([]string{"--quiet", "--keepalive-interval", "0", "--connect", l.URI(t)}, args...)...)
	cmd.Env = append(cmd.Env, "LC_ALL=C")
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &out
	Check(t, l.Start(cmd))
	return func() (string, error) {
		if err := cmd.Wait(); err != nil {
			return "", fmt.Errorf("%s: virsh %s: %w: %s", l.Name, strings.Join(args, " "), err, &out)
		}
		return strings.TrimSpace(out.String()), nil
	}
}

// Virsh runs a virsh command, and returns its output.
func (l *Libvirt) Virsh(t testing.TB, args ...string) string {
	t.Helper()
	out, err := l.Begin(t, args...)()
	Check(t, err)
	return out
}

// Refuses runs a virsh command that must fail, and returns its complaint.
func (l *Libvirt) Refuses(t testing.TB, args ...string) string {
	t.Helper()
	out, err := l.Begin(t, args...)()
	if err == nil {
		t.Fatalf("%s: virsh %q succeeded: %s", l.Name, args, out)
	}
	return err.Error()
}

// Migration returns virsh's arguments for a live migration to this host.
func (l *Libvirt) Migration(t testing.TB, domain string, flags ...string) []string {
	t.Helper()
	management := strings.Fields(l.Sh(t, "ip -4 -brief address show mgmt0"))[2]
	address, _, _ := strings.Cut(management, "/")
	return append([]string{"migrate", "--live", domain, l.URI(t), "tcp://" + address}, flags...)
}

// HookRuns reports whether weft's hook is at work on a domain, on any host.
func HookRuns(t testing.TB, domain string) bool {
	t.Helper()
	processes, err := filepath.Glob("/proc/[0-9]*/cmdline")
	Check(t, err)
	return slices.ContainsFunc(processes, func(path string) bool {
		command, _ := os.ReadFile(path)
		return bytes.Contains(command, []byte("hook\x00libvirt\x00"+domain+"\x00"))
	})
}
