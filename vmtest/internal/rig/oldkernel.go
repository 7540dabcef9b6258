package rig

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// oldKernelScript makes this machine's files the root, read-only, and runs a
// command there. Modules are loaded when the kernel asks for them, as on a
// real host.
const oldKernelScript = `mkdir /host
mount -t 9p -o trans=virtio,version=9p2000.L,ro,msize=512000,cache=loose host /host
mount -t proc proc /host/proc
mount -t sysfs sys /host/sys
mount -t bpf bpf /host/sys/fs/bpf
mount -t devtmpfs dev /host/dev
mkdir /dev/shm
mount -t tmpfs -o size=90%% scratch /host/dev/shm
mount -t tmpfs run /host/run
ip link set lo up
env -i HOME=/dev/shm TMPDIR=/dev/shm PATH=/usr/sbin:/usr/bin:/sbin:/bin CI=true /bin/chroot /host sh -c %s
echo "%s$?"`

const oldKernelExit = "vmtest: the tests ended with status "

// kernelFault matches the first line of the kernel's report of a bug.
var kernelFault = regexp.MustCompile(`^\[ *[\d.]+\] (WARNING: CPU|BUG:|kernel BUG|Oops|Kernel panic|.*hw csum failure)`)

// A Selection is those tests of a package that match a pattern.
type Selection struct{ Package, Pattern string }

// RunOnOldKernel is [RunAllOnOldKernel] for one selection.
func RunOnOldKernel(t *testing.T, pkg, pattern string) { RunAllOnOldKernel(t, Selection{pkg, pattern}) }

// RunAllOnOldKernel boots Debian's 6.1 kernel under QEMU, with no network,
// and there runs each selection in turn. All tests must pass, none may be
// skipped, and the kernel must not complain.
func RunAllOnOldKernel(t *testing.T, selections ...Selection) {
	NeedRoot(t)
	k, root := findKernel(t), moduleRoot(t)

	// The machine's other temporary directories may be hidden in the guest.
	shared, err := os.MkdirTemp(filepath.Join(root, ".cache"), "old-kernel")
	Check(t, err)
	t.Cleanup(func() { Check(t, os.RemoveAll(shared)) })
	install(t, Binary(), shared)

	timeout := time.Duration(0)
	if deadline, ok := t.Deadline(); ok {
		timeout = time.Until(deadline) * 9 / 10 // to hear of a hang from inside
	}
	var command strings.Builder
	fmt.Fprintf(&command, "export %s=1 %s=%s; status=0", envOldKernel, envBinary, quote(filepath.Join(shared, filepath.Base(Binary()))))
	for _, s := range selections {
		dir, tests := filepath.Join(root, s.Package), filepath.Join(shared, s.Package, "tests")
		if _, err := os.Stat(tests); err != nil {
			Check(t, goStatic(t.Context(), "test", "-c", "-o", tests, dir))
		}
		fmt.Fprintf(&command, "; cd %s && %s -test.v -test.timeout %s -test.run %s || status=$?", quote(dir), quote(tests), timeout, quote(s.Pattern))
	}
	command.WriteString("; exit $status")
	files := t.TempDir()
	writeScript(t, filepath.Join(files, "sbin", "modprobe"),
		fmt.Sprintf("#!/bin/sh\nexec /bin/chroot /host /sbin/modprobe -C /dev/null -d %s \"$@\"\n", quote(k.root)))
	cmd := exec.CommandContext(t.Context(), qemu, append(
		k.boot(t, files, fmt.Sprintf(oldKernelScript, quote(command.String()), oldKernelExit), "virtio_pci", "9pnet_virtio", "9p", "tun"),
		"-m", "4096",
		// Its clock counts instructions. So the daemons' timers and timeouts
		// take the same toll, however slow or busy this machine is.
		"-icount", "shift=0",
		"-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
	)...)
	console, err := cmd.StdoutPipe()
	Check(t, err)
	cmd.Stderr = cmd.Stdout
	Check(t, cmd.Start())

	var lines []string
	scanner := bufio.NewScanner(console)
	scanner.Buffer(nil, 1<<24)
	for scanner.Scan() {
		lines = append(lines, scanner.Text())
		if !strings.HasPrefix(scanner.Text(), "=== ") {
			fmt.Fprintln(t.Output(), "|", scanner.Text())
		}
	}
	Check(t, scanner.Err())
	Check(t, cmd.Wait())
	Check(t, verdict(lines))
}

// verdict judges a run by the machine's console.
func verdict(console []string) error {
	passed, status := 0, "unknown: the machine stopped early"
	for _, line := range console {
		switch line = strings.TrimSpace(line); {
		case kernelFault.MatchString(line), strings.HasPrefix(line, "--- FAIL"), strings.HasPrefix(line, "--- SKIP"),
			strings.HasSuffix(line, "no tests to run"):
			return fmt.Errorf("on the old kernel: %s", line)
		case strings.HasPrefix(line, "--- PASS"):
			passed++
		case strings.HasPrefix(line, oldKernelExit):
			status = strings.TrimPrefix(line, oldKernelExit)
		}
	}
	if passed == 0 || status != "0" {
		return fmt.Errorf("on the old kernel, %d tests passed, and their exit status is %s", passed, status)
	}
	return nil
}
