package peer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"weft/internal/model"
)

const (
	self      model.HostID = 1
	roundTrip              = 2 * time.Millisecond
)

// A world is hosts that answer on the test's clock.
type world struct {
	*searcher
	hosts hostSet
	knows map[model.HostID][]model.Port
	dead  hostSet

	mu         sync.Mutex
	busy       map[model.HostID]int // how many more calls each refuses
	calls      []model.HostID
	open, most int
}

func inWorld(t *testing.T, hosts int, story func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{knows: map[model.HostID][]model.Port{}, busy: map[model.HostID]int{}}
		for id := range model.HostID(hosts) {
			w.hosts.add(1 + id)
		}
		w.searcher = newSearcher(w.answer)
		defer w.close()
		story(t, w)
	})
}

func (w *world) answer(_ context.Context, host model.HostID, _ []model.Query) ([]model.Port, error) {
	w.mu.Lock()
	w.calls, w.open, w.most = append(w.calls, host), w.open+1, max(w.most, w.open+1)
	w.busy[host]--
	busy := w.busy[host] >= 0
	w.mu.Unlock()
	defer func() { w.mu.Lock(); w.open--; w.mu.Unlock() }()

	if w.dead.has(host) {
		time.Sleep(patience)
		return nil, errors.New("no answer")
	}
	if time.Sleep(roundTrip); busy {
		return nil, errBusy
	}
	return w.knows[host], nil
}

func (w *world) called() []model.HostID {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.calls)
}

func portOn(name model.PortName, host model.HostID, generation uint64) model.Port {
	return model.Port{Name: name, Binding: model.Binding{HostID: host, Generation: generation}}
}

// find returns the host that a port is found on, if any, and how long that took.
func (w *world) find(ctx context.Context, name model.PortName, hosts hostSet, leads ...model.HostID) (model.HostID, time.Duration) {
	began := time.Now()
	for _, p := range w.seek(ctx, []*quest{newQuest(model.Query{Port: name}, self, hosts, leads)}) {
		return p.Binding.HostID, time.Since(began)
	}
	return 0, time.Since(began)
}

func TestHostSetGoesRound(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id := rapid.Map(rapid.IntRange(1, model.MaxHosts), func(i int) model.HostID { return model.HostID(i) })
		ids, from := slices.Sorted(slices.Values(rapid.SliceOf(id).Draw(t, "ids"))), id.Draw(t, "from")
		var s hostSet
		var want model.HostID
		for _, id := range ids {
			s.add(id)
		}
		if len(ids) > 0 {
			want = ids[max(0, slices.IndexFunc(ids, func(id model.HostID) bool { return id > from }))]
		}
		if got := s.after(from); got != want {
			t.Fatalf("got %d, want %d", got, want)
		}
	})
}

func TestManySearchesCostOneRound(t *testing.T) {
	const hosts = 1000
	inWorld(t, hosts, func(t *testing.T, w *world) {
		for id := model.HostID(10); id < hosts; id += 50 {
			w.dead.add(id + 1)
			w.knows[id] = []model.Port{portOn(model.PortName(fmt.Sprint("acme/web/p", id)), id, 1)}
		}
		var all sync.WaitGroup
		for id := model.HostID(10); id < hosts; id += 25 {
			all.Go(func() {
				host, took := w.find(t.Context(), model.PortName(fmt.Sprint("acme/web/p", id)), w.hosts)
				if exists := w.knows[id] != nil; (host == id) != exists || took > 2*patience {
					t.Errorf("the port of host %d was found on %d, after %s", id, host, took)
				}
			})
		}
		all.Wait()
		// A quest that begins a moment after another has missed its first calls.
		if calls := w.called(); len(calls) > hosts+maxCalls || slices.Contains(calls, self) || w.most > maxCallsPerNetwork {
			t.Errorf("%d calls, %d at once", len(calls), w.most)
		}
	})
}

func TestAScannerNeitherRaisesTheRateNorStarvesASearch(t *testing.T) {
	const hosts, duration = 500, 30 * time.Second
	inWorld(t, hosts, func(t *testing.T, w *world) {
		w.knows[400] = []model.Port{portOn("acme/web/a", 400, 1), portOn("twin/web/a", 400, 1)}
		ctx, stop := context.WithTimeout(t.Context(), duration)
		defer stop()
		var scanner sync.WaitGroup
		for i := range 20 {
			scanner.Go(func() {
				for time.Sleep(time.Duration(i) * 100 * time.Millisecond); ctx.Err() == nil; {
					w.find(ctx, "acme/web/absent", w.hosts, 2, 3, 4, 5, 6, 7, 8, 9)
				}
			})
		}
		time.Sleep(duration / 2)
		if host, took := w.find(ctx, "acme/web/a", w.hosts); host != 400 || took > 2*hosts*time.Second/callRate {
			t.Errorf("in the scanner's network: host %d after %s", host, took)
		}
		var few hostSet
		few.add(400)
		few.add(17)
		if host, took := w.find(ctx, "twin/web/a", few); host != 400 || took > 50*time.Millisecond {
			t.Errorf("in another network: host %d after %s", host, took)
		}
		scanner.Wait()
		if calls := len(w.called()); calls > callBurst+callRate*int(duration.Seconds()) {
			t.Errorf("%d calls", calls)
		}
	})
}

func TestWhoseWordCounts(t *testing.T) {
	const a = "acme/web/a"
	for name, c := range map[string]struct {
		knows      map[model.HostID]model.Port
		dead, busy model.HostID
		want       model.HostID
	}{
		"its own host's":                 {knows: map[model.HostID]model.Port{2: portOn(a, 2, 1)}, want: 2},
		"a busy host is asked again":     {knows: map[model.HostID]model.Port{2: portOn(a, 2, 1)}, busy: 2, want: 2},
		"moves are followed":             {knows: map[model.HostID]model.Port{2: portOn(a, 900, 2), 900: portOn(a, 901, 3), 901: portOn(a, 901, 3)}, want: 901},
		"hearsay, if its agent is down":  {knows: map[model.HostID]model.Port{2: portOn(a, 900, 2)}, dead: 900, want: 900},
		"the newest hearsay":             {knows: map[model.HostID]model.Port{2: portOn(a, 900, 2), 3: portOn(a, 901, 3), 4: portOn(a, 902, 1)}, want: 901},
		"not that of a host that is out": {knows: map[model.HostID]model.Port{2: portOn(a, 900, 1), 3: portOn(a, 901, 2), 900: portOn(a, 900, 1)}, want: 901},
		"none about another port":        {knows: map[model.HostID]model.Port{2: portOn("acme/web/b", 2, 1)}},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, 5, func(t *testing.T, w *world) {
				for host, p := range c.knows {
					w.knows[host] = []model.Port{p}
				}
				w.dead.add(c.dead)
				w.busy[c.busy] = 3
				if host, _ := w.find(t.Context(), a, w.hosts); host != c.want {
					t.Errorf("found on host %d, want %d", host, c.want)
				}
			})
		})
	}
}

func TestALeadIsAskedFirst(t *testing.T) {
	inWorld(t, 1000, func(t *testing.T, w *world) {
		w.knows[700] = []model.Port{portOn("acme/web/a", 700, 1)}
		if host, took := w.find(t.Context(), "acme/web/a", w.hosts, 700); host != 700 || took != roundTrip {
			t.Errorf("found on host %d after %s", host, took)
		}
	})
}
