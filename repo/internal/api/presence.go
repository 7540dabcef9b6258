package api

import (
	"context"
	"slices"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/presence"
)

// The other servers are asked whether their hosts are done ever more slowly, between these bounds.
const (
	firstRecount = 5 * time.Millisecond
	lastRecount  = 250 * time.Millisecond
)

func (s *service) ListPresence(ctx context.Context, req *rpc.ListPresenceRequest) (*rpc.ListPresenceResponse, error) {
	if req.GetServer() == string(s.Name) {
		return &rpc.ListPresenceResponse{Hosts: s.Directory.Presence(req.GetRevision())}, nil
	}
	res, err := s.others.Forward(ctx, req)
	if err != nil {
		return nil, fail(connect.CodeNotFound, "server %.80q does not answer: %v", req.GetServer(), err)
	}
	return res, nil
}

// census asks all servers about their hosts, which may take seconds: never call it while deciding a write.
func (s *service) census(ctx context.Context, revision int64) *presence.Census {
	c := s.others.Census(ctx, revision)
	c.Add(s.Directory.Presence(revision))
	return c
}

// A sighting is the [witness] for a write's decision, and never waits.
type sighting struct {
	*service
	presence.Census
}

// sight asks the other servers only for a write that depends on whether a host is online.
func (s *service) sight(ctx context.Context, online bool) *sighting {
	if online {
		return &sighting{s, *s.others.Census(ctx, 0)}
	}
	return &sighting{service: s}
}

func (s *sighting) Online(host model.HostName) bool {
	return s.Directory.Online(host) || s.Census.Online(host)
}

func (s *sighting) Confirmed(host model.HostName) int64 {
	return max(s.Directory.Confirmed(host), s.others.Confirmed(host))
}

// awaitHosts returns when each online host that concerns the caller has programmed a
// revision, whichever server it follows. After timeout, it returns those that have not.
func (s *service) awaitHosts(ctx context.Context, timeout time.Duration, revision int64, concerns func(model.HostName) bool) []model.HostName {
	waiting, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for pause := firstRecount; ; pause = min(2*pause, lastRecount) {
		// Not for long, since a host may have gone on to another server unnoticed.
		round, cancel := context.WithTimeout(waiting, lastRecount)
		here := s.Directory.Wait(round, revision, concerns)
		cancel()
		pending := slices.DeleteFunc(s.census(ctx, revision).Behind(), func(host model.HostName) bool { return !concerns(host) })
		if len(pending) == 0 || waiting.Err() != nil {
			return pending
		}
		if here == nil {
			select {
			case <-time.After(pause):
			case <-waiting.Done():
			}
		}
	}
}
