package plan

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// startRun plans a file, for batches of a size.
func startRun(t *testing.T, s *state.State, text string, size int) *Run {
	t.Helper()
	p, err := Make(s, file(text))
	if err != nil {
		t.Fatal(err)
	}
	return Start(s, p, size)
}

// finish writes a run's batches, with what others write before each.
func finish(t fataler, s *state.State, r *Run, reserved *state.Claims, others func(*state.State) *state.State) (*state.State, error) {
	for !r.Done() {
		s = others(s)
		batch, err := r.Batch(s, reserved)
		if err != nil {
			return s, err
		}
		s = edited(t, s, batch...)
		r.Wrote(s.Revision)
	}
	return s, nil
}

func nobody(s *state.State) *state.State { return s }

const (
	subnetA = "a: {subnets: 10.0.1.0/24}"
	poolX   = "|x: {subnets: 192.0.2.0/24}"
)

func TestAWriteInTheWaySpoilsAPlan(t *testing.T) {
	routedAB := "networks: {" + subnetA + ", b: {subnets: 10.0.2.0/24}}"
	portOfA := func(keys string) string { return "networks: {a: {subnets: 10.0.1.0/24, ports: {p: {" + keys + "}}}}" }
	// Each has what there is, a file that is planned, and one that is written first.
	for name, tt := range map[string][3]string{
		"the same port":           {portOfA(""), portOfA("source-check: log"), portOfA("ips: 10.0.1.9")},
		"an address asked for":    {ports(""), ports("p: {ips: 10.0.1.2}"), ports("q: ")},
		"an address now shared":   {ports(""), ports("p: {ips: 10.0.1.9}"), ports("q: {allowed-addresses: 10.0.1.9}")},
		"an address to share":     {ports(""), ports("p: {allowed-addresses: 10.0.1.2}"), ports("q: ")},
		"a MAC":                   {ports(""), ports("p: {mac: 020000000001}"), ports("q: {mac: 020000000001}")},
		"the last address":        {"networks: {a: {subnets: 10.0.1.0/30}}", "networks: {a: {subnets: 10.0.1.0/30, ports: {p: }}}", "networks: {a: {subnets: 10.0.1.0/30, ports: {q: }}}"},
		"a port's subnet":         {"networks: {" + subnetA + "}", portOfA(""), "networks: {a: {subnets: 10.0.2.0/24}}"},
		"a subnet's port":         {"networks: {" + subnetA + "}", "networks: {a: {subnets: 10.0.2.0/24}}", portOfA("")},
		"a pruned network's port": {"networks: {" + subnetA + "}", "!", portOfA("")},
		"a pruned one's router":   {routedAB, "!", "routers: {r: {networks: a}}"},
		"a port's group":          {"security-groups: {g: }, networks: {" + subnetA + "}", portOfA("security-groups: g"), "!networks: {" + subnetA + "}"},
		"a group's port":          {"security-groups: {g: }, networks: {" + subnetA + "}", "!networks: {" + subnetA + "}", portOfA("security-groups: g")},
		"a group's group":         {"security-groups: {g: }", "security-groups: {h: {ingress: {from-group: g}}}", "!"},
		"a bridge":                {"", "networks: {a: {bridge: br0}}", "networks: {b: {bridge: br0}}"},
		"a segment":               {"", "networks: {a: {physical: {interface: e, hosts: h1}}}", "networks: {b: {physical: {interface: e, hosts: h1}}}"},
		"a network's router":      {routedAB, "routers: {r: {networks: a}}", "routers: {s: {networks: a}}"},
		"a router's subnets":      {routedAB, "routers: {r: {networks: [a, b]}}", "networks: {b: {subnets: 10.0.1.0/24}}"},
		"a neighbour's subnets":   {routedAB + ", routers: {r: {networks: [a, b]}}", "networks: {a: {subnets: 10.0.3.0/24}}", "networks: {b: {subnets: 10.0.3.0/24}}"},
		"a port's pool":           {portOfA("") + poolX, portOfA("public-ips: x"), "|x: {subnets: 198.51.100.0/24}"},
		"a pool's port":           {portOfA("") + poolX, "|x: {subnets: 198.51.100.0/24}", portOfA("public-ips: x")},
		"another pool":            {"", poolX, "|y: {subnets: 192.0.2.0/25}"},
		"the last of a quota":     {"quota: {ports: 1}, " + ports(""), ports("p: "), ports("q: ")},
		"a new quota":             {ports(""), ports("p: "), "quota: {ports: 0}"},
	} {
		s := appliedFiles(t, tt[:1])
		req := file(tt[1])
		for i := range 10 { // a large request is held only to what its edits rest on
			req.Config.Tenants = append(req.Config.Tenants, &rpc.Tenant{Name: fmt.Sprint("t", i)})
		}
		p, err := Make(s, req)
		if err != nil {
			t.Fatal(name, err)
		}
		if _, err := finish(t, applied(t, s, file(tt[2])), Start(s, p, 10), nil, nobody); !errors.Is(err, ErrStale) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestSmallAppliesDoNotMix(t *testing.T) {
	s := appliedFiles(t, []string{"networks: {a: , b: }"})
	r := startRun(t, s, "networks: {a: {dhcp: no}, b: }", 1000)
	if _, err := r.Batch(applied(t, s, file("networks: {a: , b: {dhcp: no}}")), nil); !errors.Is(err, ErrStale) {
		t.Errorf("got %v", err)
	}
}

func TestARunGivesWayToOtherWritesAndGoesOn(t *testing.T) {
	s := appliedFiles(t, []string{ports("") + poolX})
	mine := strings.Replace(ports(repeated(9, "p%d: {public-ips: x}")), "{a:", "{b: , c: , a:", 1)
	r, writes := startRun(t, s, mine, 2), 0
	s, err := finish(t, s, r, nil, func(s *state.State) *state.State {
		writes++
		return applied(t, s, file(ports(fmt.Sprintf("q%d: {public-ips: x}", writes))), file(fmt.Sprintf("networks: {n%d: }", writes)))
	})
	if err != nil || s.PortCount() != 9+writes {
		t.Fatalf("got %v, and %d ports after %d other writes", err, s.PortCount(), writes)
	}
	checkWhole(t, s)
	for _, c := range r.Changes() {
		if port, ok := s.Port(model.PortName(c.GetName())); ok {
			if want := wordsChange("ips", nil, port.IPs).GetNew(); c.GetFields()[1].GetNew() != want {
				t.Errorf("%v is reported, but the port has %s", c, want)
			}
		}
	}
}

func TestASmallRunKeepsClearOfALargeOne(t *testing.T) {
	s := appliedFiles(t, []string{ports("")})
	large := startRun(t, s, ports("p: {ips: 10.0.1.2, mac: 020000000001}, q: "), 1)
	if _, err := startRun(t, s, ports("r: {mac: 020000000001}"), 1000).Batch(s, large.Claims()); !errors.Is(err, ErrReserved) {
		t.Errorf("for a reserved MAC, got %v", err)
	}
	s, errSmall := finish(t, s, startRun(t, s, ports("r: "), 1000), large.Claims(), nobody)
	s, errLarge := finish(t, s, large, nil, nobody)
	if r, _ := s.Port("t/a/r"); errSmall != nil || errLarge != nil || fmt.Sprint(r.IPs) != "[10.0.1.4 fd00::4]" {
		t.Errorf("got %v, %v and %v", errSmall, errLarge, r.IPs)
	}
}

// jostle draws requests that often bear on each other, and are often refused.
var jostle = rapid.Custom(func(t *rapid.T) *rpc.ApplyRequest {
	one := func(choices ...string) string { return rapid.SampledFrom(choices).Draw(t, "choice") }
	some := func(keys func() string, names ...string) string {
		var items []string
		for _, name := range names {
			if rapid.Bool().Draw(t, name) {
				items = append(items, name+": {"+keys()+"}")
			}
		}
		return strings.Join(items, ", ")
	}
	port := func() string {
		return one("", "", "ips: 10.0.1.2", "ips: 10.0.1.3", "allowed-addresses: 10.0.1.3", "public-ips: x", "security-groups: g", "mac: 020000000001")
	}
	network := func() string {
		return "subnets: " + one("10.0.1.0/29", "10.0.1.0/29", "10.0.2.0/29") + ", " + one("", "", "", "bridge: br0, ", "security-groups: h, ") +
			"ports: {" + some(port, "p", "q", "r") + "}"
	}
	return file(fmt.Sprintf("%s%snetworks: {%s}, routers: {%s}, security-groups: {%s}|%s", one("", "", "!"),
		one("", "", "", "quota: {}, ", "quota: {ports: 3, rules: 1, public-ips: 1}, "), some(network, "a", "b"),
		some(func() string { return one("", "networks: a", "networks: b", "networks: [a, b]") }, one("r", "s")),
		some(func() string { return one("", "ingress: {}", "ingress: {from-group: g}") }, "g", "h"),
		some(func() string { return one("subnets: 192.0.2.0/29", "subnets: 198.51.100.0/29") }, one("x", "x", "y"))))
})

func TestOtherWritesNeverMakeARunUnsafe(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		next := func(s *state.State) Plan {
			for range 5 {
				if p, err := Make(s, jostle.Draw(t, "request")); err == nil {
					return p
				}
			}
			return Plan{}
		}
		s := &state.State{}
		for range 6 {
			size := rapid.SampledFrom([]int{1, 3, 1000}).Draw(t, "size")
			r := Start(s, next(s), size)
			for !r.Done() {
				if rapid.IntRange(0, len(r.Written())).Draw(t, "quiet") == 0 {
					s = edited(t, s, next(s).Edits...)
				}
				batch, err := r.Batch(s, nil)
				if err != nil {
					break
				}
				s = edited(t, s, batch...)
				r.Wrote(s.Revision)
				checkSafe(t, s)
				checkReferences(t, s)
				checkVNIs(t, s)
				if got, want := s.Usage("t"), countUsage(s); got != want {
					t.Fatalf("the usage is %v, but the tenant has %v", got, want)
				}
			}
		}
	})
}

