package datapath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"weft/encap"
)

const (
	// tracerIdle is how long the tracer's programs stay loaded after their last use.
	tracerIdle = time.Minute
	// copyPrefix begins the name of each table that stands in for a running one.
	copyPrefix = "copy_"
	// A run is given so many bytes of a frame. The rest are zeros; see begin_run.
	leastInput, mostInput = 64, 2048
)

// A Tracer runs frames through the programs without any effect; see
// bpf/tracing.c. It loads them as they are needed.
type Tracer struct {
	mu      sync.Mutex
	running map[string]*ebpf.Map // the datapath's; nil once that is closed

	own      map[string]*ebpf.Map
	programs map[string]*ebpf.Program
	events   ring
	idle     *time.Timer
}

// use has the tracer let go of the tables that it has read so far.
func (t *Tracer) use(running map[string]*ebpf.Map) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unload()
	t.running = running
}

func (t *Tracer) unload() {
	if t.idle != nil {
		t.idle.Stop()
	}
	_ = t.events.close()
	(&ebpf.Collection{Maps: t.own, Programs: t.programs}).Close()
	t.own, t.programs, t.events = map[string]*ebpf.Map{}, map[string]*ebpf.Program{}, ring{}
}

func (t *Tracer) unloadLater() {
	if t.idle == nil {
		t.idle = time.AfterFunc(tracerIdle, func() {
			t.mu.Lock()
			t.unload()
			t.mu.Unlock()
			debug.FreeOSMemory()
		})
	}
	t.idle.Reset(tracerIdle)
}

// load loads a program, unless it has that, along with begin_run and the tracer's own tables.
func (t *Tracer) load(name string) error {
	if t.programs[name] != nil {
		return nil
	}
	spec, err := loadTracing()
	if err != nil {
		return err
	}
	maps.DeleteFunc(spec.Programs, func(other string, _ *ebpf.ProgramSpec) bool {
		return other != name && other != tracingProgBeginRun || t.programs[other] != nil
	})
	shared := maps.Clone(t.own)
	for table, m := range t.running {
		if spec.Maps[table] != nil && table[0] != '.' { // not a program's own variables
			spec.Maps[table].MaxEntries, shared[table] = m.MaxEntries(), m
		}
	}
	loaded, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: shared})
	if err != nil {
		return fmt.Errorf("loading the programs for tracing: %w", err)
	}
	defer loaded.Close()
	for table := range spec.Maps {
		if shared[table] == nil {
			t.own[table] = loaded.DetachMap(table)
		}
	}
	for program := range spec.Programs {
		t.programs[program] = loaded.DetachProgram(program)
	}
	if t.events.Reader == nil {
		if err = t.events.open(t.own[tracingMapTraceEvents]); err != nil {
			t.unload()
		}
	}
	return err
}

// Run puts a frame through one program, and returns what that finds and does, in order.
func (t *Tracer) Run(trial Trial) ([]Finding, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.running == nil {
		return nil, errors.New("the agent is stopping")
	}
	if len(trial.frame) < ethernetLen {
		return nil, fmt.Errorf("a frame of %d bytes is shorter than an Ethernet header", len(trial.frame))
	}
	defer t.unloadLater()
	r := reading{tables: t.running, trial: trial}
	if err := errors.Join(t.load(trial.program), t.running[bpfMapSettings].Lookup(uint32(0), &r.settings)); err != nil {
		return nil, err
	}
	device, err := r.begin()
	if err != nil {
		return nil, err
	}
	verdict, err := t.run(r.trial, device, r.settings)
	// The events of a run that has failed must not pass for the next one's.
	if err = errors.Join(err, t.events.drain(r.event)); err != nil {
		return nil, err
	}
	r.end(verdict)
	return r.findings, nil
}

// runContext is the start of a struct __sk_buff.
type runContext struct {
	_       [10]uint32
	Ifindex uint32
}

func (t *Tracer) run(trial Trial, device uint32, settings bpfSettings) (verdict int32, err error) {
	tag, frame := encap.Untag(trial.frame)
	orders := tracingRun{Len: uint32(len(frame)), Mark: uint32(trial.mark), TagType: tag.Type, Tag: tag.Control, Tunnel: trial.tunnel}
	if trial.WithoutAgent {
		orders.DeafDevice = settings.SlowDevice
	}
	var zero uint32
	if err := errors.Join(t.forget(), t.own[tracingMapTraceRun].Put(zero, &orders), t.own[tracingMapTraceProgram].Put(zero, t.programs[trial.program])); err != nil {
		return 0, err
	}
	input := make([]byte, min(max(len(frame), leastInput), mostInput))
	copy(input, frame)
	result, err := t.programs[tracingProgBeginRun].Run(&ebpf.RunOptions{Data: input, Context: runContext{Ifindex: device}})
	if err != nil {
		return 0, fmt.Errorf("running %s: %w", trial.program, err)
	}
	if err = t.own[tracingMapTraceRun].Lookup(zero, &orders); err == nil && orders.Lost > 0 {
		err = errors.New("the kernel had no room for a part of the trace: try again")
	}
	return int32(result), err
}

// forget empties the copies, so that a run sees the tables as they are now.
func (t *Tracer) forget() error {
	for name, m := range t.own {
		for strings.HasPrefix(name, copyPrefix) {
			key, err := m.NextKeyBytes(nil)
			if err != nil {
				return err
			}
			if key == nil {
				break
			}
			if err := m.Delete(key); err != nil {
				return err
			}
		}
	}
	return nil
}

// record reads a struct from the start of what a program has written, and returns the rest.
func record[T tracingEvent | tracingSent | tracingQuestion | tracingTunnel | bpfDropReport](b []byte) (t T, rest []byte) {
	n, _ := binary.Decode(b, binary.NativeEndian, &t) // both sides take the size from one definition
	return t, b[n:]
}

// frameOf makes a frame of the start that a program has copied, and of zeros.
func frameOf(head []byte, length uint32, tag encap.Tag) []byte {
	frame := make([]byte, length)
	copy(frame, head)
	return tag.Onto(frame)
}
