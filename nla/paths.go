package nla

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"weft/internal/model"
	"weft/internal/pause"
	"weft/internal/rpc"
)

// Paths lists the paths to one peer, or to all.
func (s service) Paths(ctx context.Context, req *rpc.PathsRequest) (*rpc.PathsResponse, error) {
	match := func(model.Host) bool { return true }
	if req.GetHost() != "" {
		name, err := model.ParseHostName(req.GetHost())
		if err != nil {
			return nil, refusal(err)
		}
		match = func(h model.Host) bool { return h.Name == name }
		if len(s.pilot.status(match)) == 0 {
			return nil, refusal(fmt.Errorf("host %q is no peer of %s, which has paths only to the hosts that share a network with it, and in a large one only to those that its guests talk to", name, s.name))
		}
	}
	if req.GetProbe() {
		const verdicts = 150 * time.Millisecond // a silent peer's takes longest
		s.pilot.wake(match)
		pause.For(ctx, verdicts)
	}

	s.mu.Lock() // so that the atlas and the pilot have the same ways
	defer s.mu.Unlock()
	var res rpc.PathsResponse
	for _, peer := range s.pilot.status(match) {
		paths := s.atlas.pathsOf(peer.way)
		for i, status := range peer.paths {
			path := paths[i]
			m := &rpc.Path{
				Host: string(peer.way.host.Name), Number: uint32(i), Name: path.Name, Uplink: s.uplinkNames[path.From],
				SourcePort: uint32(peer.way.firstPort) + uint32(i),
				State:      status.State.String(), Watched: peer.watched, Bytes: status.Bytes, Buckets: uint32(status.Buckets),
			}
			if status.RoundTrip != 0 {
				m.RoundTrip = durationpb.New(status.RoundTrip)
			}
			res.Paths = append(res.Paths, m)
		}
	}
	return &res, nil
}
