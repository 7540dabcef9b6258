package api

import (
	"context"

	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/rpc"
)

// CheckMember leaves the check itself to the guard.
func (s *service) CheckMember(ctx context.Context, req *rpc.CheckMemberRequest) (*rpc.CheckMemberResponse, error) {
	current, res := s.Store.State(), &rpc.CheckMemberResponse{}
	if req.GetSurvey() {
		census := s.census(ctx, 0)
		for h := range current.Hosts("") {
			if !census.Online(h.Name) {
				res.OfflineHosts = append(res.OfflineHosts, string(h.Name))
			}
		}
		for _, server := range current.Servers() {
			res.Servers = append(res.Servers, rpc.FromServer(server))
		}
	}
	res.Quorum, _ = s.Store.Quorum()
	res.Time = timestamppb.Now()
	return res, nil
}
