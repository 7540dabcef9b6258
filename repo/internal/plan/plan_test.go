package plan

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/testing/protocmp"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// web describes the network t/web, with subnets written as "CIDR gateway pool",
// and ports as "name address...".
func web(subnets []string, ports ...string) *rpc.ApplyRequest {
	n := &rpc.Network{Name: "t/web"}
	for _, s := range subnets {
		parts := append(strings.Split(s, " "), "", "")
		n.Subnets = append(n.Subnets, &rpc.Subnet{Cidr: parts[0], Gateway: parts[1], Pool: parts[2]})
	}
	config := &rpc.Config{Tenants: []*rpc.Tenant{{Name: "t"}}, Networks: []*rpc.Network{n}}
	for _, p := range ports {
		parts := strings.Fields(p)
		port := &rpc.Port{Name: "t/web/" + parts[0]}
		for _, addr := range parts[1:] {
			if strings.Count(addr, "-") == 5 {
				port.Mac = addr
			} else {
				port.Ips = append(port.Ips, addr)
			}
		}
		config.Ports = append(config.Ports, port)
	}
	return &rpc.ApplyRequest{Config: config}
}

func with(req *rpc.ApplyRequest, change func(*rpc.Config)) *rpc.ApplyRequest {
	change(req.Config)
	return req
}

func pruning(req *rpc.ApplyRequest) *rpc.ApplyRequest {
	req.Prune = true
	return req
}

type fataler interface{ Fatal(...any) }

