package slowpath

import (
	"context"

	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway"
	"weft/nla/internal/slowpath/wire"
)

// Consult asks the directory all that a frame would be held for. The frame goes nowhere.
func (s *SlowPath) Consult(ctx context.Context, f datapath.Frame) {
	scene := s.scene.Load()
	if scene.View == nil {
		return
	}
	q := scene.question(gateway.Networks(scene.View, scene.MaxMTU), f, s.link)
	q.ask(ctx, s.agent)
}

// Fragments returns those that a frame which is too big would be cut into; none if it may not be.
func (s *SlowPath) Fragments(f datapath.Frame) (fragments [][]byte) {
	scene := s.scene.Load()
	if p, ok := wire.Parse(f.Data); ok && scene.View != nil {
		if n := gateway.Networks(scene.View, scene.MaxMTU)[scene.Guests[f.From].Network]; n != nil {
			fragments, _ = shrinkIn(n, p)
		}
	}
	return fragments
}
