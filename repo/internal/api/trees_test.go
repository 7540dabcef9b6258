package api

import (
	"slices"
	"strings"
	"testing"

	"weft/internal/rpc"
	"weft/internal/switchd/portland"
)

func TestBadWishesAreRefused(t *testing.T) {
	for want, spoil := range map[string]func(*rpc.LeaseTreesRequest){
		"":                         func(*rpc.LeaseTreesRequest) {},
		"the sender must be":       func(r *rpc.LeaseTreesRequest) { r.Sender = []byte{1, 0, 1} },
		"256 trees, not 258":       func(r *rpc.LeaseTreesRequest) { r.Wishes = slices.Repeat(r.GetWishes(), 129) },
		"wish 1: ":                 func(r *rpc.LeaseTreesRequest) { r.Wishes[0].Network = "acme" },
		`wish 2: "10.0.0.1" is no`: func(r *rpc.LeaseTreesRequest) { r.Wishes[1].Group = "10.0.0.1" },
		"wish 1: the members":      func(r *rpc.LeaseTreesRequest) { r.Wishes[0].Members = []byte{1, 1, 1, 1} },
		"wish 2: the members":      func(r *rpc.LeaseTreesRequest) { r.Wishes[1].Members = slices.Repeat([]byte{1, 1, 1}, 4097) },
	} {
		req := &rpc.LeaseTreesRequest{Sender: []byte{1, 2, 3}, Wishes: []*rpc.TreeWish{
			{Network: "acme/web", Group: "239.1.2.3", Members: []byte{1, 1, 1, 2, 2, 2}},
			{Network: "acme/web", Group: "::", Members: []byte{1, 1, 1}},
		}}
		spoil(req)
		if _, _, err := readWishes(req); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzReadWishes(f *testing.F) {
	f.Add([]byte{1, 2, 3}, "acme/web", "239.1.2.3", []byte{1, 1, 1, 2, 2, 2})
	f.Add([]byte{1, 2, 3}, "acme/web", "::", []byte{1, 1, 1})
	f.Fuzz(func(t *testing.T, from []byte, network, group string, members []byte) {
		sender, wishes, err := readWishes(&rpc.LeaseTreesRequest{Sender: from, Wishes: []*rpc.TreeWish{{Network: network, Group: group, Members: members}}})
		if err != nil {
			return
		}
		read := []byte{sender.Pod, sender.Position, sender.Port}
		for _, m := range wishes[0].Members {
			read = append(read, m.Pod, m.Position, m.Port)
		}
		if !slices.Equal(read, slices.Concat(from, members)) || slices.Contains(read, 0) {
			t.Errorf("%v and %v were read as %v", from, members, read)
		}
		var trees portland.Manager
		id, _ := trees.Lease(0, sender, wishes[0])
		if trees.Update(nil); id == 0 || trees.Ready(id, sender) {
			t.Errorf("with no switches, tree %d is refused or ready", id)
		}
	})
}
