package directory

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
	"weft/resolver"
)

const me model.HostID = 1

const capacity = 4

var (
	hostNames   = []model.HostName{"", "me", "h2", "h3"}
	twoNetworks = rapid.SampledFrom([]model.NetworkName{"t/a", "t/a", "t/b"})
	portNames   = rapid.Custom(func(t *rapid.T) model.PortName {
		return portName(twoNetworks.Draw(t, "network"), rapid.IntRange(0, 5).Draw(t, "port"))
	})
	shared = netip.MustParseAddr("10.0.1.1")
)

func portName(n model.NetworkName, i int) model.PortName {
	return model.PortName(fmt.Sprint(n, "/p", i))
}
func mac(i int) encap.MAC { return encap.MAC{2, 3: byte(i >> 16), byte(i >> 8), byte(i)} }
func ip(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}) }

func on(port model.PortName, host model.HostID, generation int64, multicast ...netip.Addr) state.Edit {
	return state.PutBinding(port, model.Binding{Host: hostNames[host], HostID: host, Generation: uint64(generation)}, multicast...)
}

func founding() []state.Edit {
	edits := []state.Edit{state.PutTenant(model.Tenant{Name: "t"}), state.PutNetwork(model.Network{Name: "t/a"}), state.PutNetwork(model.Network{Name: "t/b"})}
	for id, name := range hostNames[1:] {
		edits = append(edits, state.PutHost(model.Host{Name: name, ID: model.HostID(id + 1)}))
	}
	return edits
}

// portWrite returns edits that keep MACs, addresses and numbers unique, and make every binding newer than the last.
func portWrite(t *rapid.T, s *state.State) []state.Edit {
	name := portNames.Draw(t, "port")
	p, exists := s.Port(name)
	var multicast []netip.Addr
	if rapid.IntRange(0, 3).Draw(t, "multicast") == 3 {
		multicast = []netip.Addr{model.AllMulticast}
	}
	move := on(name, rapid.SampledFrom([]model.HostID{2, 3, 2, 0, me}).Draw(t, "host"), s.Revision+1, multicast...)
	switch how := rapid.IntRange(0, 9).Draw(t, "write"); {
	case !exists:
		lowestFree := func(claim func(int) state.Claim) int { // so that addresses pass from port to port
			for i := 1; ; i++ {
				if _, taken := s.Owner(claim(i)); !taken {
					return i
				}
			}
		}
		i := lowestFree(func(i int) state.Claim { return state.MACClaim(name.Network(), mac(i)) })
		j := lowestFree(func(j int) state.Claim { return state.IPClaim(name.Network(), ip(j)) })
		number := model.PortNumber{Host: 2, Number: uint16(i + 10*int(name[2]-'a'))}
		return []state.Edit{state.PutPort(model.Port{Name: name, MAC: mac(i), IPs: []netip.Addr{ip(j)}}), state.PutNumbers(name, []model.PortNumber{number}), move}
	case how < 4:
		return []state.Edit{move}
	case how < 7:
		return []state.Edit{state.Delete(state.KindPort, name), state.Delete(state.KindBinding, name), state.PutNumbers(name, nil)}
	case how == 7:
		if other, ok := s.Port(portName(name.Network(), rapid.IntRange(0, 5).Draw(t, "other"))); ok {
			p.IPs, other.IPs = other.IPs, p.IPs
			return []state.Edit{state.PutPort(p), state.PutPort(other)}
		}
	}
	p.SourceCheck = rapid.SampledFrom([]model.SourceCheck{"", model.SourceCheckEnforce, model.SourceCheckOff}).Draw(t, "check")
	if p.AllowedAddresses = nil; name[len(name)-1] < '3' && rapid.Bool().Draw(t, "shares") {
		p.AllowedAddresses = []netip.Addr{shared}
	}
	return []state.Edit{state.PutPort(p)}
}

