package resolver

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"weft/internal/model"
	"weft/internal/rpc"
)

var quiet = slog.New(slog.DiscardHandler)

// A script is a stream whose far end the test plays.
type script struct {
	t         *testing.T
	ctx       context.Context
	requests  chan *rpc.FollowRequest
	responses chan *rpc.FollowResponse
	ended     chan error
	hangUp    func()
}

// play gives r a stream. It must run under synctest.
func play(t *testing.T, r *Resolver) *script {
	ctx, cancel := context.WithCancel(t.Context())
	s := &script{t: t, ctx: ctx, requests: make(chan *rpc.FollowRequest, 16), responses: make(chan *rpc.FollowResponse), ended: make(chan error, 2)}
	var running sync.WaitGroup
	running.Go(func() { s.ended <- r.send(ctx, s) })
	running.Go(func() { s.ended <- r.receive(s, func() {}) })
	s.hangUp = func() { cancel(); running.Wait() }
	t.Cleanup(s.hangUp)
	return s
}

func (s *script) Send(req *rpc.FollowRequest) error {
	s.requests <- req
	return nil
}

func (s *script) Receive() (*rpc.FollowResponse, error) {
	select {
	case change := <-s.responses:
		return change, nil
	case <-s.ctx.Done():
		return nil, io.EOF
	}
}

func (s *script) say(change *rpc.FollowResponse) {
	s.responses <- change
	synctest.Wait()
}

func (s *script) heard(want ...*rpc.FollowRequest) {
	s.t.Helper()
	synctest.Wait()
	var got []*rpc.FollowRequest
	for len(s.requests) > 0 {
		got = append(got, <-s.requests)
	}
	if !slices.EqualFunc(got, want, func(a, b *rpc.FollowRequest) bool { return proto.Equal(a, b) }) {
		s.t.Fatalf("the server heard %v, want %v", got, want)
	}
}

func offline(t *testing.T) *Resolver { return New(nil, filepath.Join(t.TempDir(), "cache"), quiet) }

func stateOf(r *Resolver) State {
	state, _ := r.State()
	return state
}

func hasPorts(t *testing.T, view *model.View, want ...model.PortName) {
	t.Helper()
	if got := slices.Sorted(maps.Keys(view.Ports)); !slices.Equal(got, want) {
		t.Fatalf("the ports are %v, want %v", got, want)
	}
}

func snapshot(revision int64) *rpc.FollowResponse {
	return &rpc.FollowResponse{
		Snapshot: true, Revision: revision,
		Hosts:    []*rpc.Host{{Name: "h1", Id: 1}},
		Networks: []*rpc.Network{{Name: "a/n", Vni: 1}, {Name: "b/n", Vni: 2}},
		Ports:    []*rpc.Port{{Name: "a/n/p"}, {Name: "b/n/p"}},
	}
}

func TestAChangeShowsWholeAndLeavesOlderViewsAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := offline(t)
		s := play(t, r)
		s.say(snapshot(1))
		first := stateOf(r).View

		s.say(&rpc.FollowResponse{More: true, RemovedNetworks: []string{"b/n"}, RemovedHosts: []string{"h1"}})
		if state := stateOf(r); state.View != first || state.Revision != 1 {
			t.Fatal("half a change shows")
		}
		s.say(&rpc.FollowResponse{Revision: 2, RemovedPorts: []string{"a/n/p"}, Ports: []*rpc.Port{{Name: "a/n/q"}}})
		second := stateOf(r).View
		hasPorts(t, second, "a/n/q")
		hasPorts(t, first, "a/n/p", "b/n/p")
		if len(second.Hosts) != 0 || len(second.Networks) != 1 || len(first.Hosts) != 1 || len(first.Networks) != 2 {
			t.Fatalf("the views are %v, then %v", first, second)
		}
		sameView(t, stateOf(New(nil, r.cache, quiet)).View, second)

		s.say(&rpc.FollowResponse{Revision: 3})
		if state := stateOf(r); state.View != second || state.Revision != 3 {
			t.Fatal("an empty change must bring its revision, and no new view")
		}
		s.say(snapshot(4))
		hasPorts(t, stateOf(r).View, "a/n/p", "b/n/p")
	})
}

