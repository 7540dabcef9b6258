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

// A queue holds the frames for which the tables had no entry.
type queue struct {
	filled chan struct{}

	mu     sync.Mutex
	frames []miss
	bytes  map[datapath.Slot]int
	total  int
}

// A miss is a held frame, and who had its slot when it came, if anyone.
type miss struct {
	datapath.Frame
	sender Guest
}

func newQueue() *queue {
	return &queue{bytes: map[datapath.Slot]int{}, filled: make(chan struct{}, 1)}
}

func (q *queue) hold(f miss) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	// When all is full, a port that holds nothing still gets its first frame in.
	if held := q.bytes[f.From]; held >= maxHeldPerSlot || held > 0 && q.total >= maxHeld {
		return false
	}
	q.frames = append(q.frames, f)
	q.bytes[f.From] += len(f.Data)
	q.total += len(f.Data)
	wake(q.filled)
	return true
}

func (q *queue) take() []miss {
	q.mu.Lock()
	defer q.mu.Unlock()
	frames := q.frames
	q.frames, q.total = nil, 0
	clear(q.bytes)
	return frames
}

// release replays the held frames, each after a question to the directory that
// was put after the frame came.
func (q *queue) release(ctx context.Context, s *SlowPath) {
	for {
		select {
		case <-q.filled:
		case <-ctx.Done():
			return
		}
		next := time.Now().Add(pace)
		frames := q.take()
		s.agent.CatchUp(ctx)
		for _, f := range frames {
			// The slot may by now be another tenant's.
			if now, taken := s.scene.Load().Guests[f.From]; !taken || now == f.sender || f.sender == (Guest{}) {
				_ = s.link.Replay(f.From, f.Data)
			}
		}
		time.Sleep(time.Until(next))
	}
}