var queries = rapid.Custom(func(t *rapid.T) model.Query {
	n, i := twoNetworks.Draw(t, "network"), rapid.IntRange(1, 6).Draw(t, "i")
	return rapid.SampledFrom([]model.Query{
		{Network: n, IP: ip(i)}, {Network: n, MAC: mac(i)}, {Port: portName(n, i-1)}, {Network: n, IP: shared},
		{Network: n, IP: model.LinkLocal(mac(i))}, {Number: model.PortNumber{Host: 2, Number: uint16(i + 10*int(n[2]-'a'))}},
	}).Draw(t, "query")
})

// summaryOf works a summary out in the slow, obvious way.
func summaryOf(s *state.State, n model.NetworkName) (summary model.Summary) {
	hosts, listening := set[model.HostID]{}, set[model.HostID]{}
	for p := range s.Ports(string(n)) {
		if p.Binding.Bound() {
			if hosts[p.Binding.HostID] = true; len(p.Multicast) > 0 {
				listening[p.Binding.HostID] = true
			}
		}
		summary.Unchecked = summary.Unchecked || p.SourceCheckIn(model.Network{}) != model.SourceCheckEnforce
		summary.Shares = summary.Shares || len(p.AllowedAddresses) > 0
	}
	summary.Hosts, summary.Listening = slices.Sorted(maps.Keys(hosts)), slices.Sorted(maps.Keys(listening))
	return summary
}

// A host runs a resolver in a world, and notes any binding that goes back.
type host struct {
	*world
	*resolver.Resolver
	cache    string
	ctx      context.Context
	stop     func()
	work     sync.WaitGroup
	interest []model.NetworkName
	kept     []model.PortName

	noting   sync.Mutex
	bindings map[model.PortName]model.Binding
	wentBack string
}

func (h *host) view() *model.View {
	known, _ := h.State()
	return known.View
}

func (h *host) start() {
	ctx, cancel := context.WithCancel(context.Background())
	r := h.resolver(h.cache)
	h.Resolver, h.ctx, h.stop, r.Capacity = r, ctx, func() { cancel(); h.work.Wait() }, capacity
	r.Want(h.interest)
	r.Keep(h.kept)
	h.watch(h.kept)
	r.Pushed = func(int64, []model.Port) { h.note(r) }
	h.work.Go(func() { r.Run(ctx) })
}

// watch starts to note the bindings of ports that are never evicted.
func (h *host) watch(kept []model.PortName) {
	h.noting.Lock()
	defer h.noting.Unlock()
	h.bindings = map[model.PortName]model.Binding{}
	for _, name := range kept {
		h.bindings[name] = model.Binding{}
	}
}

func (h *host) note(r *resolver.Resolver) (wentBack string) {
	h.noting.Lock()
	defer h.noting.Unlock()
	for name, was := range h.bindings {
		p, has := r.Port(name)
		if h.bindings[name] = p.Binding; has && was.Newer(p.Binding) {
			h.wentBack = fmt.Sprintf("%s went back from %v to %v", name, was, p.Binding)
		}
	}
	return h.wentBack
}

