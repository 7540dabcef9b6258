package api

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"weft/internal/model"
	"weft/repo/internal/store"
)

func TestRemovalLeavesAMajority(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		var all []model.ServerStatus
		for i := range rapid.IntRange(1, 7).Draw(t, "servers") {
			all = append(all, model.ServerStatus{
				Server: model.Server{Name: model.ServerName(fmt.Sprint("s", i))},
				Role:   rapid.SampledFrom([]model.ServerRole{model.ServerVoter, model.ServerLearner, model.ServerReadOnly}).Draw(t, "role"),
				Health: rapid.SampledFrom([]model.Health{model.Healthy, model.HealthNoQuorum, model.HealthUnreachable}).Draw(t, "health"),
			})
		}
		lead := 0 // of the working voters that stay, over the others
		for _, s := range all[1:] {
			if s.Role == model.ServerVoter && s.Health == model.Healthy {
				lead++
			} else if s.Role == model.ServerVoter {
				lead--
			}
		}
		if _, err := without(all, "s0"); (err == nil) != (lead > 0) {
			t.Errorf("with a lead of %d, got %v", lead, err)
		}
	})
}

func TestMakeRoom(t *testing.T) {
	t.Parallel()
	servers := []model.Server{{Name: "a", MemberID: 1, Key: [32]byte{1}}, {Name: "b", MemberID: 2, Key: [32]byte{2}}}
	members := []store.Member{{ID: 1, Peer: "192.0.2.1:1"}, {ID: 2, Peer: "192.0.2.2:1", Learner: true}, {ID: 3, Peer: "192.0.2.3:1", Learner: true}}
	for _, tt := range []struct {
		name      model.ServerName
		key       byte
		peer      string
		abandoned []uint64
		refusal   string
	}{
		{"c", 9, "192.0.2.9:1", []uint64{3}, ""},
		{"b", 2, "192.0.2.9:1", []uint64{2, 3}, ""},
		{"b", 9, "192.0.2.2:1", []uint64{2, 3}, ""},
		{"b", 9, "192.0.2.9:1", nil, `has a server "b" already`},
		{"a", 1, "192.0.2.9:1", nil, "weft server remove a"},
		{"c", 9, "127.0.0.1:1", nil, "on loopback"},
	} {
		abandoned, err := makeRoom(servers, members, applicant{Server: model.Server{Name: tt.name, Key: [32]byte{tt.key}}, peer: tt.peer})
		if tt.refusal == "" && (err != nil || !slices.Equal(abandoned, tt.abandoned)) || !strings.Contains(fmt.Sprint(err), tt.refusal) {
			t.Errorf("%+v: got %v, %v", tt, abandoned, err)
		}
	}
}
