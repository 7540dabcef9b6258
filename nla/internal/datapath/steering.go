package datapath

import (
	"encoding/binary"
	"math"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/steer"
)

// Steering reads and writes the programs' steering table in place, because a
// system call for each host would cost more than the probes do.
type Steering struct {
	slow *SlowPath

	mu     sync.Mutex
	memory []byte
}

// open maps a table in place of the last. Unless it is pinned, and so in use, it takes over the last one's entries.
func (s *Steering) open(m *ebpf.Map, pinned bool) error {
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(memory) > len(s.memory) && !pinned {
		copy(memory, s.memory)
	}
	old := s.memory
	s.memory = memory
	if old == nil {
		return nil
	}
	return unix.Munmap(old)
}

func (s *Steering) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.memory
	if s.memory = nil; old == nil {
		return nil
	}
	return unix.Munmap(old)
}

// With calls f with the gauges of a host, unless it has none yet.
func (s *Steering) With(host model.HostID, f func(steer.Gauges)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	const size = int(unsafe.Sizeof(bpfSteering{}))
	if at := int(host) * size; at+size <= len(s.memory) {
		f(gauges{(*bpfSteering)(unsafe.Pointer(&s.memory[at]))})
	}
}

// Now returns the time by the programs' clock.
func Now() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has that clock
	return time.Duration(now.Nano())
}

// Ask sends a probe to a host. One that can't be sent counts as lost.
func (s *Steering) Ask(host model.HostID, now time.Duration, p steer.Probe) {
	const headers = encap.Overhead + ethernetLen
	var frame [headers + unsafe.Sizeof(bpfProbe{})]byte
	binary.BigEndian.PutUint16(frame[tagOffset:], unix.ETH_P_IP)
	probe := bpfProbe{Kind: uint8(bpfProbeKindPROBE_QUESTION), Path: uint8(p.Path), Back: uint8(p.Back), Host: uint32(host), Asked: uint64(now)}
	copy(frame[headers:], unsafe.Slice((*byte)(unsafe.Pointer(&probe)), unsafe.Sizeof(probe)))
	_ = s.slow.write(UplinkSlot, bpfErrandERRAND_PROBE, frame[:])
}

// gauges implements [steer.Gauges].
type gauges struct{ *bpfSteering }

func (g gauges) Watch(on bool) (busy bool) {
	var watched uint32
	if on {
		watched = 1
	}
	atomic.StoreUint32(&g.Watched, watched)
	return atomic.LoadUint32(&g.Used)|atomic.LoadUint32(&g.Rerouted) != 0
}

func (g gauges) TakeUsed() steer.Set { return steer.Set(atomic.SwapUint32(&g.Used, 0)) }

func (g gauges) TakeReturned() steer.Set { return steer.Set(atomic.SwapUint32(&g.Returned, 0)) }

func (g gauges) TakeRerouted() steer.Set { return steer.Set(atomic.SwapUint32(&g.Rerouted, 0)) }

func (g gauges) Detour(path int) int { return int(g.Detours[path]) }

func (g gauges) Summary() (asked time.Duration, heard [steer.MaxPaths]uint16) {
	asked = time.Duration(atomic.LoadUint64(&g.Asked))
	return asked, g.bpfSteering.Summary
}

func (g gauges) Echo(path int) steer.Echo {
	e := &g.Echoes[path]
	return steer.Echo{Asked: time.Duration(e.Asked), Delay: e.Delay, RoundTrip: time.Duration(e.RoundTrip) * time.Microsecond}
}

func (g gauges) Bucket(i int) (path int, bytes uint64) {
	b := &g.Buckets[i]
	return int(b.Path) - 1, b.Bytes
}

func (g gauges) Steer(i, path int, now, gap time.Duration) {
	b := &g.Buckets[i]
	b.LastSent, b.Gap = uint32(now.Microseconds()), uint16(min(gap.Microseconds(), math.MaxUint16))
	if b.Wanted = uint8(path + 1); gap == 0 {
		b.Path = b.Wanted
	}
}