// check compares the view with a fresh computation.
func (h *host) check(t *rapid.T) {
	s, view, spare := h.latest(), h.view(), 0
	for name, p := range view.Ports {
		if want, _ := s.Port(name); !proto.Equal(rpc.FromPort(p), rpc.FromPort(want)) {
			t.Fatalf("the view has %v, the directory %v", p, want)
		}
		if _, partial := view.Partial[name.Network()]; partial && p.Binding.HostID != me && !slices.Contains(h.kept, name) {
			spare++
		}
	}
	if spare > capacity {
		t.Fatalf("the view has %d ports to spare", spare)
	}
	for n := range s.Networks("") {
		ports := slices.Collect(s.Ports(string(n.Name)))
		wanted := slices.Contains(h.interest, n.Name) || slices.ContainsFunc(ports, func(p model.Port) bool { return p.Binding.HostID == me })
		if _, followed := view.Networks[n.Name]; followed != wanted {
			t.Fatalf("%s is followed: %t", n.Name, followed)
		}
		summary, partial := view.Partial[n.Name]
		if diff := cmp.Diff(summaryOf(s, n.Name), summary); partial && diff != "" {
			t.Fatal(diff)
		}
		if limit := h.dir.WholeNetworkPorts; wanted && (partial && len(ports) <= lowMark(limit) || !partial && len(ports) > limit) {
			t.Fatalf("%s has %d ports, and is partial: %t", n.Name, len(ports), partial)
		}
		for _, p := range ports {
			if _, has := view.Ports[p.Name]; wanted && !has && (!partial || p.Binding.HostID == me || slices.Contains(h.kept, p.Name)) {
				t.Fatalf("the view lacks %s", p.Name)
			}
		}
	}
}

func TestAPartialViewEqualsAFreshOne(t *testing.T) {
	t.Parallel()
	dir, runs := t.TempDir(), 0
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			h := &host{world: &world{dir: New(), writes: []write{{state: &state.State{}}}, hangUp: func() {}}, interest: []model.NetworkName{"t/a"}}
			h.dir.WholeNetworkPorts = rapid.SampledFrom([]int{2, 1, 4}).Draw(t, "limit")
			if runs++; rapid.IntRange(0, 3).Draw(t, "disk") == 3 {
				h.cache = filepath.Join(dir, fmt.Sprint(runs))
			}
			h.write(founding()...)
			for range 8 {
				h.write(portWrite(t, h.latest())...)
			}
			h.observe(0)
			h.start()
			defer h.running.Wait()
			defer func() { h.stop() }()
			play(t, h)
		})
	})
}

func play(t *rapid.T, h *host) {
	millis := func(t *rapid.T) time.Duration {
		return time.Duration(rapid.IntRange(0, 4).Draw(t, "ms")) * time.Millisecond
	}
	write := func(t *rapid.T) {
		h.write(portWrite(t, h.latest())...)
		h.observe(rapid.SampledFrom([]int{0, 0, 3}).Draw(t, "behind"))
	}
	ask := func(t *rapid.T) {
		r, ctx, batch := h.Resolver, h.ctx, rapid.SliceOfN(queries, 1, 3).Draw(t, "queries")
		h.work.Go(func() { _ = r.Lookup(ctx, batch...) }) // a server that lags is refused
	}
	synced := func(t *rapid.T) {
		if err := h.Sync(h.ctx); err != nil {
			t.Fatal(err)
		}
	}
	rest := func(t *rapid.T) {
		h.observe(0)
		time.Sleep(2 * time.Second) // less than a heartbeat, and more than a retry
		synctest.Wait()
		h.check(t)
		h.dir.mu.Lock()
		defer h.dir.mu.Unlock()
		for name := range h.dir.holders {
			if _, has := h.Port(name); !has && !slices.Contains(h.kept, name) {
				t.Fatalf("the server still holds %s", name)
			}
		}
	}
	t.Repeat(map[string]func(*rapid.T){
		"": func(t *rapid.T) {
			time.Sleep(millis(t))
			synctest.Wait()
			if wentBack := h.note(h.Resolver); wentBack != "" {
				t.Fatal(wentBack)
			}
		},
		"write": write, "write 2": write, "write 3": write, "write 4": write, "write 5": write, "ask": ask, "ask 2": ask, "ask 3": ask,
		"slow down": func(t *rapid.T) {
			h.mu.Lock()
			defer h.mu.Unlock()
			h.lag = rapid.IntRange(0, 2).Draw(t, "lag")
			for i := range h.delays {
				h.delays[i].Store(int64(3 * millis(t)))
			}
		},
		"want": func(t *rapid.T) {
			h.interest, h.kept = rapid.SliceOfN(twoNetworks, 0, 3).Draw(t, "interest"), rapid.SliceOfN(portNames, 0, 4).Draw(t, "kept")
			h.watch(nil)
			h.Want(h.interest)
			h.Keep(h.kept)
			h.watch(h.kept)
		},
		"upset": func(t *rapid.T) {
			h.mu.Lock()
			how, hangUp := rapid.IntRange(0, 2).Draw(t, "how"), h.hangUp
			if how == 0 {
				h.dir.Observe(h.writes[h.observed-1].state, nil)
			}
			h.mu.Unlock()
			if how == 1 {
				hangUp()
			} else if how == 2 && h.cache != "" {
				h.stop()
				was := h.view()
				if again, _ := h.resolver(h.cache).State(); was != nil && (!reflect.DeepEqual(again.View.Ports, was.Ports) || fmt.Sprint(again.View.Partial) != fmt.Sprint(was.Partial)) {
					t.Fatalf("the cache has %v, the view had %v", again.View, was)
				}
				h.start()
			}
		},
		"check": func(t *rapid.T) {
			if rapid.Bool().Draw(t, "by pushes alone") {
				rest(t)
				return
			}
			h.mu.Lock()
			h.lag = 0
			h.mu.Unlock()
			time.Sleep(time.Duration(h.delays[3].Load())) // an answer under way may be older than the Sync
			synced(t)
			h.check(t)
		},
		"find": func(t *rapid.T) {
			h.mu.Lock()
			h.lag = 0
			h.mu.Unlock()
			rest(t)
			q := queries.Draw(t, "query")
			if err := h.Resolver.Lookup(h.ctx, q); err != nil {
				t.Fatal(err)
			}
			for p := range h.latest().Ports("") {
				_, followed := h.view().Networks[p.Name.Network()]
				if _, has := h.Port(p.Name); followed && q.Matches(p) && !has {
					t.Fatalf("%v did not find %s", q, p.Name)
				}
			}
		},
	})
	rest(t)
}

