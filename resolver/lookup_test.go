package resolver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"weft/encap"
	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// A desk is a server that answers lookups from a list of ports.
type desk struct {
	mu       sync.Mutex
	ports    []model.Port
	revision int64
	delay    time.Duration
	down     bool
	requests []int // their sizes
}

func (d *desk) set(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
}

func (d *desk) heard(t *testing.T, want ...int) {
	t.Helper()
	d.set(func() {
		if !slices.Equal(d.requests, want) {
			t.Errorf("the server had requests of %v queries, want %v", d.requests, want)
		}
		d.requests = nil
	})
}

type deskStream struct {
	*desk
	ctx context.Context
	res *rpc.LookupResponse
}

var errDown = errors.New("down")

func (s *deskStream) Send(req *rpc.LookupRequest) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return errDown
	}
	s.requests, s.res = append(s.requests, len(req.GetQueries())), &rpc.LookupResponse{Revision: s.revision}
	for _, p := range s.ports {
		if slices.ContainsFunc(req.GetQueries(), func(m *rpc.Query) bool { return must(m.Model()).Matches(p) }) {
			s.res.Ports = append(s.res.Ports, rpc.FromPort(p))
		}
	}
	return nil
}

func (s *deskStream) Receive() (*rpc.LookupResponse, error) {
	var delay time.Duration
	s.set(func() { delay = s.delay })
	select {
	case <-time.After(delay):
		return s.res, nil
	case <-s.ctx.Done():
		return nil, io.EOF
	}
}

func (*deskStream) CloseRequest() error  { return nil }
func (*deskStream) CloseResponse() error { return nil }

func portOf(n model.NetworkName, i int, b model.Binding) model.Port {
	return model.Port{Name: model.PortName(fmt.Sprint(n, "/p", i)), MAC: encap.MAC{2, 4: byte(i >> 8), byte(i)}, IPs: []netip.Addr{byIP(n, i).IP}, Binding: b}
}

func byIP(n model.NetworkName, i int) model.Query {
	return model.Query{Network: n, IP: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})}
}

// deskOf has the ports 0 to 99 of a/n and b/n, at revision 10.
func deskOf() *desk {
	d := &desk{revision: 10}
	for i := range 100 {
		d.ports = append(d.ports, portOf("a/n", i, on(2, 1)), portOf("b/n", i, on(2, 1)))
	}
	return d
}

func partialSnapshot(revision int64) *rpc.FollowResponse {
	m := snapshot(revision)
	m.HostId, m.Hosts, m.Ports, m.Summaries = 1, twoHosts, nil, []*rpc.Summary{{Network: "a/n", Hosts: []byte{4}}, {Network: "b/n"}}
	return m
}

// asking returns a resolver that follows a/n and b/n in part, at revision 10. It must run under synctest.
func asking(t *testing.T, desks ...*desk) (*Resolver, *script) {
	r := offline(t)
	r.client = &client.Client{}
	r.dial = func(ctx context.Context, i int) (lookupStream, error) {
		if i >= len(desks) {
			return nil, errNobody
		}
		return &deskStream{desk: desks[i], ctx: ctx}, nil
	}
	for i := range r.lines {
		background(t, func(ctx context.Context) { r.serve(ctx, i) })
	}
	s := play(t, r)
	s.say(partialSnapshot(10))
	s.ignore()
	return r, s
}

// ignore drops the requests so far.
func (s *script) ignore() {
	for synctest.Wait(); len(s.requests) > 0; synctest.Wait() {
		<-s.requests
	}
}

// find returns how long a lookup takes.
func find(t *testing.T, r *Resolver, queries ...model.Query) time.Duration {
	t.Helper()
	began := time.Now()
	if err := r.Lookup(t.Context(), queries...); err != nil {
		t.Error(err)
	}
	return time.Since(began)
}

func restarted(r *Resolver) *model.View { return stateOf(New(nil, r.cache, quiet)).View }

func TestLookupsShareRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := deskOf()
		d.delay = time.Millisecond
		r, s := asking(t, d)
		var calls sync.WaitGroup
		for i := range 10 {
			calls.Go(func() { find(t, r, byIP("a/n", i)) })
			synctest.Wait()
		}
		calls.Wait()
		d.heard(t, 1, 9)
		find(t, r, byIP("a/n", 3), model.Query{Port: "a/n/p4"}, model.Query{Network: "a/n", MAC: portOf("a/n", 5, on(0, 0)).MAC})
		d.heard(t)

		s.ignore()
		find(t, r, byIP("b/n", 3))
		s.heard(&rpc.FollowRequest{Holds: []*rpc.Hold{{Ports: []string{"b/n/p3"}, Revision: 10}}})
		find(t, r, slices.Repeat([]model.Query{byIP("b/n", 4)}, model.MaxQueries+1)...)
		d.heard(t, 1, model.MaxQueries, 1)
	})
}

func TestAFrozenServerIsHedged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first, second := deskOf(), deskOf()
		r, _ := asking(t, first, second)
		find(t, r, byIP("a/n", 0))
		second.heard(t)

		first.set(func() { first.delay = time.Hour })
		if a, b := find(t, r, byIP("a/n", 1)), find(t, r, byIP("a/n", 2)); a != hedgeAfter || b != 0 {
			t.Errorf("the lookups took %v, and then %v", a, b)
		}
		hasPorts(t, stateOf(r).View, "a/n/p0", "a/n/p1", "a/n/p2")
		second.heard(t, 1, 1)

		first.set(func() { first.delay, first.requests = 0, nil })
		time.Sleep(maxSilence + lineRest)
		second.set(func() { second.delay = time.Millisecond })
		find(t, r, byIP("a/n", 3))
		time.Sleep(time.Millisecond)
		second.set(func() { second.requests = nil })
		find(t, r, byIP("a/n", 4), byIP("a/n", 5))
		second.heard(t)

		first.set(func() { first.down = true })
		if took := find(t, r, byIP("a/n", 6)); took >= hedgeAfter {
			t.Errorf("a server that is down was waited for, for %v", took)
		}
	})
}

func TestOlderAnswersAreRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := deskOf()
		d.revision, d.delay = 9, time.Millisecond
		r, s := asking(t, d)
		if err := r.Lookup(t.Context(), byIP("a/n", 0)); err == nil {
			t.Error("a server that lags was believed")
		}
		hasPorts(t, stateOf(r).View)

		time.Sleep(lineRest)
		d.set(func() { d.revision = 10 })
		var call sync.WaitGroup
		call.Go(func() { find(t, r, byIP("a/n", 0)) })
		synctest.Wait()
		d.set(func() { d.revision, d.ports = 11, d.ports[1:] })
		s.say(&rpc.FollowResponse{Revision: 11, RemovedPorts: []string{"a/n/p0"}})
		call.Wait()
		hasPorts(t, stateOf(r).View)

		// Nor does making room for an answer let an older port in.
		r.Capacity = 2
		d.set(func() { d.revision, d.ports = 13, []model.Port{portOf("a/n", 1, on(0, 3)), portOf("a/n", 2, on(2, 1))} })
		find(t, r, byIP("a/n", 1), byIP("a/n", 2))
		time.Sleep(negativeTTL)
		d.set(func() { d.revision, d.ports[0].Binding = 12, on(2, 2) })
		find(t, r, byIP("a/n", 1))
		if p, _ := r.Port("a/n/p1"); p.Binding != on(0, 3) {
			t.Errorf("the port went back to %v", p.Binding)
		}
	})
}

func TestNegativeAnswersLastBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := deskOf()
		d.ports[0].Binding = on(0, 1)
		r, s := asking(t, d)
		nothing := []model.Query{byIP("a/n", 0), byIP("a/n", 200), {Port: "a/n/absent"}}
		find(t, r, nothing...)
		view := stateOf(r).View
		find(t, r, nothing...)
		time.Sleep(negativeTTL)
		find(t, r, nothing...)
		d.set(func() { d.revision = 11 })
		s.say(&rpc.FollowResponse{Revision: 11})
		find(t, r, nothing...)
		d.heard(t, 3, 1, 3, 3)
		if stateOf(r).View != view {
			t.Error("the same answer made a new view")
		}

		d.set(func() { d.ports = nil })
		var scan []model.Query
		for i := range 2 * maxNegatives {
			scan = append(scan, byIP("b/n", i))
		}
		if find(t, r, scan...); len(r.negatives.asked) > maxNegatives {
			t.Errorf("%d are remembered", len(r.negatives.asked))
		}
	})
}

