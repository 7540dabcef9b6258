// Package planetest sends real frames through a switch's real programs, and holds
// them to a model in Go. The ports are TAPs, so a frame is through when its write returns.
package planetest

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/nstest"
	"weft/internal/switchd/plane"
	"weft/internal/switchd/protocol"
)

// A Switch stands alone in a network namespace. Only the goroutine that made it may use it.
type Switch struct {
	Plane *plane.Plane

	t       testing.TB
	pinDir  string
	taps    map[uint8]int
	devices map[uint8]int
	hasher  *ebpf.Program
	edge    edge
}

// New returns a switch that has no ports yet.
func New(t testing.TB) *Switch {
	t.Helper()
	s := &Switch{t: t, pinDir: nstest.Enter(t), taps: map[uint8]int{}, devices: map[uint8]int{}}
	s.edge.macs = map[uint8]encap.MAC{}
	var err error
	s.hasher, err = ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.FnGetHashRecalc.Call(), asm.Return()},
	})
	nstest.Check(t, err)
	s.Plane, err = plane.Open(s.pinDir)
	nstest.Check(t, err)
	t.Cleanup(func() { nstest.Check(t, errors.Join(s.hasher.Close(), s.Plane.Close())) })
	return s
}

// Reopen closes the plane, calls a function, and opens the plane as a new daemon would.
func (s *Switch) Reopen(meanwhile func()) {
	s.t.Helper()
	nstest.Check(s.t, s.Plane.Close())
	meanwhile()
	p, err := plane.Open(s.pinDir)
	nstest.Check(s.t, err)
	s.Plane = p
}

// Set gives the switch a view's ports and place, and the tables of a driver that has been stepped.
func (s *Switch) Set(view protocol.View, driver plane.Driver) {
	s.t.Helper()
	for _, p := range view.Ports {
		if s.devices[p.Number] == 0 {
			link, fd := nstest.TAP(s.t, fmt.Sprint("port", p.Number))
			s.taps[p.Number], s.devices[p.Number] = fd, link.Attrs().Index
		}
	}
	nstest.Check(s.t, s.Plane.SetView(view, s.devices))
	nstest.Check(s.t, s.Plane.Drive(driver))
	s.edge.view, s.edge.Addressing = view, driver.Addressing()
}

// Send puts a frame into a port, and returns what leaves, in the order of the ports.
func (s *Switch) Send(in uint8, frame []byte) []protocol.Exit {
	s.t.Helper()
	s.collect() // what the stack said before the port had its programs
	_, err := unix.Write(s.taps[in], frame)
	nstest.Check(s.t, err)
	return s.collect()
}

func (s *Switch) collect() (exits []protocol.Exit) {
	var buf [1 << 14]byte
	for port, fd := range s.taps {
		for n, err := unix.Read(fd, buf[:]); err == nil; n, err = unix.Read(fd, buf[:]) {
			exits = append(exits, protocol.Exit{Port: port, Frame: bytes.Clone(buf[:n])})
		}
	}
	return sorted(exits)
}

// Compare is Send, and fails the test unless a forwarder, with a model of the
// shared programs around it, has the same result.
func (s *Switch) Compare(f protocol.Forwarder, in uint8, frame []byte) []protocol.Exit {
	s.t.Helper()
	var want []protocol.Exit
	if admitted := s.edge.admit(in, bytes.Clone(frame)); admitted != nil {
		for _, exit := range f.Forward(in, admitted, s.hash(admitted)) {
			want = append(want, protocol.Exit{Port: exit.Port, Frame: s.edge.release(exit.Port, bytes.Clone(exit.Frame))})
		}
	}
	got := s.Send(in, frame)
	same := func(a, b protocol.Exit) bool { return a.Port == b.Port && bytes.Equal(a.Frame, b.Frame) }
	if !slices.EqualFunc(got, sorted(want), same) {
		s.t.Fatalf("into port %d: %x\n  eBPF: %x\n    Go: %x\n drops: %v\n  view: %+v", in, frame, got, want, s.Drops(), s.edge.view)
	}
	return got
}

// hash asks the kernel, which refuses to test a frame that is cut short.
func (s *Switch) hash(frame []byte) uint32 {
	s.t.Helper()
	const headers = 14 + 40
	if len(frame) < headers && len(frame) >= 14 && binary.BigEndian.Uint16(frame[12:]) != unix.ETH_P_ARP {
		frame = append(bytes.Clone(frame), make([]byte, headers-len(frame))...)
	}
	hash, err := s.hasher.Run(&ebpf.RunOptions{Data: frame})
	nstest.Check(s.t, err)
	return hash
}

// Drops counts what the switch has dropped, by reason.
func (s *Switch) Drops() map[string]uint64 {
	s.t.Helper()
	total := map[string]uint64{}
	for port := range s.taps {
		drops, err := s.Plane.Drops(port)
		nstest.Check(s.t, err)
		for reason, n := range drops {
			total[reason] += n
		}
	}
	return total
}

func sorted(exits []protocol.Exit) []protocol.Exit {
	slices.SortStableFunc(exits, func(a, b protocol.Exit) int { return cmp.Compare(a.Port, b.Port) })
	return exits
}