// large returns a directory in which t/a has so many ports, all on h2 but for the first, which is on me.
func large(ports int) *Directory {
	d, edits := New(), founding()
	for i := range ports {
		edits = append(edits, state.PutPort(model.Port{Name: portName("t/a", i), MAC: mac(i + 1)}), on(portName("t/a", i), model.HostID(min(i+1, 2)), 1))
	}
	d.write(edits...)
	return d
}

func (d *Directory) partialFollower(host model.HostName, interest ...model.NetworkName) *Follower {
	f := d.Follow(host, pki.Fingerprint{}, nil)
	f.AllowPartial()
	f.Want(interest)
	return f
}

// told lists the ports and summaries that a follower is sent.
func told(f *Follower) string {
	var words []string
	for _, part := range (view{}).drain(f) {
		for _, p := range part.GetPorts() {
			words = append(words, p.GetName())
		}
		for _, name := range part.GetRemovedPorts() {
			words = append(words, "-"+name)
		}
		for _, m := range part.GetSummaries() {
			summary, _ := m.Model()
			words = append(words, fmt.Sprint(m.GetNetwork(), summary.Hosts))
		}
	}
	slices.Sort(words)
	return strings.Join(words, " ")
}

func TestOnlyThoseWhoHoldAPortHearOfIt(t *testing.T) {
	t.Parallel()
	d := large(model.DefaultWholeNetworkPorts + 10)
	holder, other, old := d.partialFollower("me"), d.partialFollower("h3", "t/a"), d.Follow("h2", pki.Fingerprint{}, nil)
	if n := strings.Count(told(old), "/p"); n != d.state.PortCount() {
		t.Errorf("an agent that can't look ports up got %d", n)
	}
	expect := func(what, ofHolder, ofOther string) {
		t.Helper()
		if holder.dirty() != (ofHolder != "") || other.dirty() != (ofOther != "") {
			t.Errorf("%s: the hosts are woken: %t, %t", what, holder.dirty(), other.dirty())
		}
		if a, b := told(holder), told(other); a != ofHolder || b != ofOther {
			t.Errorf("%s: the hosts are told %q and %q, want %q and %q", what, a, b, ofHolder, ofOther)
		}
	}
	hold := func(revision int64, ports ...string) {
		if err := holder.Hold(ports, revision); err != nil {
			t.Fatal(err)
		}
	}
	expect("at first", "t/a/p0 t/a[1 2]", "t/a[1 2]")
	asked := d.state.Revision
	d.write(on("t/a/p1", 0, 2))
	expect("a port that nobody holds", "", "")
	hold(asked, "t/a/p1", "t/a/p2", "t/a/new")
	expect("a change between the answer and the hold", "t/a/p1", "")
	d.write(on("t/a/p2", 0, 2), on("t/a/p3", 0, 2), state.PutPort(model.Port{Name: "t/a/new"}))
	expect("held ports", "t/a/new t/a/p2", "")
	d.write(state.Delete(state.KindPort, "t/a/p2"), state.Delete(state.KindBinding, "t/a/p2"))
	expect("a deletion", "-t/a/p2", "")
	holder.Release([]string{"t/a/p1"})
	d.write(on("t/a/p1", 2, 3))
	expect("a released port", "", "")
	d.write(on("t/a/p4", 3, 2))
	expect("a new host", "t/a[1 2 3]", "t/a/p4 t/a[1 2 3]")
	d.write(on("t/a/p5", 3, 2))
	expect("its second port", "", "t/a/p5")
	d.write(on("t/a/p5", 2, 3))
	expect("a port that leaves", "", "t/a/p5")

	if holder.Close(); len(d.holders) != 0 || holder.Hold([]string{"t/a/p1"}, 0) != nil || len(d.holders) != 0 {
		t.Errorf("a host that has left holds %v", d.holders)
	}
}

