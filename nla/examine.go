package nla

import (
	"context"
	"slices"

	"weft/internal/doctor"
	"weft/internal/model"
	"weft/internal/rpc"
)

// Examine makes those of weft doctor's checks that need the agent.
func (s service) Examine(ctx context.Context, req *rpc.ExamineRequest) (*rpc.ExamineResponse, error) {
	var only model.HostName
	if req.GetHost() != "" {
		var err error
		if only, err = model.ParseHostName(req.GetHost()); err != nil {
			return nil, refusal(err)
		}
	}
	survey, err := s.survey(ctx, only)
	if err != nil {
		return nil, refusal(err)
	}
	var found []doctor.Finding
	for _, uplink := range s.uplinkNames {
		offloads, err := doctor.Offloads(uplink)
		if err != nil {
			return nil, refusal(err)
		}
		found = append(found, offloads...)
	}
	// The servers are asked last, since they take some seconds to miss a host.
	servers, offline := doctor.Servers(ctx, s.keeper.Credentials, s.client.Servers())
	survey.Offline = offline
	found = slices.Concat(found, servers, survey.Findings())

	res := &rpc.ExamineResponse{Peers: uint32(len(survey.Peers))}
	for _, p := range survey.Peers {
		res.Paths += uint32(len(p.Paths))
	}
	for _, f := range append(s.furtherWarnings(found, survey), found...) {
		res.Findings = append(res.Findings, &rpc.Finding{Code: string(f.Code), Message: f.Message, Remedy: f.Remedy, Hosts: f.Hosts})
	}
	return res, nil
}

// furtherWarnings returns those of weft status that the checks have not said, or explained better.
func (a *agent) furtherWarnings(found []doctor.Finding, survey doctor.Survey) (further []doctor.Finding) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.reconcileLocked()
	for _, w := range a.currentWarnings() {
		code := doctor.Code(w.code)
		said := slices.ContainsFunc(found, func(f doctor.Finding) bool { return f.Code == code })
		if explained := code == doctor.NoNextHop && slices.ContainsFunc(survey.Peers, doctor.Peer.Unheard); !said && !explained {
			further = append(further, doctor.Finding{Code: code, Message: w.message, Remedy: w.remedy})
		}
	}
	return further
}
