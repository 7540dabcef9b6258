package plan

import (
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// Remade returns the plan that makes an automatic port again after a restore,
// with those of its addresses that it can still have.
func Remade(s *state.State, name model.PortName, had model.Port) (Plan, error) {
	with := func(ips ...string) (Plan, error) {
		req := &rpc.ApplyRequest{Config: &rpc.Config{Ports: []*rpc.Port{{Name: string(name), Mac: had.MAC.String(), Ips: ips}}}}
		p := newPlanner(s, req)
		p.automatic = true
		return p.decide(req)
	}
	var kept []string
	families := map[bool]bool{} // an automatic port has one address of each
	for _, a := range had.IPs {
		if families[a.Is4()] {
			continue
		}
		families[a.Is4()] = true
		if _, err := with(a.String()); err == nil {
			kept = append(kept, a.String())
		}
	}
	return with(kept...)
}
