package directory

import (
	"fmt"
	"slices"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

// Lookup answers a request from a state. It takes no lock, and needs no follower.
func Lookup(s *state.State, req *rpc.LookupRequest) (*rpc.LookupResponse, error) {
	queries := req.GetQueries()
	if len(queries) > model.MaxQueries || len(req.GetNetworks()) > MaxInterest {
		return nil, fmt.Errorf("a lookup has at most %d queries and %d networks: split it", model.MaxQueries, MaxInterest)
	}
	res := &rpc.LookupResponse{Revision: s.Revision, Ports: make([]*rpc.Port, 0, len(queries))}
	found := make(set[model.PortName], len(queries))
	add := func(name model.PortName, known bool) {
		if !known || found[name] {
			return
		}
		if p, ok := s.Port(name); ok {
			res.Ports, found[name] = append(res.Ports, rpc.FromPort(p)), true
		}
	}
	for i, m := range queries {
		q, err := m.Model()
		switch {
		case err != nil:
			return nil, fmt.Errorf("%s: %w", model.Item("queries", i), err)
		case q.Port != "":
			add(q.Port, true)
		case q.Number.Number != 0:
			name, held := s.NumberHolder(q.Number.Host, q.Number.Number)
			add(name, held && slices.Contains(req.GetNetworks(), string(name.Network())))
		case !q.IP.IsValid():
			add(s.Owner(state.MACClaim(q.Network, q.MAC)))
		default:
			if mac, ok := model.MACOfLinkLocal(q.IP); ok {
				add(s.Owner(state.MACClaim(q.Network, mac)))
			}
			claim, sharers := state.IPClaim(q.Network, q.IP), 0
			add(s.Owner(claim))
			for name := range s.Sharers(claim) {
				add(name, true)
				if sharers++; sharers == model.MaxSharers {
					break
				}
			}
		}
	}
	return res, nil
}
