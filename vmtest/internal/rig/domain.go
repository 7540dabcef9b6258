package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// DomainXML writes the definition of a guest with Debian's kernel and busybox,
// and returns its path. Any host's libvirt can run it.
func DomainXML(t testing.TB, name, interfaces, metadata string) string {
	t.Helper()
	args := findKernel(t).boot(t, t.TempDir(), serialShell, "virtio_pci", "virtio_net")
	dir := t.TempDir()
	install(t, option(args, "-kernel"), dir) // libvirt does not see all of the machine's files
	return XMLFile(t, fmt.Sprintf(`<domain type='qemu'>
  <name>%[1]s</name>
  <uuid>%[2]s</uuid>
  <metadata>%[3]s</metadata>
  <memory unit='MiB'>192</memory>
  <os><type machine='pc'>hvm</type><kernel>%[4]s</kernel><initrd>%[5]s</initrd><cmdline>%[6]s</cmdline></os>
  <features><acpi/></features>
  <devices>
    <emulator>/run/qemu</emulator>
    <controller type='usb' model='none'/>
    <memballoon model='none'/>
    <serial type='file'><source path='/var/log/%[1]s.console'/></serial>
    <serial type='unix'><source mode='bind' path='/run/%[1]s.shell'/></serial>
    %[7]s
  </devices>
</domain>`, name, newUUID(), metadata,
		filepath.Join(dir, filepath.Base(option(args, "-kernel"))), option(args, "-initrd"), option(args, "-append"), interfaces))
}

// option returns the value of one of QEMU's arguments.
func option(args []string, name string) string { return args[slices.Index(args, name)+1] }

// XMLFile writes a file for virsh, and returns its path.
func XMLFile(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file.xml")
	Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// Shell waits until a domain of [DomainXML] has booted. It has one shell at a
// time, which lasts while it stays on this host.
func (l *Libvirt) Shell(t testing.TB, domain string) *VM {
	t.Helper()
	return dialShell(t, filepath.Join(l.root, "run", domain+".shell"), Port{Path: domain})
}

// Configure gives the guest's interface with a port's MAC that port's addresses.
func (vm *VM) Configure(t testing.TB, port Port) {
	t.Helper()
	var script strings.Builder
	fmt.Fprintf(&script, `until file=$(grep -l %s /sys/class/net/*/address); do sleep 0.1; done
nic=$(basename ${file%%/*})
ip link set $nic mtu %d up
`, port.MAC, port.MTU)
	for _, a := range port.Addresses {
		fmt.Fprintf(&script, "ip address add %s dev $nic\n", a)
	}
	vm.Sh(t, script.String())
}

// Reboot has the guest reset itself, and closes its shell.
func (vm *VM) Reboot(t testing.TB) {
	t.Helper()
	_, err := fmt.Fprintln(vm.shell, "echo going; exec reboot -f")
	Check(t, err)
	if !vm.replies.Scan() {
		t.Fatalf("%s did not hear that it is to reboot: %v", vm.Path, vm.replies.Err())
	}
	Check(t, vm.shell.Close())
}
