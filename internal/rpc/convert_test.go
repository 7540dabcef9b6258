package rpc

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"weft/internal/model"
)

var (
	network = &Network{Name: "acme/web", SourceCheck: "log", Mtu: 1400, BroadcastLimit: 5, Vni: 7, Subnets: []*Subnet{
		{Cidr: "10.0.1.0/24", Gateway: "10.0.1.254", Pool: "10.0.1.5-10.0.1.9"}, {Cidr: "fd00::/64", Dns: []string{"fd00::53"}},
	}, Dhcp: new(false), DhcpRelay: []string{"10.0.1.2"}, SecurityGroups: []string{"acme/web"}, Physical: &Physical{Interface: "eth1", Hosts: []string{"h1"}}}
	tenant = &Tenant{Name: "acme", Dscp: "18", Quota: &Amounts{Ports: new(uint32(5)), PublicIps: new(uint32(0))}}
	router = &Router{Name: "acme/main", Networks: []string{"acme/web"}, Outside: "nat", NatLimit: 5, Routes: []*Route{{To: "::/0", Via: "fd00::5"}}}
	pool   = &PublicPool{Name: "dmz", Interface: "eth2", Subnets: []*Subnet{{Cidr: "203.0.113.0/24", Gateway: "203.0.113.1"}}}
	group  = &SecurityGroup{Name: "acme/web", Egress: []*Rule{{}}, Ingress: []*Rule{
		{Protocol: "tcp", DstPorts: []string{"80", "8000-8099"}, Prefixes: []string{"10.0.0.0/8"}, Groups: []string{"acme/db"}},
	}}
	port = &Port{
		Name: "acme/web/a", Mac: "52:54:00:00:01:0a", Ips: []string{"10.0.1.5", "fd00::5"}, SourceCheck: "off",
		Binding:        &Binding{Host: "h1", HostId: 2, Epoch: 3, Generation: 4, Multicast: []string{"239.1.1.1"}},
		SecurityGroups: []string{"acme/web"}, AllowedAddresses: []string{"10.0.1.100"}, PublicIps: []string{"203.0.113.9"}, RateLimit: &RateLimit{Out: "1.5Gbit"},
		Numbers: []*PortNumber{{HostId: 2, Number: model.MaxPortNumber, Since: 9}, {HostId: model.MaxHosts, Number: 1, Since: 5}},
	}
	host = &Host{Name: "h1", Id: 2, Address: "192.0.2.1", Mtu: 9000, Version: "1.0", Guarded: []string{"192.0.2.0/24"}, Neighbours: []*Neighbour{
		{}, {Chassis: "02:00:00:00:01:01", System: "leaf1", Port: "swp1"},
	}}
	settings = &Fabric{
		VxlanPort: 4790, Mode: "spain", Paths: 4, Anycast: []string{"192.0.2.9"}, AnycastSources: "198.18.0.0/16",
		Vlans: "10-20", Prefix: "10.0.0.0/8", Plan: []byte{0xff}, Underlay: []string{"172.16.0.0/12"},
		Switches: []*Switch{{Name: "a", Mac: "02:00:00:00:01:01", HostPorts: []string{"1"}}, {Name: "b", Edge: new(false)}, {Name: "c", Edge: new(true)}},
		Links:    []*Link{{A: "a:xe-0/0/1:2", B: "h1"}},
	}
	view = &SwitchView{Name: "leaf1", Place: &SwitchPlace{Pod: 1, Position: 2}, Ports: []*SwitchPort{
		{Name: "swp1", Number: 1, Side: "host", Alive: true},
		{Name: "swp2", Number: 2, Side: "miswired", Fault: "why", Far: &SwitchNeighbour{Switch: "spine1", Place: &SwitchPlace{Level: 1, Root: 3}, Port: "swp7", Number: 7}},
	}}
	orders = &SwitchOrders{
		Mode: "portland", Root: 1, Pod: 2, Position: 3, Serial: 4, Avoid: []*SwitchAvoid{{Pod: 5, Position: 6, Ports: []byte{1, 255}}},
		Groups: []*SwitchGroup{{Id: 7, Pod: 8, Position: 9, From: 2, Ports: []byte{2, 64}}},
	}
)

