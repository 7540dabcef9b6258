package nla

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"weft/internal/rpc"
	"weft/nla/internal/datapath"
)

func TestOneTenantsGroupsDoNotCrowdOutAnothers(t *testing.T) {
	for hosts, want := range map[int]int{3: rpc.MaxTreeWishes, 4096: rpc.MaxTreeBytes / (3 * 4096)} {
		group := netip.MustParseAddr("239.0.0.0")
		modest := datapath.Audience{Network: "zeta/web", Group: group, Hosts: "aaabbb"}
		var all []datapath.Audience
		for range 1000 {
			group = group.Next()
			all = append(all, datapath.Audience{Network: "acme/web", Group: group, Hosts: strings.Repeat("aaa", hosts)})
		}
		if got := shortlist(append(all, modest)); len(got) != want || !slices.Contains(got, modest) {
			t.Errorf("%d wishes are made, want %d; the other tenant's is one: %t", len(got), want, slices.Contains(got, modest))
		}
	}
}
