package resolver

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"google.golang.org/protobuf/proto"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
)

// sample is what testdata/version1.cache holds. Hosts have such files on disk,
// so every later weft must read it.
var sample = &model.View{
	Fabric: model.Fabric{VXLANPort: 4790},
	Hosts: map[model.HostName]model.Host{
		"h1": {Name: "h1", ID: 1, Address: netip.MustParseAddr("192.0.2.1"), MTU: 1500, Version: "v1"},
	},
	Networks: map[model.NetworkName]model.Network{"acme/web": {
		Name: "acme/web", VNI: 7, MTU: 1450, SourceCheck: model.SourceCheckLog, BroadcastLimit: 50,
		Subnets: []model.Subnet{{
			CIDR: netip.MustParsePrefix("10.0.1.0/24"), Gateway: netip.MustParseAddr("10.0.1.254"),
			Pool: model.Pool{First: netip.MustParseAddr("10.0.1.10"), Last: netip.MustParseAddr("10.0.1.19")},
		}},
	}},
	Ports: map[model.PortName]model.Port{"acme/web/web1": {
		Name: "acme/web/web1", MAC: encap.MAC{2, 0, 0, 0, 0, 1}, IPs: []netip.Addr{netip.MustParseAddr("10.0.1.10")},
		SourceCheck: model.SourceCheckOff, Binding: model.Binding{Host: "h1", HostID: 1, Epoch: 2, Generation: 3},
	}},
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func sameView(t *testing.T, got, want *model.View) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{}, model.Prefixes{})); diff != "" {
		t.Fatalf("the view (-want +got):\n%s", diff)
	}
}

func survivesTheCache(t *testing.T, table *table) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "cache")
	j := journal{path: path}
	if j.rewrite(table.snapshot()); j.err != nil {
		t.Fatal(j.err)
	}
	sameView(t, must(loadCache(path)).show(), table.show())
}

// push gives a table a change, as a stream would.
func push(t *table, change *rpc.FollowResponse) {
	var u update
	if err := errors.Join(u.add(proto.CloneOf(change)), t.follow(&u, maxCapacity)); err != nil {
		panic(err)
	}
}

func tableOf(changes ...*rpc.FollowResponse) *table {
	t := newTable()
	for _, change := range changes {
		push(t, change)
	}
	return t
}

func TestCache(t *testing.T) {
	old := must(loadCache("testdata/version1.cache"))
	sameView(t, old.show(), sample)
	survivesTheCache(t, old)
	survivesTheCache(t, tableOf(&rpc.FollowResponse{Snapshot: true, Bridged: []*rpc.Network{{Name: "a/n", Vni: 1, Bridge: "br0", AutoPorts: new(false)}}}))
}

func TestTenantsObjectsComeAndGo(t *testing.T) {
	snapshot := &rpc.FollowResponse{
		Snapshot:       true,
		Hosts:          []*rpc.Host{{Name: "h1", Id: 1, Guarded: []string{"192.0.2.0/24"}}},
		Tenants:        []*rpc.Tenant{{Name: "a", Dscp: "18"}, {Name: "b"}},
		Routers:        []*rpc.Router{{Name: "a/main", Outside: "nat"}},
		SecurityGroups: []*rpc.SecurityGroup{{Name: "a/g", Ingress: []*rpc.Rule{{Protocol: "tcp"}}}, {Name: "a/h"}, {Name: "b/g"}},
		PublicPools:    []*rpc.PublicPool{{Name: "dmz"}},
	}
	table := newTable()
	after := func(change *rpc.FollowResponse) *model.View {
		push(table, change)
		return table.show()
	}
	first, again := after(snapshot), after(snapshot)
	survivesTheCache(t, table)
	last := after(&rpc.FollowResponse{
		RemovedTenants: []string{"b"}, RemovedRouters: []string{"a/main"}, RemovedSecurityGroups: []string{"a/h"}, RemovedPublicPools: []string{"dmz"},
	})
	sameView(t, again, first)
	sameView(t, last, &model.View{
		Hosts:   first.Hosts,
		Tenants: map[model.TenantName]model.Tenant{"a": {Name: "a", DSCP: 18}},
		Groups:  map[model.GroupName]model.SecurityGroup{"a/g": {Name: "a/g", Ingress: []model.Rule{{Protocol: model.ProtocolTCP}}}},
	})
	if &last.Groups["a/g"].Ingress[0] != &first.Groups["a/g"].Ingress[0] {
		t.Error("a group that did not change has new rules")
	}
}