func TestAScanEvictsOnlyItsOwnNetwork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, s := asking(t, deskOf())
		r.Capacity = 4
		r.Keep([]model.PortName{"b/n/p0", "no name"})
		s.heard(&rpc.FollowRequest{Holds: []*rpc.Hold{{Ports: []string{"b/n/p0"}}}})
		s.say(&rpc.FollowResponse{Revision: 10, Ports: []*rpc.Port{rpc.FromPort(portOf("b/n", 0, on(2, 1))), rpc.FromPort(portOf("b/n", 200, on(1, 1)))}})
		find(t, r, byIP("a/n", 0))
		for i := range 99 {
			find(t, r, byIP("b/n", i), byIP("b/n", 1))
		}
		hasPorts(t, stateOf(r).View, "a/n/p0", "b/n/p0", "b/n/p1", "b/n/p200", "b/n/p97", "b/n/p98")
		s.ignore()
		find(t, r, byIP("a/n", 1))
		s.heard(&rpc.FollowRequest{Releases: []string{"b/n/p97"}, Holds: []*rpc.Hold{{Ports: []string{"a/n/p1"}, Revision: 10}}})
		sameView(t, restarted(r), stateOf(r).View)
	})
}

func TestPeersAnswerUntilAServerSpeaks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := deskOf()
		r, s := asking(t, d)
		r.AskPeers = func(context.Context, []model.Query) []model.Port {
			return []model.Port{
				portOf("a/n", 0, on(2, 5)), portOf("a/n", 1, on(2, 5)), portOf("a/n", 2, on(2, 5)), portOf("a/n", 3, on(2, 5)),
				portOf("a/n", 4, model.Binding{Host: "h9", HostID: 9}), portOf("b/n", 0, on(2, 5)),
			}
		}
		d.set(func() { d.delay = time.Hour })
		if a, b := find(t, r, byIP("a/n", 0)), find(t, r, byIP("a/n", 1)); a != hedgeAfter+peersAfter || b != 0 {
			t.Errorf("behind a frozen server, the lookups took %v, and then %v", a, b)
		}
		d.set(func() { d.down = true })
		time.Sleep(maxSilence + lineRest)
		if err := r.Lookup(t.Context(), byIP("a/n", 2), byIP("a/n", 4)); !errors.Is(err, errDown) {
			t.Errorf("with a port that nobody knows: %v", err)
		}
		hasPorts(t, restarted(r), "a/n/p0", "a/n/p1", "a/n/p2")

		s.say(&rpc.FollowResponse{
			Revision: 11, RemovedPorts: []string{"a/n/p2"},
			Ports: []*rpc.Port{rpc.FromPort(portOf("a/n", 0, on(0, 4))), rpc.FromPort(portOf("a/n", 1, on(0, 6)))},
		})
		for _, view := range []*model.View{stateOf(r).View, restarted(r)} {
			hasPorts(t, view, "a/n/p0", "a/n/p1")
			if older, newer := view.Ports["a/n/p0"].Binding, view.Ports["a/n/p1"].Binding; older != on(2, 5) || newer != on(0, 6) {
				t.Errorf("the ports are on %v and %v", older, newer)
			}
		}
	})
}

