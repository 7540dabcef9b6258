package rig

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// dom0Services starts what Debian's init script does.
const dom0Services = `
export PATH=/bin:/usr/bin:/usr/lib/xen-4.17/bin
mkdir -p /dev/pts /run/xen /run/xenstored /run/lock /var/lib/xen /var/lib/xenstored /var/log/xen
ln -s /run /var/run
mount -t devpts pts /dev/pts
mount -t xenfs xenfs /proc/xen
mount -t bpf bpf /sys/fs/bpf
ip link set lo up
xenstored
xen-init-dom0
xenconsoled
`

// A Xen is a Xen host under QEMU. Its shell is that of dom0, which has xl, a
// running agent, and weft's script for interfaces.
type Xen struct{ *VM }

// Xen retires the host, and boots a Xen host with its name, cables and addresses.
func (h *Host) Xen(t testing.TB) Xen {
	t.Helper()
	k, xen, files := findKernel(t), filepath.Join(moduleRoot(t), ".cache", "xen"), t.TempDir()
	if _, err := os.Stat(xen); err != nil {
		t.Skip("needs Xen: run 'make xen'")
	}
	for _, program := range []string{"xl", "xenstored", "xen-init-dom0", "xenconsoled"} {
		installLinked(t, xen, "usr/lib/xen-4.17/bin/"+program, files)
	}
	for _, program := range []string{"list", "read", "write"} {
		installLinked(t, xen, "usr/bin/xenstore-"+program, files)
	}
	install(t, "/lib/x86_64-linux-gnu/libgcc_s.so.1", filepath.Join(files, "lib/x86_64-linux-gnu")) // which xl loads late
	install(t, Binary(), filepath.Join(files, "usr/bin"))
	writeScript(t, filepath.Join(files, "etc/xen/scripts/vif-weft"), hookScript(t, "vif-weft", "/usr/bin/weft"))
	writeScript(t, filepath.Join(files, "etc/xen/xl.conf"), "autoballoon=\"off\"\n")

	// A guest takes its address from its command line, as the variable "address".
	guest := k.boot(t, t.TempDir(), "ip address add $address dev eth0\nip link set eth0 up\nsleep 3600", "xen-netfront")
	install(t, option(guest, "-initrd"), filepath.Join(files, "guest"))
	kernel := filepath.Join(files, "guest/kernel")
	writeScript(t, kernel, uncompressed(t, option(guest, "-kernel")))

	network, nics := h.handOver(t)
	dom0 := k.boot(t, files, dom0Services+network+serialShell,
		"e1000", "tun", "bridge", "vxlan", "sch_ingress", "cls_bpf",
		"xenfs", "xen-evtchn", "xen-gntdev", "xen-gntalloc", "xen-netback", "xen-privcmd")
	socket := filepath.Join(Scratch(t), "shell")
	ctx, stop := context.WithCancel(context.Background())
	cmd := h.Command(ctx, qemu, append(nics,
		"-accel", "tcg", "-M", "pc", "-cpu", "qemu64", "-m", "1536", "-nodefaults", "-display", "none", "-no-reboot",
		"-serial", "stdio", "-serial", "unix:"+socket+",server=on,wait=off",
		"-kernel", filepath.Join(xen, "boot/xen"), "-append", "console=com1 com1=115200 dom0_mem=1000M,max:1000M loglvl=warning noreboot",
		"-initrd", kernel+" console=hvc0 loglevel=5 mitigations=off cryptomgr.notests,"+option(dom0, "-initrd"),
	)...)
	var console bytes.Buffer
	cmd.Stdout, cmd.Stderr = &console, &console
	Check(t, h.Start(cmd))
	h.cluster.cleanup(t, func() {
		stop()
		_ = cmd.Wait() // it was killed
		if t.Failed() {
			t.Logf("console of Xen:\n%s", &console)
		}
	})

	x := Xen{dialShell(t, socket, Port{Path: "dom0"})}
	x.Sh(t, fmt.Sprintf(`weft agent --name %s --uplink eth0 --join %s >/dev/console 2>&1 &
until [ -S /run/weft/agent.sock ] && weft status; do kill -0 $!; sleep 1; done`, h.Name, strings.TrimSpace(h.cluster.Weft(t, "token", "create"))))
	return x
}