func TestWholeNetworksStayWithinABudget(t *testing.T) {
	t.Parallel()
	d := New()
	d.WholeNetworkPorts, d.minBudget = 4, 0
	edits, networks := founding(), []model.NetworkName{}
	for i := range budgetNetworks + 2 {
		n := model.NetworkName(fmt.Sprint("t/n", i))
		networks, edits = append(networks, n), append(edits, state.PutNetwork(model.Network{Name: n}))
		for j := range 4 - i/(budgetNetworks+1) {
			edits = append(edits, state.PutPort(model.Port{Name: portName(n, j)}))
		}
	}
	d.write(edits...)
	f := d.partialFollower("me", networks...)
	expect := func(what string, partial ...model.NetworkName) {
		t.Helper()
		told(f)
		got := slices.DeleteFunc(slices.Clone(networks), func(n model.NetworkName) bool { return f.networks[n].extent != inPart })
		if !slices.Equal(got, partial) {
			t.Errorf("%s: %v are in part, want %v", what, got, partial)
		}
	}
	expect("the smallest come first", "t/n7", "t/n8")
	d.write(state.PutPort(model.Port{Name: "t/n0/more"}))
	expect("one grows", "t/n0", "t/n7", "t/n8")
	d.write(state.Delete(state.KindPort, "t/n0/more"))
	expect("and does not flap", "t/n0", "t/n7", "t/n8")
	d.write(state.Delete(state.KindPort, "t/n0/p0"))
	expect("nor while the host is nearly full", "t/n0", "t/n7", "t/n8")
	f.Want([]model.NetworkName{"t/n0", "t/n7"})
	expect("with room again", "t/n7")
	d.write(state.PutNetwork(model.Network{Name: "t/n7", Physical: model.Physical{Interface: "eth1", Hosts: []model.HostName{"h2"}}}))
	expect("on a physical segment")
}