func TestHeldPortsOutlastAStreamAndAFlip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, s := asking(t, deskOf())
		find(t, r, byIP("a/n", 0))
		s.hangUp()
		s = play(t, r)
		s.heard(&rpc.FollowRequest{Partial: true, AtLeast: 10, Holds: []*rpc.Hold{{Ports: []string{"a/n/p0"}}}})
		s.say(partialSnapshot(12))
		hasPorts(t, stateOf(r).View, "a/n/p0")

		s.say(&rpc.FollowResponse{Revision: 13, WholeNetworks: []string{"a/n"}, Ports: []*rpc.Port{{Name: "a/n/q"}}})
		hasPorts(t, stateOf(r).View, "a/n/q")
		s.ignore()
		done := make(chan error, 1)
		go func() { done <- r.Sync(t.Context()) }()
		s.heard(&rpc.FollowRequest{Sync: 1})
		s.say(&rpc.FollowResponse{Revision: 14, Summaries: []*rpc.Summary{{Network: "a/n"}}})
		hasPorts(t, stateOf(r).View, "a/n/q")
		s.heard(&rpc.FollowRequest{Holds: []*rpc.Hold{{Ports: []string{"a/n/q"}, Revision: 14}}})
		// The server gave this answer before it had the hold.
		s.say(&rpc.FollowResponse{Revision: 15, Sync: 1})
		s.heard(&rpc.FollowRequest{Sync: 2})
		s.say(&rpc.FollowResponse{Revision: 15, Sync: 2, RemovedPorts: []string{"a/n/q"}})
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
}

func TestManyHoldsAreSplit(t *testing.T) {
	untold := map[model.PortName]int64{}
	for i := range 3 * maxNames {
		untold[model.PortName(fmt.Sprint(i))] = int64(i%4 + released)
	}
	requests, held := holdRequests(untold), false
	for i, req := range requests {
		names := req.GetReleases()
		if held && len(names) > 0 {
			t.Error("a release follows a hold")
		}
		for _, hold := range req.GetHolds() {
			held, names = true, append(names, hold.GetPorts()...)
		}
		if len(names) > maxNames || req.GetMore() != (i < len(requests)-1) {
			t.Errorf("request %d has %d names, and more is %t", i, len(names), req.GetMore())
		}
		for _, name := range names {
			delete(untold, model.PortName(name))
		}
	}
	if len(untold) > 0 {
		t.Errorf("%d are left out", len(untold))
	}
}

func TestTheCacheIsAppendedToAndStaysSmall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, s := asking(t, deskOf())
		before := must(os.Stat(r.cache))
		find(t, r, byIP("a/n", 0))
		one := must(os.ReadFile(r.cache))
		find(t, r, byIP("a/n", 1))
		if !os.SameFile(before, must(os.Stat(r.cache))) {
			t.Error("a lookup wrote the cache anew")
		}
		two := must(os.ReadFile(r.cache))
		for size := len(one); size < len(two); size++ { // the power may fail anywhere
			hasPorts(t, must(parseCache(two[:size])).show(), "a/n/p0")
			hasPorts(t, must(parseCache(append(two[:size:size], make([]byte, 200)...))).show(), "a/n/p0")
		}

		r.journal.size += 2 * slack
		s.say(&rpc.FollowResponse{Revision: 11, Ports: []*rpc.Port{rpc.FromPort(portOf("a/n", 0, on(1, 2)))}})
		if os.SameFile(before, must(os.Stat(r.cache))) {
			t.Error("the cache grows for ever")
		}
		sameView(t, restarted(r), stateOf(r).View)
		if revision := stateOf(New(nil, r.cache, quiet)).Revision; revision != 11 {
			t.Errorf("the cache is of revision %d", revision)
		}
	})
}

// version2 is on hosts' disks, so every later weft must read it.
const version2 = "testdata/version2.cache"

func TestCacheVersion2(t *testing.T) {
	table := must(loadCache(version2))
	view := table.show()
	hasPorts(t, view, "a/n/p1", "a/n/p2")
	if !slices.Equal(view.Partial["a/n"].Hosts, []model.HostID{2}) || !table.ports["a/n/p2"].provisional || table.self != 1 || table.revision != 10 {
		t.Errorf("it reads as %v", view)
	}
}

