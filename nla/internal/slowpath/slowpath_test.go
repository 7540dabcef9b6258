package slowpath

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gopacket/gopacket/layers"

	"weft/nla/internal/datapath"
)

// A host stands in for both the datapath and the agent, and notes what is asked of them.
type host struct {
	t       *testing.T
	frames  chan datapath.Frame
	answers chan struct{} // each ends a question to the directory

	mu     sync.Mutex
	events []string
}

// onHost runs the slow path, on a clock that moves only when all is at rest.
func onHost(t *testing.T, story func(*host)) {
	synctest.Test(t, func(t *testing.T) {
		h := &host{t: t, frames: make(chan datapath.Frame), answers: make(chan struct{})}
		var running sync.WaitGroup
		t.Cleanup(running.Wait)
		running.Go(func() { Run(t.Context(), h, h) })
		story(h)
	})
}

func (h *host) note(format string, args ...any) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events = append(h.events, fmt.Sprintf(format, args...))
	return nil
}

func (h *host) Frames() <-chan datapath.Frame { return h.frames }
func (h *host) MTU(datapath.Slot) int         { return mtu }

func (h *host) Replay(from datapath.Slot, frame []byte) error {
	return h.note("replay %d bytes from %d", len(frame), from)
}

func (h *host) Deliver(to datapath.Slot, frame []byte) error {
	return h.note("deliver %d bytes to %d", len(frame), to)
}

func (h *host) CatchUp(ctx context.Context) {
	_ = h.note("ask")
	select {
	case <-h.answers:
	case <-ctx.Done():
	}
}

func (h *host) miss(from datapath.Slot, size int) {
	h.frames <- datapath.Frame{From: from, Data: make([]byte, size)}
}

func (h *host) answer() { h.answers <- struct{}{} }

// saw checks all that has happened since it was last called.
func (h *host) saw(want ...string) {
	h.t.Helper()
	synctest.Wait()
	h.mu.Lock()
	defer h.mu.Unlock()
	if !slices.Equal(h.events, want) {
		h.t.Fatalf("got  %q\nwant %q", h.events, want)
	}
	h.events = nil
}

func TestAFrameWaitsForAQuestionPutAfterIt(t *testing.T) {
	onHost(t, func(h *host) {
		h.miss(1, 60)
		h.saw("ask")
		h.miss(1, 61)
		h.miss(2, 62)
		h.saw()
		h.answer()
		h.saw("replay 60 bytes from 1")

		time.Sleep(pace - time.Nanosecond)
		h.saw()
		time.Sleep(time.Nanosecond)
		h.saw("ask")
		h.answer()
		h.saw("replay 61 bytes from 1", "replay 62 bytes from 2")
		time.Sleep(time.Hour)
		h.saw()
	})
}

func TestOnePortCannotFillTheQueue(t *testing.T) {
	onHost(t, func(h *host) {
		h.miss(1, 60)
		h.saw("ask")
		h.miss(1, maxHeldPerSlot)
		h.miss(1, 61)
		h.miss(2, 62)
		h.miss(2, 63)
		h.saw("replay 61 bytes from 1")

		h.answer()
		time.Sleep(pace)
		h.saw("replay 60 bytes from 1", "ask")
		h.miss(1, 64)
		h.saw()
	})
}

func TestAFullQueueStillTakesAPortsFirstFrame(t *testing.T) {
	onHost(t, func(h *host) {
		h.miss(1, 60)
		h.saw("ask")
		for slot := range datapath.Slot(maxHeld / maxHeldPerSlot) {
			h.miss(100+slot, maxHeldPerSlot)
		}
		h.miss(2, 61)
		h.miss(2, 62)
		h.saw("replay 62 bytes from 2")
	})
}

func TestOversizedPacketsDoNotWaitForTheDirectory(t *testing.T) {
	onHost(t, func(h *host) {
		tooBig := func(flags layers.IPv4Flag) {
			h.frames <- datapath.Frame{From: 3, Errand: datapath.TooBig, Data: build(toTarget(type4), ipv4(layers.IPProtocolUDP, flags), payload(0, 1480))}
		}
		h.miss(1, 60)
		h.saw("ask")
		tooBig(0)
		h.saw("replay 1458 bytes from 3", "replay 90 bytes from 3")
		tooBig(layers.IPv4DontFragment)
		h.saw("deliver 590 bytes to 3", "replay 1514 bytes from 3") // for the datapath to count
	})
}