func TestWhatAHostMayHoldIsBounded(t *testing.T) {
	t.Parallel()
	f, names := large(0).partialFollower("me"), []string{}
	for i := range model.MaxHeld {
		names = append(names, string(portName("t/a", i)))
	}
	if err := f.Hold([]string{strings.Repeat("x", maxNameLen+1)}, 0); err == nil {
		t.Error("a name that no port can have is held")
	}
	if err := f.Hold(append(names, names[0]), 0); err != nil {
		t.Fatal(err)
	}
	if err := f.Hold([]string{"t/a/more"}, 0); err == nil {
		t.Error("one too many is held")
	}
	if f.Release(names[:1]); f.Hold([]string{"t/a/more"}, 0) != nil {
		t.Error("a release makes no room")
	}
}

func TestHistoryForgetsNoChange(t *testing.T) {
	t.Parallel()
	const last = 2*historySize + 10
	h := historyAfter(0)
	for i := 1; i <= last; i++ {
		h.note(portName("t/a", i), int64(i))
	}
	for _, i := range []int{2, historySize, historySize + 1, historySize + 2, 2 * historySize, 2*historySize + 1, 2*historySize + 2, last} {
		if !h.mayHaveChanged(portName("t/a", i), int64(i-1)) || h.mayHaveChanged(portName("t/a", i), int64(max(i, historySize+1))) {
			t.Errorf("wrong about the change at revision %d", i)
		}
	}
}

func FuzzLookup(f *testing.F) {
	d := large(3)
	d.write(state.PutNumbers("t/a/p1", []model.PortNumber{{Host: 2, Number: 7}}))
	for i := range model.MaxSharers + 1 {
		d.write(state.PutPort(model.Port{Name: portName("t/b", i), MAC: mac(i + 1), AllowedAddresses: []netip.Addr{shared}}))
	}
	for _, seed := range []struct {
		query    *rpc.Query
		networks []string
		finds    int // -1 if it is refused
	}{
		{&rpc.Query{Port: "t/a/p1"}, nil, 1},
		{&rpc.Query{Port: "t/a"}, nil, 0},
		{rpc.FromQuery(model.Query{Network: "t/a", IP: model.LinkLocal(mac(2))}), nil, 1},
		{rpc.FromQuery(model.Query{Network: "t/a", IP: shared}), nil, 0},
		{rpc.FromQuery(model.Query{Network: "t/b", IP: shared}), nil, model.MaxSharers},
		{&rpc.Query{HostId: 2, Number: 7}, []string{"t/a"}, 1},
		{&rpc.Query{HostId: 2, Number: 7}, []string{"t/b"}, 0},
		{&rpc.Query{HostId: 2, Number: 1<<16 + 7}, []string{"t/a"}, -1},
		{&rpc.Query{Ip: shared.AsSlice()}, nil, -1}, // no network stands for the public addresses
		{&rpc.Query{Network: "t/a", Mac: []byte{2}}, nil, -1},
		{&rpc.Query{Port: "t/a/p1", Number: 7}, nil, -1},
		{&rpc.Query{}, nil, -1},
	} {
		req := &rpc.LookupRequest{Queries: []*rpc.Query{seed.query, seed.query}, Networks: seed.networks}
		if res, err := Lookup(d.state, req); (err != nil) != (seed.finds < 0) || len(res.GetPorts()) != max(seed.finds, 0) {
			f.Errorf("%v: got %v, %v", seed.query, res, err)
		}
		data, _ := proto.Marshal(req)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var req rpc.LookupRequest
		if proto.Unmarshal(data, &req) != nil {
			return
		}
		res, _ := Lookup(d.state, &req)
		for _, m := range res.GetPorts() {
			p, _ := m.Model()
			if !slices.ContainsFunc(req.GetQueries(), func(m *rpc.Query) bool { q, _ := m.Model(); return q.Matches(p) }) {
				t.Fatalf("nothing asked for %s", p.Name)
			}
		}
	})
}