func checkVNIs(t fataler, s *state.State) {
	seen := map[encap.VNI]bool{}
	for n := range s.Networks("") {
		if seen[n.VNI] || n.VNI > s.LastVNI {
			t.Fatal("VNI", n.VNI, "of", n.Name, "is taken, or may be given out again")
		}
		seen[n.VNI] = true
	}
}

// checkWhole checks that an empty cluster would take all of a state's ports.
func checkWhole(t fataler, s *state.State) {
	checkVNIs(t, s)
	config := file("").GetConfig()
	for n := range s.Networks("") {
		config.Networks = append(config.Networks, rpc.FromNetwork(n))
	}
	for p := range s.Ports("") {
		config.Ports = append(config.Ports, rpc.FromPort(p))
	}
	for p := range s.Pools("") {
		config.PublicPools = append(config.PublicPools, rpc.FromPool(p))
	}
	applied(t, &state.State{}, &rpc.ApplyRequest{Config: config})
}

func countUsage(s *state.State) (u model.Usage) {
	u[model.ResourceNetworks], u[model.ResourceRouters] = len(slices.Collect(s.Networks("t"))), len(slices.Collect(s.Routers("t")))
	for p := range s.Ports("t") {
		u[model.ResourcePorts]++
		u[model.ResourcePublicIPs] += len(p.PublicIPs)
	}
	for g := range s.Groups("t") {
		u[model.ResourceGroups]++
		u[model.ResourceRules] += len(g.Ingress) + len(g.Egress)
	}
	return u
}
