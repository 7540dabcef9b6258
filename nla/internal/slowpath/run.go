package slowpath

import (
	"context"
	"sync"

	"weft/nla/internal/datapath"
	"weft/nla/internal/slowpath/wire"
)

// Run serves only misses and oversized packets, for an agent that shows no scenes.
// This file goes when the agent calls [New].
func Run(ctx context.Context, link interface {
	Frames() <-chan datapath.Frame
	Replay(from datapath.Slot, frame []byte) error
	Deliver(to datapath.Slot, frame []byte) error
}, agent interface {
	CatchUp(ctx context.Context)
	MTU(slot datapath.Slot) int
}) {
	q := newQueue()
	var releaser sync.WaitGroup
	defer releaser.Wait()
	releaser.Go(func() { q.release(ctx, agent.CatchUp, link.Replay) })
	for {
		select {
		case f := <-link.Frames():
			if f.Errand != datapath.TooBig && q.hold(f) {
				continue
			}
			frames := [][]byte{f.Data}
			if p, ok := wire.Parse(f.Data); ok && f.Errand == datapath.TooBig {
				if pieces, complaint := shrink(p, agent.MTU(f.From), p.Dst); pieces != nil {
					frames = pieces
				} else if complaint != nil {
					_ = link.Deliver(f.From, complaint)
				}
			}
			for _, frame := range frames {
				_ = link.Replay(f.From, frame)
			}
		case <-ctx.Done():
			return
		}
	}
}