// handOver frees the host's name and addresses. It returns the script that
// gives them to a machine, and QEMU's arguments that connect it.
func (h *Host) handOver(t testing.TB) (script string, args []string) {
	t.Helper()
	h.Weft(t, "reset")
	Eventually(t, h.Name+" can be retired", func() bool {
		_, err := h.cluster.Server.Node.Output(Context(t), "weft", "host", "delete", h.Name)
		return err == nil
	})
	routes := h.Sh(t, "ip -4 route show proto boot; ip -4 route show proto static")
	for i, cable := range []string{h.Uplink, "mgmt0"} {
		fields := strings.Fields(h.Sh(t, "ip -4 -brief address show "+cable+"; cat /sys/class/net/"+cable+"/address"))
		script += fmt.Sprintf("ip address add %s dev eth%d\nip link set eth%[2]d up\n", fields[2], i)
		h.Sh(t, fmt.Sprintf(`ip -4 address flush %[1]s
ip link set %[1]s address 02:00:00:00:ff:0%[2]d
ip link add xenbr%[2]d up type bridge
ip tuntap add xentap%[2]d mode tap
ip link set xentap%[2]d master xenbr%[2]d up
ip link set %[1]s master xenbr%[2]d`, cable, i))
		args = append(args,
			"-netdev", fmt.Sprintf("tap,id=nic%d,ifname=xentap%[1]d,script=no,downscript=no", i),
			"-device", fmt.Sprintf("e1000,netdev=nic%d,romfile=,mac=%s", i, fields[3]))
	}
	for route := range strings.Lines(routes) {
		script += "ip route add " + route
	}
	return script, args
}

// uncompressed returns the kernel inside an image, which an emulated processor takes long to get at.
func uncompressed(t testing.TB, image string) string {
	t.Helper()
	data, err := os.ReadFile(image)
	Check(t, err)
	xz := exec.Command("xz", "--decompress", "--single-stream")
	xz.Stdin = bytes.NewReader(data[max(0, bytes.Index(data, []byte("\xfd7zXZ\x00"))):])
	return output(t, xz)
}

// installLinked copies a program from one tree to another, with its libraries.
func installLinked(t testing.TB, from, program, to string) {
	t.Helper()
	ldd := exec.Command("ldd", filepath.Join(from, program))
	ldd.Env = append(os.Environ(), "LD_LIBRARY_PATH="+filepath.Join(from, "usr/lib/x86_64-linux-gnu"))
	for _, library := range regexp.MustCompile(`\s(/.*) \(`).FindAllStringSubmatch(output(t, ldd), -1) {
		install(t, library[1], filepath.Join(to, filepath.Dir(strings.TrimPrefix(library[1], from))))
	}
	install(t, filepath.Join(from, program), filepath.Join(to, filepath.Dir(program)))
}

// Create runs xl create for a PV guest with one interface, and returns what it printed and whether it succeeded.
func (x Xen) Create(t testing.TB, name, vif, address string) (out string, ok bool) {
	t.Helper()
	config := fmt.Sprintf(`name=%q; type="pv"; memory=192; kernel="/guest/kernel"; ramdisk="/guest/initramfs"; vif=[%q]; `+
		`extra="console=hvc0 quiet mitigations=off cryptomgr.notests address=%s"`, name, vif, address)
	return x.Try(t, "xl create -e /dev/null "+quote(config))
}

// Try is like Sh, for a command that may fail.
func (x Xen) Try(t testing.TB, command string) (out string, ok bool) {
	t.Helper()
	return strings.CutSuffix(x.Sh(t, command+" && echo succeeded || true"), "succeeded\n")
}
