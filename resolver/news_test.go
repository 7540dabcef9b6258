package resolver

import (
	"slices"
	"testing"
	"testing/synctest"

	"pgregory.net/rapid"

	"weft/internal/model"
	"weft/internal/rpc"
)

const moving = "a/n/p"

var twoHosts = []*rpc.Host{{Name: "h1", Id: 1}, {Name: "h2", Id: 2}}

func bound(b model.Binding) *rpc.FollowResponse {
	return &rpc.FollowResponse{Revision: 1, Hosts: twoHosts, Ports: []*rpc.Port{{Name: moving, Binding: rpc.FromBinding(b)}}}
}

func on(id model.HostID, generation uint64) model.Binding {
	return model.Binding{Host: []model.HostName{"", "h1", "h2"}[id], HostID: id, Generation: generation}
}

func TestTheNewestBindingHoldsInAnyOrder(t *testing.T) {
	bindings := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) model.Binding {
		return on(model.HostID(rapid.IntRange(0, 2).Draw(t, "host")), rapid.Uint64Range(1, 4).Draw(t, "generation"))
	}), 1, 8)
	rapid.Check(t, func(t *rapid.T) {
		r := New(nil, "", quiet)
		var stored, newest model.Binding
		store := func(change *rpc.FollowResponse) { push(r.table, change) }
		store(snapshot(1))
		store(bound(stored))
		for _, b := range bindings.Draw(t, "bindings") {
			if b.Newer(stored) && rapid.Bool().Draw(t, "from the directory") {
				stored = b
				store(bound(b))
			} else if r.Learn(moving, b) != b.Newer(newest) {
				t.Fatalf("Learn is wrong about %v after %v", b, newest)
			}
			if b.Newer(newest) {
				newest = b
			}
			state := stateOf(r)
			if _, news := state.News[moving]; state.View.Ports[moving].Binding != newest || news != (newest != stored) {
				t.Fatalf("the view has %v and the news are %v; the newest is %v, the directory's %v", state.View.Ports[moving].Binding, state.News, newest, stored)
			}
		}
	})
}

func TestNewsOutlastARestartButNotTheirHost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := offline(t)
		s := play(t, r)
		s.say(snapshot(1))
		s.say(bound(on(1, 5)))
		holds := func(r *Resolver, want model.Binding) {
			t.Helper()
			if got := stateOf(r).View.Ports[moving].Binding; got != want {
				t.Fatalf("the binding is %v, want %v", got, want)
			}
		}
		for _, wrong := range []model.Binding{{Host: "h3", HostID: 3}, {Host: "h2", HostID: 9999}, {Host: "h3"}, {HostID: 2}} {
			wrong.Generation = 6
			r.Learn(moving, wrong)
		}
		holds(r, on(1, 5))

		r.Learn(moving, on(2, 6))
		if err := r.SaveNews(); err != nil {
			t.Fatal(err)
		}
		holds(New(nil, r.cache, quiet), on(2, 6))
		r.Forget(moving, on(2, 6))
		holds(r, on(1, 5))

		r.Learn(moving, on(2, 6))
		s.say(&rpc.FollowResponse{RemovedHosts: []string{"h2"}})
		holds(r, on(1, 5))
	})
}

func TestNewsLeaveTheNumbers(t *testing.T) {
	r := New(nil, "", quiet)
	change := bound(on(1, 5))
	change.Ports[0].Numbers = []*rpc.PortNumber{{HostId: 1, Number: 7, Since: 3}}
	r.table = tableOf(snapshot(1), change)
	survivesTheCache(t, r.table)
	r.Learn(moving, on(2, 6))
	view := stateOf(r).View
	if p := view.Ports[moving]; p.Binding != on(2, 6) || !slices.Equal(p.Numbers, []model.PortNumber{{Host: 1, Number: 7, Since: 3}}) {
		t.Errorf("the port is on %v, with the numbers %v", p.Binding, p.Numbers)
	}
}

// version1News is on hosts' disks, so every later weft must read it.
const version1News = `{"version":1,"bindings":{"a/n/p":{"host":"h2","host_id":2,"epoch":0,"generation":6}}}`

func FuzzParseNews(f *testing.F) {
	if news := must(parseNews([]byte(version1News))); news[moving] != on(2, 6) {
		f.Fatalf("version 1 reads as %v", news)
	}
	f.Add([]byte(version1News))
	f.Fuzz(func(t *testing.T, data []byte) {
		news, _ := parseNews(data)
		table := tableOf(snapshot(1))
		table.news = news
		table.sift()
		for _, p := range table.show().Ports {
			if !slices.Contains([]model.HostID{0, 1}, p.Binding.HostID) {
				t.Fatalf("%s is on a host that the cluster lacks: %v", p.Name, p.Binding)
			}
		}
	})
}