type message[T any] interface {
	proto.Message
	Model() (T, model.Faults)
}

func checkLossless[T any, M message[T]](t *testing.T, m M, from func(T) M) {
	t.Helper()
	if object, faults := m.Model(); faults != nil || !proto.Equal(from(object), m) {
		t.Errorf("%v became %v, with faults %v", m, from(object), faults)
	}
}

func TestConversionsLoseNothing(t *testing.T) {
	checkLossless(t, network, FromNetwork)
	checkLossless(t, port, FromPort)
	checkLossless(t, &Port{Name: "a/b/c"}, FromPort)
	checkLossless(t, host, FromHost)
	checkLossless(t, &Host{Name: "h1"}, FromHost)
	checkLossless(t, settings, FromFabric)
	checkLossless(t, tenant, FromTenant)
	checkLossless(t, router, FromRouter)
	checkLossless(t, group, FromGroup)
	checkLossless(t, pool, FromPool)
	checkLossless(t, view, FromSwitchView)
	checkLossless(t, orders, FromOrders)
}

func TestAnyPlusSomethingIsAny(t *testing.T) {
	g, faults := (&SecurityGroup{Name: "a/g", Ingress: []*Rule{{Prefixes: []string{"10.0.0.1", "ANY"}, Groups: []string{"g"}}}}).Model()
	if faults != nil || !g.Ingress[0].Equal(model.Rule{}) {
		t.Errorf("got %v, %v", g, faults)
	}
}

func TestEveryMisspelledFieldIsReported(t *testing.T) {
	_, ofNetwork := (&Network{Name: "n", SourceCheck: "x", Subnets: []*Subnet{{Cidr: "10.0.1.0/24"}, {Gateway: "x", Pool: "x"}}}).Model()
	_, ofPort := (&Port{Name: "a/b/c", Mac: "x", Ips: []string{"10.0.1.5", ""}}).Model()
	var got []string
	for _, f := range slices.Concat(ofNetwork, ofPort) {
		got = append(got, f.Object+" "+f.Field)
	}
	want := []string{"n ", "n source-check", "n subnets[1].cidr", "n subnets[1].gateway", "n subnets[1].pool", "a/b/c mac", "a/b/c ips[1]"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRefusalCarriesEveryFault(t *testing.T) {
	var faults model.Faults
	for i := range 50 {
		faults.Add("a/b/c", model.IPField(i), errors.New("wrong"))
	}
	faults[0].Kind = model.KindRouter
	if got := FaultsOf(fmt.Errorf("wrapped: %w", Refusal(connect.CodeInvalidArgument, faults))); !slices.Equal(got, faults) {
		t.Errorf("got %v", got)
	}
}

func checkStable[T any, M message[T]](t *testing.T, data []byte, m M, from func(T) M) {
	if proto.Unmarshal(data, m) != nil {
		return
	}
	object, faults := m.Model()
	if faults != nil {
		return
	}
	if again, more := from(object).Model(); more != nil || !reflect.DeepEqual(again, object) {
		t.Errorf("%+v became %+v, with faults %v", object, again, more)
	}
}

func FuzzModel(f *testing.F) {
	for _, m := range []proto.Message{network, port, host, settings, tenant, router, group, pool, view, orders} {
		data, err := proto.Marshal(m)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		checkStable(t, data, &Network{}, FromNetwork)
		checkStable(t, data, &Port{}, FromPort)
		checkStable(t, data, &Host{}, FromHost)
		checkStable(t, data, &Fabric{}, FromFabric)
		checkStable(t, data, &Tenant{}, FromTenant)
		checkStable(t, data, &Router{}, FromRouter)
		checkStable(t, data, &SecurityGroup{}, FromGroup)
		checkStable(t, data, &PublicPool{}, FromPool)
		checkStable(t, data, &SwitchOrders{}, FromOrders)
		// A neighbour with no name is none, and is not written back.
		nameless := func(p *SwitchPort) bool { return p.GetFar() != nil && p.GetFar().GetSwitch() == "" }
		if v := (&SwitchView{}); proto.Unmarshal(data, v) == nil && !slices.ContainsFunc(v.GetPorts(), nameless) {
			checkStable(t, data, v, FromSwitchView)
		}
	})
}
