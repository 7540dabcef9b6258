// Package nstest gives a test a kernel of its own to play with.
package nstest

import (
	"errors"
	"os"
	"runtime"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Enter moves the calling goroutine, for good, into a new network namespace,
// and returns the path of a new BPF file system. Other goroutines, those of
// subtests too, stay outside, though they may use the files opened within.
func Enter(t testing.TB) (bpffs string) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
	bpffs = t.TempDir()
	Check(t, unix.Unshare(unix.CLONE_NEWNET|unix.CLONE_NEWNS))
	Check(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	Check(t, unix.Mount("bpf", bpffs, "bpf", 0, ""))
	t.Cleanup(func() { Check(t, unix.Unmount(bpffs, unix.MNT_DETACH)) })
	return bpffs
}

// Go runs f on a new goroutine in the caller's network namespace, and returns
// a function that waits for its result.
func Go(t testing.TB, f func() error) (wait func() error) {
	t.Helper()
	ns, err := netns.Get()
	Check(t, err)
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		err := errors.Join(netns.Set(ns), ns.Close())
		if err == nil {
			err = f()
		}
		done <- err
	}()
	return func() error { return <-done }
}

// TAP makes a TAP that is up, and returns it with the descriptor of its far
// end, which doesn't block. Closing that removes the device.
func TAP(t testing.TB, name string) (link netlink.Link, fd int) {
	t.Helper()
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	Check(t, err)
	t.Cleanup(func() { Check(t, unix.Close(fd)) })
	req, err := unix.NewIfreq(name)
	Check(t, err)
	req.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	Check(t, unix.IoctlIfreq(fd, unix.TUNSETIFF, req))
	link, err = netlink.LinkByName(name)
	Check(t, err)
	Check(t, netlink.LinkSetUp(link))
	return link, fd
}

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
