package rig

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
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
		for err == nil {
			var line string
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
