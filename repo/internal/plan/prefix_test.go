package plan

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// request draws from so few addresses that ports often trade them.
var request = rapid.Custom(func(t *rapid.T) *rpc.ApplyRequest {
	third := rapid.IntRange(1, 2).Draw(t, "subnet")
	subnets := []string{fmt.Sprintf("10.0.%d.0/28", third)}
	if rapid.Bool().Draw(t, "IPv6") {
		subnets = append(subnets, "fd00::/125")
	}
	order := rapid.Permutation([]int{2, 3, 4, 5})
	ips, macs := order.Draw(t, "ips"), order.Draw(t, "macs")
	var ports []string
	for i, port := range []string{"a", "b", "c", "d"} {
		switch rapid.IntRange(0, 5).Draw(t, port) {
		case 0, 1, 2:
			port += fmt.Sprintf(" 02-00-00-00-00-0%d", macs[i])
			fallthrough
		case 3:
			port += fmt.Sprintf(" 10.0.%d.%d", third, ips[i])
			fallthrough
		case 4:
			ports = append(ports, port)
		}
	}
	req := web(subnets, ports...)
	req.Prune = rapid.Bool().Draw(t, "prune")
	return req
})

func TestEveryPrefixIsSafeAndCanBeFinished(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := &state.State{}
		for _, req := range rapid.SliceOfN(request, 2, 8).Draw(t, "requests") {
			p, err := Make(s, req)
			if err != nil {
				continue
			}
			if (len(p.Changes) == 0) != (len(p.Edits) == 0) {
				t.Fatalf("%d changes for %d edits", len(p.Changes), len(p.Edits))
			}
			for _, e := range p.Edits {
				s = edited(t, s, e)
				checkSafe(t, s)
				checkDone(t, applied(t, s, req), req)
			}
			checkDone(t, s, req)
		}
	})
}

func checkSafe(t *rapid.T, s *state.State) {
	seen := map[string]bool{}
	for port := range s.Ports("") {
		n, ok := s.Network(port.Name.Network())
		if !ok || !s.HasTenant(n.Name.Tenant()) || n.VNI > s.LastVNI || port.MAC.IsZero() {
			t.Fatalf("%+v is in %+v", port, n)
		}
		claims := []state.Claim{state.MACClaim(n.Name, port.MAC)}
		for _, a := range port.IPs {
			if err := n.CheckAddr(a); err != nil {
				t.Fatal(err)
			}
			claims = append(claims, state.IPClaim(n.Name, a))
		}
		for _, c := range claims {
			if owner, _ := s.Claims().Owner(c); seen[string(c)] || owner != port.Name {
				t.Fatalf("%q of %s is also %s's", c, port.Name, owner)
			}
			seen[string(c)] = true
		}
	}
}

func checkDone(t *rapid.T, s *state.State, req *rpc.ApplyRequest) {
	checkSafe(t, s)
	if p, err := Make(s, req); err != nil || len(p.Edits) > 0 || len(p.Changes) > 0 {
		t.Fatalf("a second run gives %v, %v", p.Changes, err)
	}
	for port := range s.Ports("") {
		if want := len(req.Config.Networks[0].Subnets); len(port.IPs) != want {
			t.Fatalf("%+v should have %d addresses", port, want)
		}
	}
	for _, m := range req.Config.Ports {
		want, _ := m.Model()
		got, ok := s.Port(want.Name)
		if !ok || !want.MAC.IsZero() && got.MAC != want.MAC || !slices.Equal(got.IPs[:len(want.IPs)], want.IPs) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	}
	if req.Prune && s.PortCount() != len(req.Config.Ports) {
		t.Fatalf("%d ports are left", s.PortCount())
	}
}