func TestAnUnreadableChangeEndsTheStreamAndChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := offline(t)
		s := play(t, r)
		s.say(snapshot(1))
		s.say(&rpc.FollowResponse{Revision: 2, RemovedPorts: []string{"a/n/p"}, Ports: []*rpc.Port{{Name: "a/n/q", SourceCheck: "novel"}}})
		if err := <-s.ended; err == nil || !strings.Contains(err.Error(), "upgrade") {
			t.Errorf("the stream ended with %v", err)
		}
		hasPorts(t, stateOf(r).View, "a/n/p", "b/n/p")
		hasPorts(t, must(loadCache(r.cache)).show(), "a/n/p", "b/n/p")
	})
}

func TestAViewThatCannotBeSavedLeavesNoOlderCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := offline(t)
		s := play(t, r)
		s.say(snapshot(1))
		r.journal.written = 0 // as after a restart
		obstacle := r.cache + ".new"
		if err := os.Mkdir(obstacle, 0o700); err != nil {
			t.Fatal(err)
		}
		s.say(&rpc.FollowResponse{Revision: 2, RemovedPorts: []string{"a/n/p"}})
		hasPorts(t, stateOf(r).View, "b/n/p")
		if stateOf(r).Unsaved == nil || stateOf(New(nil, r.cache, quiet)).View != nil {
			t.Fatal("the failure goes unsaid, or the older cache is left")
		}

		if err := os.Remove(obstacle); err != nil {
			t.Fatal(err)
		}
		s.say(&rpc.FollowResponse{Revision: 2})
		hasPorts(t, must(loadCache(r.cache)).show(), "b/n/p")
		if err := stateOf(r).Unsaved; err != nil {
			t.Error(err)
		}
	})
}

func TestEachStreamHearsEverythingOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := offline(t)
		self := model.Host{Address: netip.MustParseAddr("192.0.2.1"), MTU: 1500, Version: "v1"}
		report := &rpc.HostReport{Address: "192.0.2.1", Mtu: 1500, Version: "v1"}
		r.Report(self)
		s := play(t, r)
		s.heard(&rpc.FollowRequest{Report: report, Partial: true})
		r.Report(self)
		r.Programmed(5)
		s.heard(&rpc.FollowRequest{Programmed: 5})
		r.Programmed(6)
		s.heard()
		r.Programmed(7)
		time.Sleep(ackRest)
		s.heard(&rpc.FollowRequest{Programmed: 7})
		time.Sleep(heartbeat)
		s.heard(&rpc.FollowRequest{Sync: 1})

		s.hangUp()
		play(t, r).heard(&rpc.FollowRequest{Report: report, Partial: true, Programmed: 7, Sync: 1})
	})
}

func TestABusyHostAcknowledgesSeldom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := offline(t)
		s := play(t, r)
		s.heard(&rpc.FollowRequest{Partial: true})
		for revision := range int64(ackBurst + 2) {
			r.Programmed(revision + 1)
			s.heard(&rpc.FollowRequest{Programmed: revision + 1})
			time.Sleep(ackRest)
		}
		r.Programmed(100)
		s.heard()
		time.Sleep(busyAckRest)
		s.heard(&rpc.FollowRequest{Programmed: 100})
	})
}

func TestSyncWaitsForTheAnswerToItsOwnRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := offline(t)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := r.Sync(ctx); !errors.Is(err, context.DeadlineExceeded) || !errors.Is(err, stateOf(r).Offline) {
			t.Fatalf("without a server: %v", err)
		}

		s := play(t, r)
		s.heard(&rpc.FollowRequest{Partial: true, Sync: 1})
		s.say(snapshot(1))
		done := make(chan error, 1)
		go func() { done <- r.Sync(t.Context()) }()
		s.heard(&rpc.FollowRequest{Sync: 2})
		s.say(&rpc.FollowResponse{Revision: 1, Sync: 1})
		if len(done) > 0 {
			t.Fatal("an earlier request's answer ended the wait")
		}
		s.say(&rpc.FollowResponse{Revision: 1, Sync: 2})
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
}
