package rig

import (
	"errors"
	"io"
	"os"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"weft/internal/lab"
)

// TAPGuest adds a guest on a TAP with all offloads, and attaches it. Its NIC is
// a second TAP, and the test copies frames between the two as QEMU would.
func (h *Host) TAPGuest(t testing.TB, port string) *Guest {
	t.Helper()
	c, outer := h.cluster, h.TAP(t, port)
	inner := &TAP{FD: -1}
	c.cleanup(t, inner.Close)
	vm, err := c.Lab.AddVMWith(outer.Device, h.Node.Node, outer.forLab(), func(vm *lab.Node) (err error) {
		inner.FD, err = openTAP(vm, lab.NIC, outer.MTU)
		return err
	})
	Check(t, err)

	var ends [2]*os.File
	for i, tap := range []*TAP{inner, outer} {
		tap.SetOffloads(t, AllOffloads)
		fd, err := unix.FcntlInt(uintptr(tap.FD), unix.F_DUPFD_CLOEXEC, 0)
		Check(t, err)
		ends[i] = os.NewFile(uintptr(fd), "tap")
	}
	var relays sync.WaitGroup
	relays.Go(func() { relay(ends[0], ends[1]) })
	relays.Go(func() { relay(ends[1], ends[0]) })
	c.cleanup(t, func() {
		Check(t, errors.Join(ends[0].Close(), ends[1].Close(), vm.Remove()))
		relays.Wait()
	})
	Check(t, vm.AwaitLinks(Context(t)))
	return &Guest{Node{vm, c}, outer.Port, outer.Device}
}

// relay copies frames until from is closed. A frame that to refuses is lost.
func relay(to io.Writer, from io.Reader) {
	for buf := make([]byte, 1<<17); ; {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		_, _ = to.Write(buf[:n])
	}
}
