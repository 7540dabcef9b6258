package rig

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// emulatedPatience covers a boot, or a long command, on a busy machine.
const emulatedPatience = 4 * time.Minute

// A VM is a real guest: Debian's kernel and busybox under QEMU, with a virtio
// NIC on a TAP.
type VM struct {
	Port
	Device string // on the host

	shell   net.Conn
	replies *bufio.Scanner
}

// VM attaches a TAP and starts a guest on it, which has the given Go packages
// as programs. It doesn't wait for the boot; the first command does.
func (h *Host) VM(t testing.TB, port string, programs ...string) *VM {
	t.Helper()
	k, tap, files := findKernel(t), h.TAP(t, port), t.TempDir()
	for _, program := range programs {
		Check(t, goStatic(t.Context(), "build", "-o", filepath.Join(files, "bin")+"/", program))
	}
	var script strings.Builder
	script.WriteString("echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad\n")
	for _, a := range tap.Addresses {
		fmt.Fprintf(&script, "ip address add %s dev eth0\n", a)
	}
	script.WriteString(`ip link set lo up
ip link set eth0 up
until [ -e /dev/vport*p1 ]; do sleep 0.1; done
sh <>"$(echo /dev/vport*p1)" >&0 2>&0`)

	ctx, stop := context.WithCancel(context.Background())
	cmd := h.Command(ctx, qemu, append(k.boot(t, files, script.String(), "virtio_pci", "virtio_net", "virtio_console"),
		"-m", "256",
		"-netdev", "tap,id=nic,fd=3,vhost=off",
		"-device", fmt.Sprintf("virtio-net-pci,netdev=nic,romfile=,mac=%s,host_mtu=%d", tap.MAC, tap.MTU),
		"-chardev", "socket,id=shell,fd=4", "-device", "virtio-serial-pci", "-device", "virtserialport,chardev=shell",
	)...)
	var console bytes.Buffer
	cmd.Stdout, cmd.Stderr = &console, &console
	h.cluster.cleanup(t, func() {
		stop()
		_ = cmd.Wait() // it was killed
		if t.Failed() {
			t.Logf("console of %s:\n%s", port, &console)
		}
	})

	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	Check(t, err)
	nic, ours, theirs := os.NewFile(uintptr(tap.FD), "tap"), os.NewFile(uintptr(pair[0]), "shell"), os.NewFile(uintptr(pair[1]), "shell")
	tap.FD = -1 // now QEMU's
	defer nic.Close()
	defer ours.Close()
	defer theirs.Close()
	cmd.ExtraFiles = []*os.File{nic, theirs}
	Check(t, h.Start(cmd))
	shell, err := net.FileConn(ours)
	Check(t, err)
	t.Cleanup(func() { shell.Close() })
	return &VM{tap.Port, tap.Device, shell, bufio.NewScanner(shell)}
}

// Sh runs a shell script in the guest, and returns its output. The script ends
// at the first command that fails. What it leaves running in the background
// must write to a file.
func (vm *VM) Sh(t testing.TB, script string) string {
	t.Helper()
	const marker = "vmtest: exit status "
	Check(t, vm.shell.SetDeadline(time.Now().Add(emulatedPatience)))
	_, err := fmt.Fprintf(vm.shell, "sh -ec %s </dev/null; echo \"%s$?\"\n", quote(script), marker)
	Check(t, err)
	var out strings.Builder
	for vm.replies.Scan() {
		text, status, ended := strings.Cut(vm.replies.Text(), marker)
		out.WriteString(text)
		switch {
		case !ended:
			out.WriteByte('\n')
		case status == "0":
			return out.String()
		default:
			t.Fatalf("%s: %s: exit status %s\n%s", vm.Path, script, status, &out)
		}
	}
	t.Fatalf("%s: %s: the guest stopped answering (%v)\n%s", vm.Path, script, vm.replies.Err(), &out)
	return ""
}