// FuzzChange gives a table what a stream or a record may hold, which a checksum hides from FuzzParseCache.
func FuzzChange(f *testing.F) {
	for _, m := range []*rpc.FollowResponse{
		partialSnapshot(9), snapshot(11), {WholeNetworks: []string{"a/n"}, Summaries: []*rpc.Summary{{Network: "a/n"}}},
		{Summaries: []*rpc.Summary{{Network: "c/n", Hosts: []byte{1}}}}, {RemovedNetworks: []string{"a/n"}, RemovedPorts: []string{"b/n/p"}},
	} {
		f.Add(record(fromServer, m)[recordHead+1:])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var u update
		m, table := &rpc.FollowResponse{}, must(loadCache(version2))
		if proto.Unmarshal(data, m) != nil || u.add(m) != nil || table.follow(&u, 1) != nil {
			return
		}
		for k, e := range table.index {
			if table.ports[e.Name] != e || !e.has(k) {
				t.Fatalf("the index is wrong about %s", e.Name)
			}
		}
		sameView(t, must(parseCache(append([]byte(cacheHeader), table.snapshot()...))).show(), table.show())
	})
}

func TestLookingUpOnARealServer(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	dir := t.TempDir()
	credentials, stopServer := serve(t, dir, "127.0.0.1:0")
	admin := must(client.New(credentials))
	defer admin.Close()
	join := func(name model.HostName) *client.Client {
		token := must(pki.ParseToken(must(admin.Config.CreateToken(ctx, &rpc.CreateTokenRequest{})).GetToken()))
		host := must(client.New(must(client.Join(ctx, token, name, t.TempDir()))))
		t.Cleanup(host.Close)
		return host
	}
	h1, h2 := join("h1"), join("h2")
	config := &rpc.Config{Tenants: []*rpc.Tenant{{Name: "a"}}, Networks: []*rpc.Network{{Name: "a/n", Subnets: []*rpc.Subnet{{Cidr: "10.0.0.0/16"}}}}}
	var all []model.Query
	for i := 2; i < maxNames+100; i++ {
		config.Ports, all = append(config.Ports, rpc.FromPort(portOf("a/n", i, model.Binding{}))), append(all, byIP("a/n", i))
	}
	must(admin.Config.Apply(ctx, &rpc.ApplyRequest{Config: config}))
	must(h1.Directory.Bind(ctx, &rpc.BindRequest{Port: "a/n/p2"}))
	r, _ := follow(t, h1, "")
	if err := r.Lookup(ctx, byIP("a/n", 3)); err != nil {
		t.Fatal(err)
	}
	hasPorts(t, stateOf(r).View, "a/n/p2", "a/n/p3")

	must(h2.Directory.Bind(ctx, &rpc.BindRequest{Port: "a/n/p3"}))
	must(h2.Directory.Bind(ctx, &rpc.BindRequest{Port: "a/n/p4"}))
	for state, changed := r.State(); state.View.Ports["a/n/p3"].Binding.Host != "h2"; state, changed = r.State() {
		select {
		case <-changed:
		case <-ctx.Done():
			t.Fatal("the move was not pushed")
		}
	}
	r.Keep([]model.PortName{"a/n/p5"})
	if err := r.Sync(ctx); err != nil {
		t.Fatal(err)
	}
	hasPorts(t, stateOf(r).View, "a/n/p2", "a/n/p3", "a/n/p5")
	if hosts := stateOf(r).View.Partial["a/n"].Hosts; !slices.Equal(hosts, []model.HostID{1, 2}) {
		t.Errorf("the network is on the hosts %v", hosts)
	}

	if err := r.Lookup(ctx, all...); err != nil {
		t.Fatal(err)
	}
	stopServer()
	serve(t, dir, credentials.Servers[0])
	must(admin.Config.DeletePort(ctx, &rpc.DeletePortRequest{Name: "a/n/p6"}))
	if err := errors.Join(r.Sync(ctx), r.Lookup(ctx, byIP("a/n", 6))); err != nil {
		t.Fatal(err)
	}
	if _, stays := r.Port("a/n/p6"); stays || len(stateOf(r).View.Ports) != len(all)-1 {
		t.Errorf("after a restart the view has %d of %d ports", len(stateOf(r).View.Ports), len(all)-1)
	}

	must(admin.Config.DeleteHost(ctx, &rpc.DeleteHostRequest{Name: "h1", Force: true}))
	if err := r.Lookup(ctx, model.Query{Port: "a/n/p6"}); connect.CodeOf(err) != connect.CodeUnauthenticated {
		t.Errorf("a deleted host's lookup: %v", err)
	}
}
