package directory

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/model"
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
