package rig

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// A kernel is Debian's, as "make kernel" unpacks it.
type kernel struct{ root, version string }

// moduleRoot returns the top of the source tree. Tests run in vmtest.
func moduleRoot(t testing.TB) string {
	t.Helper()
	root, err := filepath.Abs("..")
	Check(t, err)
	return root
}

func findKernel(t testing.TB) kernel {
	t.Helper()
	root := filepath.Join(moduleRoot(t), ".cache", "kernel")
	versions, err := os.ReadDir(filepath.Join(root, "lib", "modules"))
	if err != nil || len(versions) == 0 {
		t.Skip("needs QEMU and Debian's kernel: run 'make kernel'")
	}
	return kernel{root, versions[0].Name()}
}

// boot returns QEMU's arguments for a machine that has busybox, the given
// modules and the files in dir. It runs script, and then powers off. Its
// console is QEMU's standard output.
func (k kernel) boot(t testing.TB, dir, script string, modules ...string) []string {
	t.Helper()
	busybox, err := exec.LookPath("busybox")
	Check(t, err)
	install(t, busybox, filepath.Join(dir, "bin"))

	startup := `#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/bin
mkdir -p /dev /proc /sys /tmp
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
`
	var loads []string
	plan := output(t, exec.Command("modprobe", append([]string{"-d", k.root, "-S", k.version, "-C", os.DevNull, "--show-depends", "-a"}, modules...)...))
	for line := range strings.Lines(plan) {
		if path, ok := strings.CutPrefix(strings.TrimSpace(line), "insmod "); ok {
			if load := "insmod /modules/" + filepath.Base(path) + "\n"; !slices.Contains(loads, load) {
				install(t, path, filepath.Join(dir, "modules"))
				loads = append(loads, load)
			}
		}
	}
	writeScript(t, filepath.Join(dir, "init"), startup+strings.Join(loads, "")+script+"\npoweroff -f\n")

	initramfs := filepath.Join(t.TempDir(), "initramfs")
	pack := exec.Command("sh", "-c", `find . | cpio --quiet -o -H newc -O "$0"`, initramfs)
	pack.Dir = dir
	output(t, pack)
	return []string{
		"-accel", "tcg", "-M", "q35", "-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio",
		"-kernel", filepath.Join(k.root, "boot", "vmlinuz-"+k.version), "-initrd", initramfs,
		"-append", kernelArgs,
	}
}

const kernelArgs = "console=ttyS0 loglevel=5 panic=-1" +
	// On a busy machine, the checks of the clocks fail.
	" no_timer_check tsc=reliable nowatchdog" +
	// Go's runtime naps for microseconds, and an emulated wake-up takes longer.
	" highres=off" +
	// These cost much under emulation, and guard nothing here.
	" mitigations=off cryptomgr.notests init_on_alloc=0 transparent_hugepage=never norandmaps"

const qemu = "qemu-system-x86_64"

// install copies a file into dir.
func install(t testing.TB, file, dir string) {
	t.Helper()
	data, err := os.ReadFile(file)
	Check(t, err)
	writeScript(t, filepath.Join(dir, filepath.Base(file)), string(data))
}

func writeScript(t testing.TB, path, content string) {
	t.Helper()
	const executable fs.FileMode = 0o755
	Check(t, os.MkdirAll(filepath.Dir(path), executable))
	Check(t, os.WriteFile(path, []byte(content), executable))
}

func output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

// quote makes one word of s for a shell.
func quote(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }
