package api

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"pgregory.net/rapid"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/directory"
	"weft/repo/internal/numbering"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
	"weft/repo/internal/store/storetest"
)

// A site is a server on a real etcd, in mode torii, whose hosts have few numbers.
type site struct {
	*service
	t    rapid.TB
	ctx  context.Context
	etcd *clientv3.Client
	stop func()
}

func startSite(ctx context.Context, t rapid.TB, etcd *clientv3.Client, limits numbering.Limits) *site {
	s := &site{t: t, ctx: ctx, etcd: etcd}
	followers := directory.New()
	db, err := store.Open(ctx, etcd, followers.Observe, storetest.Log)
	s.ok(nil, err)
	s.service = &service{Backend: Backend{Store: db, Directory: followers, Log: storetest.Log}, planning: make(chan struct{}, 1), numbers: limits}
	running, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	wg.Go(func() {
		if err := db.Run(running); err != nil {
			t.Error(err)
		}
	})
	s.stop = func() { cancel(); wg.Wait() }
	return s
}

func newSite(t *testing.T, limits numbering.Limits, hosts, ports int) *site {
	s := startSite(t.Context(), t, storetest.Etcd(t), limits)
	t.Cleanup(func() { s.stop() })
	s.populate(hosts, ports)
	return s
}

func (s *site) populate(hosts, ports int) {
	s.ok(s.Apply(s.ctx, &rpc.ApplyRequest{Config: webWith("p", ports)}))
	edits := []state.Edit{state.PutFabric(model.Fabric{Mode: model.ModeTorii})}
	for id := range model.HostID(hosts) {
		edits = append(edits, putHost(id+1))
	}
	s.store(edits...)
}

func (s *site) restart() {
	s.stop()
	*s = *startSite(s.ctx, s.t, s.etcd, s.numbers)
}

func (s *site) ok(_ any, err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) store(edits ...state.Edit) {
	s.ok(s.Store.Update(s.ctx, func(*state.State) ([]state.Edit, error) { return edits, nil }))
}

func hostName(id model.HostID) model.HostName { return model.HostName(fmt.Sprint("h", id)) }

func portName(i int) string { return fmt.Sprint("acme/web/p", i) }

func putHost(id model.HostID) state.Edit {
	return state.PutHost(model.Host{Name: hostName(id), ID: id, Address: netip.AddrFrom4([4]byte{192, 0, 2, byte(id)})})
}

func (s *site) as(host model.HostID) context.Context {
	return context.WithValue(s.ctx, callKey{}, call{caller: pki.Identity{Name: string(hostName(host))}})
}

func (s *site) port(i int) model.Port {
	p, _ := s.Store.State().Port(model.PortName(portName(i)))
	return p
}

func (s *site) bind(port int, host model.HostID) uint16 {
	s.ok(s.Bind(s.as(host), &rpc.BindRequest{Port: portName(port), Move: true}))
	return s.port(port).NumberOn(host).Number
}

func (s *site) free(port int) {
	s.ok(s.ReleasePort(s.ctx, &rpc.ReleasePortRequest{Name: portName(port)}))
}

func (s *site) delete(port int) {
	s.free(port)
	s.ok(s.DeletePort(s.ctx, &rpc.DeletePortRequest{Name: portName(port)}))
}

func (s *site) follow(host model.HostID) *directory.Follower {
	return s.Directory.Follow(hostName(host), pki.Fingerprint{}, func(directory.Dismissal) {})
}

// confirm has a host program the latest revision, and go offline.
func (s *site) confirm(host model.HostID) {
	f := s.follow(host)
	f.Programmed(s.Store.State().Revision)
	f.Close()
}

func (s *site) gets(when string, port int, host model.HostID, want uint16) {
	s.t.Helper()
	s.free(port)
	if got := s.bind(port, host); got != want {
		s.t.Fatalf("%s, port %d has number %d, want %d", when, port, got, want)
	}
}

func TestServersNumberWithoutClashes(t *testing.T) {
	t.Parallel()
	const hosts, ports = 2, 40
	first := newSite(t, numbering.Default, hosts, ports)
	second := startSite(t.Context(), t, first.etcd, numbering.Default)
	defer second.stop()
	var wg sync.WaitGroup
	for i := range ports {
		for host, s := range map[model.HostID]*site{1: first, 2: second} {
			if i%2 == 0 {
				host = hosts + 1 - host
			}
			wg.Go(func() {
				if _, err := s.Bind(s.as(host), &rpc.BindRequest{Port: portName(i), Move: true}); err != nil {
					t.Error(err)
				}
			})
		}
	}
	wg.Wait()
	first.restart()
	seen := map[model.PortNumber]bool{}
	for p := range first.Store.State().Ports("") {
		for _, n := range p.Numbers {
			seen[model.PortNumber{Host: n.Host, Number: n.Number}] = true
		}
	}
	if len(seen) != hosts*ports {
		t.Errorf("%d distinct numbers, want %d", len(seen), hosts*ports)
	}
}

func TestANumberRestsUntilEveryHostKnows(t *testing.T) {
	t.Parallel()
	s := newSite(t, numbering.Limits{Highest: 3, Resting: 3}, 3, 7)
	for i := range 3 {
		s.gets("at first", i, 1, uint16(i+1))
	}
	s.gets("with all taken", 3, 1, 0)
	s.free(1)
	s.confirm(3) // one revision short
	s.delete(1)
	s.delete(2)
	s.confirm(1)
	s.confirm(2)
	s.gets("while h3 is behind", 3, 1, 0)

	s.restart()
	s.gets("after a restart", 3, 1, 0)
	s.confirm(1)
	s.confirm(2)
	s.gets("while h3 is still behind", 3, 1, 0)
	s.confirm(3)
	s.delete(0)
	s.gets("once h3 knows", 3, 1, 2)
	s.gets("next", 4, 1, 3)
	s.gets("while nobody knows of the last release", 5, 1, 0)

	s.confirm(1)
	s.confirm(2)
	s.ok(s.DeleteHost(s.ctx, &rpc.DeleteHostRequest{Name: "h3"}))
	s.gets("once h3 is retired", 5, 1, 1)
}

func TestNewNumbersGoFirstUntilEnoughRest(t *testing.T) {
	t.Parallel()
	s := newSite(t, numbering.Limits{Highest: 100, Resting: 2}, 1, 6)
	for port, want := range []uint16{1, 2, 1, 2} {
		s.gets("with every release confirmed", port, 1, want)
		s.delete(port)
		s.confirm(1)
	}
	s.restart()
	s.gets("with none confirmed", 4, 1, 3)
}

func TestAFollowerHasANumberFromItsSince(t *testing.T) {
	t.Parallel()
	s := newSite(t, numbering.Default, 2, 2)
	s.bind(0, 2)
	peer := s.follow(2)
	defer peer.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	next := func() (revision int64, numbers []*rpc.PortNumber) {
		parts, err := peer.Next(ctx)
		s.ok(nil, err)
		for part := range parts {
			revision = part.GetRevision()
			for _, p := range part.GetPorts() {
				if p.GetName() == portName(1) {
					numbers = p.GetNumbers()
				}
			}
		}
		return revision, numbers
	}

	before, _ := next()
	s.bind(1, 1)
	revision, numbers := next()
	if len(numbers) != 1 || numbers[0].GetSince() != revision || revision <= before {
		t.Fatalf("after revision %d, the view at %d has %v", before, revision, numbers)
	}

	// A stranger's write raises etcd's revision, but makes no view.
	s.ok(s.etcd.Put(ctx, "/stranger", ""))
	s.ok(s.SetPort(ctx, &rpc.SetPortRequest{Port: &rpc.Port{Name: portName(1), Mac: "52:54:00:00:00:01"}, Fields: &fieldmaskpb.FieldMask{Paths: []string{"mac"}}}))
	before = revision
	revision, numbers = next()
	if len(numbers) != 1 || numbers[0].GetNumber() != 2 || numbers[0].GetSince() <= before || numbers[0].GetSince() > revision {
		t.Fatalf("after revision %d, the view at %d has %v", before, revision, numbers)
	}

	s.free(1)
	next()
	s.ok(s.DeleteHost(ctx, &rpc.DeleteHostRequest{Name: "h1"}))
	parts, err := peer.Next(ctx)
	s.ok(nil, err)
	if ports := slices.Collect(parts)[0].GetPorts(); len(ports) != 1 || len(ports[0].GetNumbers()) != 0 {
		t.Errorf("the deletion of its host came with %v", ports)
	}
}

func TestNumbersAreNoConfiguration(t *testing.T) {
	t.Parallel()
	s := newSite(t, numbering.Default, 1, 1)
	s.bind(0, 1)
	want := s.port(0).Numbers
	config := webWith("p", 2)
	for _, p := range config.GetPorts() {
		p.SourceCheck, p.Numbers = "off", []*rpc.PortNumber{{HostId: 1, Number: 9}}
	}
	s.ok(s.Apply(s.ctx, &rpc.ApplyRequest{Config: config}))
	if _, err := s.SetPort(s.ctx, &rpc.SetPortRequest{Port: config.GetPorts()[0], Fields: &fieldmaskpb.FieldMask{Paths: []string{"numbers"}}}); err == nil {
		t.Error("numbers can be set")
	}
	if !slices.Equal(s.port(0).Numbers, want) || s.port(1).Numbers != nil {
		t.Errorf("the ports have %v and %v, want %v and none", s.port(0).Numbers, s.port(1).Numbers, want)
	}
	res, err := s.Export(s.ctx, &rpc.ExportRequest{})
	if p := res.GetConfig().GetPorts(); err != nil || p[0].GetNumbers() != nil {
		t.Errorf("exported %v, %v", p, err)
	}
}