func edited(t fataler, s *state.State, edits ...state.Edit) *state.State {
	s = s.Clone()
	for _, e := range edits {
		if err := s.Apply(e, s.Revision+1); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

func applied(t fataler, s *state.State, reqs ...*rpc.ApplyRequest) *state.State {
	for _, req := range reqs {
		p, err := Make(s, req)
		if err != nil {
			t.Fatal(err)
		}
		s = edited(t, s, p.Edits...)
	}
	return s
}

var (
	v4   = []string{"10.0.1.0/24"}
	dual = []string{"fd00::/64", "10.0.1.0/24"}
)

type steps = []*rpc.ApplyRequest

func TestAllocation(t *testing.T) {
	for name, tt := range map[string]struct {
		steps steps
		want  string
	}{
		"IPv4 first":             {steps{web(dual, "a", "b fd00::9")}, "[10.0.1.2 fd00::2] [10.0.1.3 fd00::9]"},
		"explicit ones win":      {steps{web(v4, "a", "b 10.0.1.2")}, "[10.0.1.3] [10.0.1.2]"},
		"round the gateway":      {steps{web([]string{"10.0.1.0/24 10.0.1.2"}, "a", "b")}, "[10.0.1.1] [10.0.1.3]"},
		"pool, then next":        {steps{web([]string{"10.0.1.0/24  10.0.1.254-10.0.1.255", "10.0.2.0/30"}, "a", "b", "c 10.0.1.7")}, "[10.0.1.254] [10.0.2.2] [10.0.1.7]"},
		"plain":                  {steps{web(nil, "a")}, "[]"},
		"left out is kept":       {steps{web(dual, "a 10.0.1.9 10.0.1.8"), web(dual, "a"), web(dual, "a fd00::7")}, "[10.0.1.9 10.0.1.8 fd00::7]"},
		"a family is added":      {steps{web(nil, "a"), web(v4), web(dual)}, "[10.0.1.2 fd00::2]"},
		"a family is given up":   {steps{web(dual, "a"), web(v4, "a 10.0.1.2")}, "[10.0.1.2]"},
		"swap":                   {steps{web(v4, "a", "b"), web(v4, "a 10.0.1.3", "b 10.0.1.2")}, "[10.0.1.3] [10.0.1.2]"},
		"renumbering":            {steps{web(v4, "a"), web([]string{"10.0.2.0/24"}, "a 10.0.2.5")}, "[10.0.2.5]"},
		"pruned ones are reused": {steps{web([]string{"10.0.1.0/30"}, "a"), pruning(web([]string{"10.0.1.0/30"}, "b"))}, "[10.0.1.2]"},
	} {
		t.Run(name, func(t *testing.T) {
			var got []string
			for p := range applied(t, &state.State{}, tt.steps...).Ports("") {
				got = append(got, fmt.Sprint(p.IPs))
				if p.MAC[0]&3 != 2 {
					t.Errorf("%s is not local and unicast", p.MAC)
				}
			}
			if strings.Join(got, " ") != tt.want {
				t.Errorf("got %v, want %s", got, tt.want)
			}
		})
	}
}

func TestFaults(t *testing.T) {
	var many []string
	for i := range model.MaxPortIPs {
		many = append(many, fmt.Sprint("10.0.1.", i+2))
	}
	full := "a " + strings.Join(many, " ")
	const mac = "02-00-00-00-00-01"

	// The last step is refused, with faults that start so, and no others.
	for name, tt := range map[string]struct {
		steps steps
		want  []string
	}{
		"clashes": {steps{web(v4, "a"), web(v4, "b 10.0.1.2 "+mac, "c 10.0.1.5 10.0.1.5 "+mac)}, []string{
			"t/web/c ips[1]: 10.0.1.5 is listed twice",
			"t/web/b ips[0]: 10.0.1.2 belongs to port t/web/a",
			"t/web/c mac: 02:00:00:00:00:01 belongs to port t/web/b",
		}},
		"clash with a kept address": {steps{web(v4, "a"), web(v4, "b 10.0.1.2", "a")}, []string{"t/web/b ips[0]: 10.0.1.2 belongs to port t/web/a"}},
		"misspelled and wrong": {steps{web([]string{"10.0.1.0/24 ten"}, "a 10.0.1.1", "b 10.0.1.x 10.0.2.1")}, []string{
			`t/web subnets[0].gateway: "ten"`, `t/web/b ips[0]: "10.0.1.x"`, "t/web/b ips[1]: 10.0.2.1 is outside",
		}},
		"misspelled subnet": {steps{web(v4, "a"), web([]string{"10.0.1.0/99 10.0.1.1"}, "b 10.0.1.5", "c")}, []string{"t/web subnets[0].cidr"}},
		"misspelled parent": {steps{{Config: &rpc.Config{
			Tenants:  []*rpc.Tenant{{Name: "t!"}},
			Networks: []*rpc.Network{{Name: "t!/web", Mtu: 1}},
			Ports:    []*rpc.Port{{Name: "t!/web/a"}},
		}}}, []string{`tenant "t!"`, "t!/web mtu: MTU 1 is out of range"}},
		"duplicates": {steps{with(web(v4, "a", "A"), func(c *rpc.Config) {
			c.Tenants, c.Networks = append(c.Tenants, c.Tenants...), append(c.Networks, c.Networks...)
		})}, []string{"t: is defined twice", "t/web: is defined twice", "t/web/a: is defined twice"}},
		"dangling": {steps{{Config: &rpc.Config{Networks: []*rpc.Network{{Name: "x/n"}}, Ports: []*rpc.Port{{Name: "x/n/p"}, {Name: "x/m/p"}}}}}, []string{
			`x/n: its tenant "x" does not exist`, `x/m/p: its network "x/m" does not exist`,
		}},
		"network pruned under a port": {steps{web(v4), pruning(with(web(v4, "a"), func(c *rpc.Config) { c.Networks = nil }))}, []string{`t/web/a: its network "t/web" would be pruned`}},
		"exhaustion":                  {steps{web([]string{"10.0.1.0/30"}, "a", "b")}, []string{"t/web/b ips: no address is free in 10.0.1.0/30"}},
		"pool of the gateway alone":   {steps{web([]string{"fd00::/64  fd00::-fd00::1"}, "a")}, []string{"t/web/a ips: no address is free in fd00::-fd00::1"}},
		"shrinking": {steps{web(v4, "a 10.0.1.200", "b 10.0.1.127", "c"), web([]string{"10.0.1.0/25"}, "a")}, []string{
			"t/web subnets: these subnets and gateways leave no place for the address of port t/web/a (10.0.1.200), t/web/b (10.0.1.127):",
		}},
		"gateway onto a port":      {steps{web(v4, "a"), web([]string{"10.0.1.0/24 10.0.1.2"})}, []string{"t/web subnets"}},
		"subnets left out":         {steps{web(v4, "a"), web(nil, "a")}, []string{"t/web subnets"}},
		"too many addresses":       {steps{web(v4, full+" 10.0.1.99")}, []string{"t/web/a ips: 33 addresses are too many"}},
		"too many once allocated":  {steps{web(v4, full), web(dual)}, []string{"t/web/a ips: 33 addresses are too many"}},
		"MTU changed":              {steps{web(v4), with(web(v4), func(c *rpc.Config) { c.Networks[0].Mtu = 1400 })}, []string{"t/web mtu: cannot become 1400"}},
		"IPv6 on a small kept MTU": {steps{with(web(v4), func(c *rpc.Config) { c.Networks[0].Mtu = 1000 }), web(dual)}, []string{"t/web mtu: MTU 1000 is too small"}},
		"fabric":                   {steps{{Config: &rpc.Config{Fabric: &rpc.Fabric{VxlanPort: 1 << 16}}}}, []string{"vxlan-port: 65536"}},
	} {
		t.Run(name, func(t *testing.T) {
			last := len(tt.steps) - 1
			_, err := Make(applied(t, &state.State{}, tt.steps[:last]...), tt.steps[last])
			faults, _ := errors.AsType[model.Faults](err)
			if len(faults) != len(tt.want) {
				t.Fatalf("got:\n%v\nwant %q", err, tt.want)
			}
			for i, f := range faults {
				if !strings.HasPrefix(f.Error(), tt.want[i]) {
					t.Errorf("got %q, want %q", f, tt.want[i])
				}
			}
		})
	}
}

func TestLimits(t *testing.T) {
	tenants := &rpc.Config{}
	for i := range model.MaxTenants + 1 {
		tenants.Tenants = append(tenants.Tenants, &rpc.Tenant{Name: fmt.Sprint("t", i)})
	}
	for want, config := range map[string]*rpc.Config{
		"100001 tenants": tenants,
		"1000001 ports":  {Ports: make([]*rpc.Port, model.MaxPorts+1)},
		"used all":       web(nil).Config,
	} {
		if _, err := Make(&state.State{LastVNI: encap.MaxVNI}, &rpc.ApplyRequest{Config: config}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestDefaultMTU(t *testing.T) {
	for want, uplinks := range map[int][]int{1450: {0}, 1550: {9000, 0, 1600}, model.MaxMTU: {65536}} {
		s := &state.State{}
		for i, mtu := range uplinks {
			s = edited(t, s, state.PutHost(model.Host{Name: model.HostName(fmt.Sprint("h", i)), MTU: mtu}))
		}
		if n, _ := applied(t, s, web(v4)).Network("t/web"); n.MTU != want {
			t.Errorf("uplinks %v: got %d, want %d", uplinks, n.MTU, want)
		}
	}
}

func TestChanges(t *testing.T) {
	s := applied(t, &state.State{}, web(v4, "a", "b", "same"), &rpc.ApplyRequest{Config: &rpc.Config{
		Tenants:  []*rpc.Tenant{{Name: "t2"}},
		Networks: []*rpc.Network{{Name: "t/db"}, {Name: "t2/spared"}},
	}})
	req := pruning(web([]string{"10.0.1.0/24 10.0.1.254"}, "a 10.0.1.9", "c", "same"))
	req.DryRun = true
	p, err := Make(s, req)
	want := []*rpc.Change{
		{Action: "delete", Kind: "port", Name: "t/web/b"},
		{Action: "delete", Kind: "network", Name: "t/db"},
		{Action: "update", Kind: "network", Name: "t/web", Fields: []*rpc.FieldChange{{Field: "subnets", Old: "10.0.1.0/24", New: "10.0.1.0/24 gateway 10.0.1.254"}}},
		{Action: "update", Kind: "port", Name: "t/web/a", Fields: []*rpc.FieldChange{{Field: "ips", Old: "10.0.1.2", New: "10.0.1.9"}}},
		{Action: "create", Kind: "port", Name: "t/web/c", Fields: []*rpc.FieldChange{{Field: "ips", New: "10.0.1.1"}}},
	}
	if diff := cmp.Diff(want, p.Changes, protocmp.Transform()); err != nil || diff != "" {
		t.Errorf("%v (-want +got):\n%s", err, diff)
	}
}
