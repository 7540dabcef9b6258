package trace

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/nla/internal/datapath"
)

// A copier is a host whose programs make the same copies of every frame.
type copier struct {
	Host
	copies []datapath.Finding
}

func (copier) State() (datapath.State, error) {
	hosts := map[model.HostName]model.Host{"here": {ID: 1}, "stopped": {ID: 2}, "relay": {ID: 3}}
	return datapath.State{Self: 1, View: &model.View{Hosts: hosts}, Guests: []datapath.Guest{{Slot: 1, Port: "acme/web/a"}, {Slot: 2, Port: "acme/web/b"}}}, nil
}

func (c copier) Run(datapath.Trial) ([]datapath.Finding, error) { return slices.Clone(c.copies), nil }

func (copier) Idle(int) string { return "" }

func (copier) Continue(_ context.Context, host model.HostName, _ *rpc.TraceRequest) (*rpc.TraceResponse, error) {
	if host == "stopped" {
		return nil, errors.New("no agent")
	}
	return &rpc.TraceResponse{Verdict: &rpc.Verdict{Delivered: true, Text: "delivered to at least 2 ports", Ports: []string{"acme/web/c", "acme/web/d"}}}, nil
}

func TestBroadcastsVerdictClaimsOnlyWhatWasFollowed(t *testing.T) {
	type copies = []datapath.Finding
	local, dropped := datapath.Delivered{To: 2}, datapath.Dropped{Slot: 2, Reason: "security-group"}
	stopped, relay := datapath.Sent{To: 2, Path: datapath.ByKernel}, datapath.Sent{To: 3, Path: datapath.ByKernel}
	for name, tt := range map[string]struct {
		copies                 copies
		verdict, failure, step string
	}{
		"all are followed":       {copies: slices.Repeat(copies{local}, maxCopies), verdict: "delivered to 16 ports"},
		"too many":               {copies: slices.Repeat(copies{local}, maxCopies+1), verdict: "delivered to at least 16 ports"},
		"too many at a relay":    {copies: copies{local, relay}, verdict: "delivered to at least 3 ports"},
		"a stopped agent":        {copies: copies{stopped, local}, verdict: "delivered to at least 1 port", step: "not followed: no agent"},
		"and no other delivered": {copies: copies{stopped, dropped}, failure: "no agent", step: "security-group"},
	} {
		req := &rpc.TraceRequest{Origin: rpc.Origin_ORIGIN_GUEST, From: "acme/web/a", Subject: &rpc.TraceRequest_Frame{Frame: make([]byte, ethernetLen)}}
		res, err := Run(t.Context(), copier{copies: tt.copies}, req)
		told := slices.ContainsFunc(res.GetSteps(), func(s *rpc.TraceStep) bool { return strings.Contains(s.GetText(), tt.step) })
		if err != nil || res.GetVerdict().GetText() != tt.verdict || res.GetFailure() != tt.failure || !told {
			t.Errorf("%s: got %v, %v", name, res, err)
		}
	}
}
