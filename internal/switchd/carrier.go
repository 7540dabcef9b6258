package switchd

import (
	"bytes"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// A lossCounter reads how often a device has lost its carrier. The kernel may
// hold the event back for a second, and any other way to ask waits for the lock
// on all devices, which is held just when one goes down. Nil counts nothing.
type lossCounter struct{ fd int }

// openLossCounter returns nil if /sys is missing, or is another network namespace's.
func openLossCounter(dev device) *lossCounter {
	dir := filepath.Join("/sys/class/net", dev.name)
	if index, _ := os.ReadFile(filepath.Join(dir, "ifindex")); string(bytes.TrimSpace(index)) != strconv.Itoa(dev.ifindex) {
		return nil
	}
	fd, err := unix.Open(filepath.Join(dir, "carrier_down_count"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	return &lossCounter{fd}
}

func (c *lossCounter) read() (count int) {
	var text [16]byte
	if c == nil {
		return 0
	}
	if n, err := unix.Pread(c.fd, text[:], 0); err == nil {
		count, _ = strconv.Atoi(string(bytes.TrimSpace(text[:n])))
	}
	return count
}

func (c *lossCounter) close() {
	if c != nil {
		_ = unix.Close(c.fd) // nothing was written
	}
}
