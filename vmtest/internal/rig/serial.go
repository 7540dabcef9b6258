package rig

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

// serialShell is the end of a guest's script: a shell on its second serial
// port. Unlike a virtio port, that does not notice a migration. The shell
// reads a pipe so as not to prompt, and busybox's cat would keep that locked.
const serialShell = `
exec 3<>/dev/ttyS1
stty raw -echo clocal <&3
while IFS= read -r line; do printf '%s\n' "$line"; done <&3 | sh >&3 2>&3`

// dialShell waits until the shell behind a serial port's socket answers. What
// is sent to it during the boot is lost.
func dialShell(t testing.TB, socket string, port Port) *VM {
	t.Helper()
	var conn net.Conn
	Eventually(t, "QEMU listens at "+socket, func() bool {
		conn, _ = net.Dial("unix", socket)
		return conn != nil
	})
	t.Cleanup(func() { conn.Close() })
	lines := bufio.NewReader(conn)
	for deadline := time.Now().Add(emulatedPatience); time.Now().Before(deadline); {
		word := rand.Text()
		Check(t, conn.SetDeadline(time.Now().Add(time.Second)))
		_, err := fmt.Fprintf(conn, "\necho %s\n", word)
		for line := ""; err == nil; {
			if line, err = lines.ReadString('\n'); line == word+"\n" {
				return &VM{Port: port, shell: conn, replies: bufio.NewScanner(lines)}
			}
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("the shell at %s: %v", socket, err)
		}
	}
	t.Fatalf("the shell at %s never answered", socket)
	return nil
}

// option returns the value of one of QEMU's arguments.
func option(args []string, name string) string { return args[slices.Index(args, name)+1] }

// hookScript returns one of the scripts that are shipped, pointed at the program under test.
func hookScript(t testing.TB, name, program string) string {
	t.Helper()
	script, err := os.ReadFile(moduleRoot(t) + "/dist/hooks/" + name)
	Check(t, err)
	return strings.ReplaceAll(string(script), "/usr/bin/weft", program)
}

// Configure gives the guest's interface with a port's MAC that port's addresses.
func (vm *VM) Configure(t testing.TB, port Port) {
	t.Helper()
	vm.Sh(t, configure(port))
}

func configure(port Port) string {
	script := fmt.Sprintf(`until file=$(grep -l %s /sys/class/net/*/address); do sleep 0.1; done
nic=$(basename ${file%%/*})
echo 0 >/proc/sys/net/ipv6/conf/$nic/accept_dad
ip link set $nic mtu %d up
`, port.MAC, port.MTU)
	for _, a := range port.Addresses {
		script += fmt.Sprintf("ip address add %s dev $nic\n", a)
	}
	return script
}
