package rig

import (
	"encoding/binary"
	"errors"
	"math"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/lab"
)

// A Trace is the result of weft trace.
type Trace struct {
	Steps                       []struct{ Host, Stage, Text string }
	Verdict, Reason, Host, Text string
	Ports                       []string
}

// Step returns the text of the first step of a stage.
func (tr Trace) Step(stage string) string {
	for _, s := range tr.Steps {
		if s.Stage == stage {
			return s.Text
		}
	}
	return ""
}

// Trace runs weft trace.
func (h *Host) Trace(t testing.TB, args ...string) Trace {
	t.Helper()
	trace, err := lab.Query[Trace](Context(t), h.Node.Node, append([]string{"trace"}, args...)...)
	Check(t, err)
	return trace
}

// Link returns the attributes of one of the node's devices.
func (n Node) Link(t testing.TB, device string) *netlink.LinkAttrs {
	t.Helper()
	var link netlink.Link
	n.Do(t, func() (err error) {
		link, err = netlink.LinkByName(device)
		return err
	})
	return link.Attrs()
}

// Emit sends a frame out of one of the node's devices, whose programs may drop it.
func (n Node) Emit(t testing.TB, ifindex int, frame Frame) {
	t.Helper()
	n.Do(t, func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		if err = unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: ifindex}); errors.Is(err, unix.ENOBUFS) {
			err = nil
		}
		return errors.Join(err, unix.Close(fd))
	})
}

// HoldBudgets keeps the rate budgets that a guest has drawn on from ever filling again.
func (h *Host) HoldBudgets(t testing.TB, device string) {
	t.Helper()
	devices, budgets := h.table(t, "devices"), h.table(t, "budgets")
	defer devices.Close()
	defer budgets.Close()
	var slot uint32
	Check(t, devices.Lookup(uint32(h.Link(t, device).Index), &slot))
	spent, err := budgets.LookupBytes(slot)
	Check(t, err)
	for until := spent; len(until) > 0; until = until[8:] {
		if binary.NativeEndian.Uint64(until) != 0 {
			binary.NativeEndian.PutUint64(until, math.MaxInt64)
		}
	}
	Check(t, budgets.Put(slot, spent))
}