func TestDamagedCache(t *testing.T) {
	good := string(must(os.ReadFile("testdata/version1.cache")))
	plus := func(more *rpc.FollowResponse) string { return good + string(must(proto.Marshal(more))) }
	numbered := func(numbers ...*rpc.PortNumber) string {
		return plus(&rpc.FollowResponse{Ports: []*rpc.Port{{Name: "acme/web/web2", Numbers: numbers}}})
	}
	for name, tt := range map[string]struct{ file, want string }{
		"empty":             {"", "damaged"},
		"newer":             {strings.Replace(good, "version 1", "version 3", 1), "newer version"},
		"only a header":     {cacheHeader1, "without a snapshot"},
		"a torn snapshot":   {cacheHeader + "\x00\x00\x01", "damaged"},
		"a summary of none": {plus(&rpc.FollowResponse{Summaries: []*rpc.Summary{{Network: "acme/db"}}}), "its network is missing"},
		"a summary's host":  {plus(&rpc.FollowResponse{Summaries: []*rpc.Summary{{Network: "acme/web", Hosts: append(make([]byte, 512), 2)}}}), "out of range"},
		"cut short":         {good[:len(good)-1], "cannot parse"},
		"a bad address":     {strings.Replace(good, "192.0.2.1", "192.0.2.x", 1), `"192.0.2.x" is not an IP address`},
		"an orphan":         {plus(&rpc.FollowResponse{Ports: []*rpc.Port{{Name: "acme/db/db1"}}}), "its network is missing"},
		"no host number":    {plus(&rpc.FollowResponse{Hosts: []*rpc.Host{{Name: "h2"}}}), "0 is out of range"},
		"a high host":       {plus(&rpc.FollowResponse{Hosts: []*rpc.Host{{Name: "h2", Id: 1<<16 + 1}}}), "65537 is out of range"},
		"a high VNI":        {plus(&rpc.FollowResponse{Networks: []*rpc.Network{{Name: "acme/db", Vni: 1<<24 + 7}}}), "16777223 is out of range"},
		"a high number":     {numbered(&rpc.PortNumber{HostId: 1, Number: model.MaxPortNumber + 1}), "number 32768 is out of range"},
		"a wrapped number":  {numbered(&rpc.PortNumber{HostId: 1, Number: 1<<16 + 1}), "number 65537 is out of range"},
		"number zero":       {numbered(&rpc.PortNumber{HostId: 1}), "number 0 is out of range"},
		"a number nowhere":  {numbered(&rpc.PortNumber{Number: 1}), "host 0 is out of range"},
		"a number far away": {numbered(&rpc.PortNumber{HostId: 1<<16 + 1, Number: 1}), "host 65537 is out of range"},
		"too many numbers":  {numbered(slices.Repeat([]*rpc.PortNumber{{HostId: 1, Number: 1}}, model.NumbersKept+1)...), "9 are too many"},
		"a high binding": {
			plus(&rpc.FollowResponse{Ports: []*rpc.Port{{Name: "acme/web/web2", Binding: &rpc.Binding{HostId: 1<<16 + 1}}}}),
			"65537 is out of range",
		},
	} {
		if _, err := parseCache([]byte(tt.file)); err == nil || !strings.Contains(err.Error(), tt.want) {
			t.Errorf("%s: got %v, want %q", name, err, tt.want)
		}
	}
}

func FuzzParseCache(f *testing.F) {
	f.Add(must(os.ReadFile("testdata/version1.cache")))
	f.Add(must(os.ReadFile(version2)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if table, err := parseCache(data); err == nil && table.view != nil {
			survivesTheCache(t, table)
		}
	})
}
