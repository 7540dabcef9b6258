package nla

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/pause"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
	"weft/nla/internal/trace"
)

const (
	// reportsEvery is how often the programs' reports are read, and sumEvery, their counters.
	reportsEvery, sumEvery = 100 * time.Millisecond, time.Second
	// dropBacklog is how many rounds a follower may fall behind.
	dropBacklog = 16
)

// Drops lists the drops so far.
func (s service) Drops(context.Context, *rpc.DropsRequest) (*rpc.DropsResponse, error) {
	s.mu.Lock() // so that no slot changes hands before it is named
	defer s.mu.Unlock()
	drops, err := s.datapath.Drops()
	if err != nil {
		return nil, err
	}
	var res rpc.DropsResponse
	for _, d := range drops {
		res.Drops = append(res.Drops, &rpc.Drop{Port: s.nameOf(d.Slot), Reason: d.Reason, Packets: d.Dropped, Logged: d.Logged})
	}
	return &res, nil
}

// nameOf returns a slot's port, or the network of its physical segment. The uplink has no name.
func (a *agent) nameOf(slot datapath.Slot) string {
	if g, ok := a.roster.Load().BySlot(slot); ok {
		return string(g.Port)
	}
	if all := a.segments.Load(); all != nil {
		for _, s := range *all {
			if s.Slot != 0 && s.Slot == slot {
				return string(s.Network)
			}
		}
	}
	return ""
}

// A dropFeed shares the programs' reports among those who follow them. They take turns in reading.
type dropFeed struct {
	mu        sync.Mutex
	followers []*dropFollower
}

type dropKey struct {
	slot   datapath.Slot
	reason string
}

type dropFollower struct {
	waiting [][]datapath.DropReport // under the feed's lock
	// told has how far each counter has been accounted for.
	told map[dropKey]uint64
}

func (f *dropFeed) join(reports *datapath.DropReports, follower *dropFollower) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.followers = append(f.followers, follower); len(f.followers) == 1 {
		return reports.Start()
	}
	return nil
}

func (f *dropFeed) leave(reports *datapath.DropReports, follower *dropFollower) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.followers = slices.DeleteFunc(f.followers, func(other *dropFollower) bool { return other == follower }); len(f.followers) == 0 {
		_ = reports.Stop() // this fails only once the agent has closed its datapath
	}
}

// take returns the reports that a follower has not had. What one that has fallen behind misses is still counted.
func (f *dropFeed) take(reports *datapath.DropReports, follower *dropFollower) ([]datapath.DropReport, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fresh, err := reports.Take()
	for _, other := range f.followers {
		if len(fresh) > 0 && len(other.waiting) < dropBacklog {
			other.waiting = append(other.waiting, fresh)
		}
	}
	all := slices.Concat(follower.waiting...)
	follower.waiting = nil
	return all, err
}

// FollowDrops tells of each drop once: by itself, or, past the programs' budgets, in a sum.
func (s service) FollowDrops(ctx context.Context, _ *rpc.FollowDropsRequest, stream *connect.ServerStream[rpc.FollowDropsResponse]) error {
	follower, reports := &dropFollower{told: map[dropKey]uint64{}}, s.datapath.DropReports()
	counts, err := s.dropCounts()
	for _, c := range counts {
		follower.told[dropKey{c.Slot, c.Reason}] = c.Dropped
	}
	defer s.dropFeed.leave(reports, follower)
	if err := errors.Join(err, s.dropFeed.join(reports, follower), stream.Send(&rpc.FollowDropsResponse{})); err != nil {
		return err
	}
	for summed := time.Now(); pause.For(ctx, reportsEvery); {
		// The counters come first, so that none is ahead of the reports.
		sums := time.Since(summed) >= sumEvery
		if sums {
			if counts, err = s.dropCounts(); err != nil {
				return err
			}
			summed = time.Now()
		}
		fresh, err := s.dropFeed.take(reports, follower)
		if err != nil {
			return err
		}
		var res rpc.FollowDropsResponse
		for _, r := range fresh {
			follower.told[dropKey{r.Slot, r.Reason}]++
			res.Events = append(res.Events, s.dropEvent(r, 1))
		}
		if sums {
			for key, n := range follower.catchUp(counts, fresh) {
				res.Events = append(res.Events, s.dropEvent(datapath.DropReport{Time: summed, Slot: key.slot, Reason: key.reason}, n))
			}
		}
		if len(res.Events) > 0 {
			if err := stream.Send(&res); err != nil {
				return err
			}
		}
	}
	return connect.NewError(connect.CodeUnavailable, errStopping)
}

// catchUp returns the drops that the counters have, and the follower has not been told of.
func (f *dropFollower) catchUp(counts []datapath.Drop, fresh []datapath.DropReport) map[dropKey]uint64 {
	// A counter that is gone, with its port, starts again at 0.
	untold, told := map[dropKey]uint64{}, map[dropKey]uint64{}
	for _, r := range fresh {
		key := dropKey{r.Slot, r.Reason}
		told[key] = f.told[key]
	}
	for _, c := range counts {
		key := dropKey{c.Slot, c.Reason}
		if told[key] = max(f.told[key], c.Dropped); c.Dropped > f.told[key] {
			untold[key] = c.Dropped - f.told[key]
		}
	}
	f.told = told
	return untold
}

func (a *agent) dropCounts() ([]datapath.Drop, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.datapath.Drops()
}

func (a *agent) dropEvent(r datapath.DropReport, packets uint64) *rpc.DropEvent {
	e := &rpc.DropEvent{Time: timestamppb.New(r.Time), Port: a.nameOf(r.Slot), Reason: r.Reason, Packets: packets}
	switch {
	case r.Frame == nil:
	case r.Slot == datapath.UplinkSlot:
		e.Frame = trace.SummarizeUplink(r.Frame, a.view().Fabric.TunnelPort())
	default:
		e.Frame = trace.Summarize(r.Frame)
	}
	return e
}
