// Package slowpath deals with the frames that the datapath can't settle alone.
// They come from guests, so nothing about them is taken on trust.
package slowpath

import (
	"context"
	"sync"
	"time"

	"weft/nla/internal/datapath"
)

const (
	// Frames beyond these are not held. The datapath limits each port's rate.
	maxHeldPerSlot = 1 << 20
	maxHeld        = 16 << 20

	// pace is the least time between two questions to the directory, however
	// many addresses the guests make up.
	pace = 10 * time.Millisecond
)

// A Link carries frames from and to the datapath.
type Link interface {
	Frames() <-chan datapath.Frame
	Replay(from datapath.Slot, frame []byte) error
	Deliver(to datapath.Slot, frame []byte) error
}

// An Agent knows what the slow path must ask.
type Agent interface {
	// CatchUp returns when the tables hold all that the directory knows, or when it is no use waiting.
	CatchUp(ctx context.Context)
	// MTU returns the largest packet that a slot's guest may send; 0 if it has none.
	MTU(slot datapath.Slot) int
}

// Run serves the link until ctx ends. A frame that can't be written back is
// lost with the link, which the agent repairs.
func Run(ctx context.Context, link Link, agent Agent) {
	q := queue{bytes: map[datapath.Slot]int{}, filled: make(chan struct{}, 1)}
	var releaser sync.WaitGroup
	defer releaser.Wait()
	releaser.Go(func() { release(ctx, &q, link, agent) })

	for {
		select {
		case f := <-link.Frames():
			if f.Errand == datapath.TooBig {
				fit(link, f, agent.MTU(f.From))
			} else if !q.hold(f) {
				_ = link.Replay(f.From, f.Data)
			}
		case <-ctx.Done():
			return
		}
	}
}

// release replays the held frames, each after a question to the directory that
// was put after the frame came.
func release(ctx context.Context, q *queue, link Link, agent Agent) {
	for {
		select {
		case <-q.filled:
		case <-ctx.Done():
			return
		}
		next := time.Now().Add(pace)
		frames := q.take()
		agent.CatchUp(ctx)
		for _, f := range frames {
			_ = link.Replay(f.From, f.Data)
		}
		time.Sleep(time.Until(next))
	}
}

// fit fragments an oversized packet if that is allowed. Otherwise it tells the
// guest, and gives the packet back for the datapath to count.
func fit(link Link, f datapath.Frame, mtu int) {
	fragments, complaint := shrink(f.Data, mtu)
	if complaint != nil {
		_ = link.Deliver(f.From, complaint)
	}
	if fragments == nil {
		fragments = [][]byte{f.Data}
	}
	for _, fragment := range fragments {
		_ = link.Replay(f.From, fragment)
	}
}

type queue struct {
	filled chan struct{}

	mu     sync.Mutex
	frames []datapath.Frame
	bytes  map[datapath.Slot]int
	total  int
}

func (q *queue) hold(f datapath.Frame) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	// When all is full, a port that holds nothing still gets its first frame in.
	if held := q.bytes[f.From]; held >= maxHeldPerSlot || held > 0 && q.total >= maxHeld {
		return false
	}
	q.frames = append(q.frames, f)
	q.bytes[f.From] += len(f.Data)
	q.total += len(f.Data)
	select {
	case q.filled <- struct{}{}:
	default:
	}
	return true
}

func (q *queue) take() []datapath.Frame {
	q.mu.Lock()
	defer q.mu.Unlock()
	frames := q.frames
	q.frames, q.total = nil, 0
	clear(q.bytes)
	return frames
}