func TestReleasingMoreThanAWriteHolds(t *testing.T) {
	t.Parallel()
	const ports = 2*model.MaxHostPorts + 1
	s := newSite(t, numbering.Default, model.NumbersKept, ports)
	var edits []state.Edit
	for i := range ports {
		var numbers []model.PortNumber
		for id := range model.HostID(model.NumbersKept) {
			numbers = append(numbers, model.PortNumber{Host: id + 1, Number: uint16(i + 1)})
		}
		edits = append(edits, state.PutNumbers(model.PortName(portName(i)), numbers))
	}
	s.store(edits...)
	released := func(host model.HostID) {
		t.Helper()
		current := s.Store.State()
		if held, free := slices.Collect(current.NumberedOn(host)), slices.Collect(current.FreeNumbers(host)); held != nil || len(free) != ports {
			t.Errorf("host %d has %d numbers held and %d free", host, len(held), len(free))
		}
	}
	s.ok(s.DeleteHost(s.ctx, &rpc.DeleteHostRequest{Name: "h1"}))
	released(1)
	if _, exists := s.Store.State().Host("h1"); exists {
		t.Error("h1 is still there")
	}
	s.ok(s.Apply(s.ctx, &rpc.ApplyRequest{Config: webWith("p", 0), Prune: true}))
	released(2)
}

func TestAnAbandonedPortReleasesItsNumber(t *testing.T) {
	t.Parallel()
	s := newSite(t, numbering.Default, 1, 1)
	s.bind(0, 1)
	p := s.port(0)
	p.Automatic = true
	s.store(state.PutPort(p), state.PutBinding(p.Name, model.Binding{}))
	if edits, gone := collectAbandoned(s.Store.State(), abandoned(s.Store.State(), time.Now()), time.Now()); len(gone) == 1 {
		s.store(edits...)
	}
	if current := s.Store.State(); current.Numbers(p.Name) != nil || len(slices.Collect(current.FreeNumbers(1))) != 1 {
		t.Errorf("it still has %v", current.Numbers(p.Name))
	}
}

// A ledger works the numbers out in the slow, obvious way.
type ledger struct {
	limits    numbering.Limits
	held      map[int][]model.PortNumber
	last      map[model.HostID]uint16
	resting   []model.PortNumber // in order; Since is the revision of the release
	confirmed map[model.HostID]int64
}

func (l *ledger) release(port int, revision int64, goes func(model.PortNumber) bool) {
	l.held[port] = slices.DeleteFunc(l.held[port], func(n model.PortNumber) bool {
		if goes(n) {
			l.resting = append(l.resting, model.PortNumber{Host: n.Host, Number: n.Number, Since: revision})
		}
		return goes(n)
	})
	slices.SortFunc(l.resting, func(a, b model.PortNumber) int { return int(a.Since-b.Since)<<16 + int(a.Number) - int(b.Number) })
}

func (l *ledger) bind(port int, host model.HostID, revision int64) {
	n := model.Port{Numbers: l.held[port]}.NumberOn(host)
	if n.Number == 0 {
		n = model.PortNumber{Host: host, Since: revision}
		queue := slices.DeleteFunc(slices.Clone(l.resting), func(r model.PortNumber) bool { return r.Host != host })
		spent := l.last[host] == l.limits.Highest
		switch {
		case len(queue) > 0 && (spent || len(queue) >= l.limits.Resting) && slices.Min(slices.Collect(maps.Values(l.confirmed))) >= queue[0].Since:
			n.Number = queue[0].Number
			l.resting = slices.DeleteFunc(l.resting, func(r model.PortNumber) bool { return r == queue[0] })
		case spent:
			return
		default:
			l.last[host]++
			n.Number = l.last[host]
		}
	}
	l.held[port] = slices.Insert(slices.DeleteFunc(l.held[port], func(h model.PortNumber) bool { return h == n }), 0, n)
	if len(l.held[port]) > model.NumbersKept {
		oldest := l.held[port][model.NumbersKept]
		l.release(port, revision, func(h model.PortNumber) bool { return h == oldest })
	}
}

