package directory

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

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