func TestNumbersFollowTheLedger(t *testing.T) {
	t.Parallel()
	const hosts, ports = model.NumbersKept + 2, 4
	limits, etcd := numbering.Limits{Highest: 3, Resting: 2}, storetest.Etcd(t)
	anyHost := rapid.OneOf(rapid.Just[model.HostID](1), rapid.Map(rapid.IntRange(1, hosts), func(i int) model.HostID { return model.HostID(i) }))
	anyPort := rapid.IntRange(0, ports-1)
	all := func(model.PortNumber) bool { return true }
	rapid.Check(t, func(t *rapid.T) {
		if _, err := etcd.Delete(t.Context(), "/", clientv3.WithPrefix()); err != nil {
			t.Fatal(err)
		}
		s := startSite(t.Context(), t, etcd, limits)
		defer func() { s.stop() }()
		s.populate(hosts, ports)
		l := ledger{limits: limits, held: map[int][]model.PortNumber{}, last: map[model.HostID]uint16{}, confirmed: map[model.HostID]int64{1: 0}}
		now := func() int64 { return s.Store.State().Revision }
		bound := func(port int, host model.HostID) {
			if s.Store.State().Fabric.NumbersPorts() {
				l.bind(port, host, now())
			}
		}
		move := func(port int, host model.HostID) {
			if s.port(port).Binding.HostID != host {
				s.bind(port, host)
				bound(port, host)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"bind": func(t *rapid.T) { move(anyPort.Draw(t, "port"), anyHost.Draw(t, "host")) },
			"tour": func(t *rapid.T) {
				port := anyPort.Draw(t, "port")
				for id := range model.HostID(rapid.IntRange(1, hosts).Draw(t, "hosts")) {
					move(port, id+1)
				}
			},
			"claim": func(t *rapid.T) {
				port, host := anyPort.Draw(t, "port"), anyHost.Draw(t, "host")
				claim := s.port(port).Binding.Next(model.Host{Name: hostName(host), ID: host})
				s.ok(s.Claim(s.as(host), &rpc.ClaimRequest{Port: portName(port), Binding: rpc.FromBinding(claim)}))
				bound(port, host)
			},
			"unbind": func(t *rapid.T) {
				p := s.port(anyPort.Draw(t, "port"))
				s.ok(s.Unbind(s.as(p.Binding.HostID), &rpc.UnbindRequest{Port: string(p.Name), Generation: p.Binding.Generation}))
			},
			"make a port anew": func(t *rapid.T) {
				port := anyPort.Draw(t, "port")
				s.delete(port)
				l.release(port, now(), all)
				s.ok(s.CreatePort(s.ctx, &rpc.CreatePortRequest{Port: &rpc.Port{Name: portName(port)}}))
			},
			"change a MAC": func(t *rapid.T) {
				port := anyPort.Draw(t, "port")
				mac := fmt.Sprintf("52:54:00:00:%02x:%02x", byte(now()>>8), byte(now()))
				s.ok(s.SetPort(s.ctx, &rpc.SetPortRequest{Port: &rpc.Port{Name: portName(port), Mac: mac}, Fields: &fieldmaskpb.FieldMask{Paths: []string{"mac"}}}))
				l.release(port, now(), all)
				if b := s.port(port).Binding; b.Bound() {
					bound(port, b.HostID)
				}
			},
			"give a host's ID to another": func(t *rapid.T) {
				host := anyHost.Draw(t, "host")
				s.ok(s.DeleteHost(s.ctx, &rpc.DeleteHostRequest{Name: string(hostName(host)), Force: true}))
				for port := range ports {
					l.release(port, now(), func(n model.PortNumber) bool { return n.Host == host })
				}
				s.store(putHost(host))
				l.confirmed[host] = 0
			},
			"confirm": func(t *rapid.T) {
				laggard := model.HostID(rapid.IntRange(0, 1).Draw(t, "laggard"))
				for id := model.HostID(1); id <= hosts; id++ {
					if id != laggard {
						s.confirm(id)
						l.confirmed[id] = now()
					}
				}
			},
			"change the mode": func(t *rapid.T) {
				for port := range ports {
					s.free(port)
				}
				s.store(state.PutFabric(model.Fabric{Mode: rapid.SampledFrom([]model.Mode{model.ModePortLand, model.ModeTorii, model.ModeVLB}).Draw(t, "mode")}))
			},
			"restart": func(*rapid.T) {
				s.restart()
				for id := range l.confirmed {
					l.confirmed[id] = 0
				}
			},
			"": func(t *rapid.T) {
				holders := map[model.PortNumber]int{}
				for port := range ports {
					got := s.port(port).Numbers
					if !slices.Equal(got, l.held[port]) {
						t.Fatalf("port %d has %v, want %v", port, got, l.held[port])
					}
					for _, n := range got {
						n.Since = 0
						if other, taken := holders[n]; taken {
							t.Fatalf("ports %d and %d share %v", other, port, n)
						}
						holders[n] = port
					}
				}
			},
		})
	})
}
