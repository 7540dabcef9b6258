package presence

import (
	"slices"
	"strings"
	"testing"
	"time"

	"weft/internal/model"
	"weft/internal/rpc"
)

func TestCensus(t *testing.T) {
	online := func(name string, behind bool) *rpc.HostPresence {
		return &rpc.HostPresence{Name: name, Online: true, Behind: behind}
	}
	for silent, want := range map[time.Duration]struct {
		behind []model.HostName
		doubt  string
	}{
		grace - 2500*time.Millisecond: {[]model.HostName{"searching", "slow"}, "server s3 has just stopped answering, and its hosts may be looking for another: try again in 3s"},
		grace:                         {[]model.HostName{"slow"}, ""},
	} {
		var c Census
		c.Add([]*rpc.HostPresence{online("slow", true), online("moved", false), online("rescued", false), {Name: "gone", Confirmed: 7}})
		c.Add([]*rpc.HostPresence{online("moved", true)})
		c.addLost("s3", silent, []*rpc.HostPresence{online("searching", false), online("rescued", false)})
		if got := c.Behind(); !slices.Equal(got, want.behind) {
			t.Errorf("after %s, %v are behind", silent, got)
		}
		if err := c.Doubt(); (err == nil) != (want.doubt == "") || err != nil && !strings.Contains(err.Error(), want.doubt) {
			t.Errorf("after %s, the doubt is %v", silent, err)
		}
		if c.Online("gone") || !c.Online("moved") || c.Online("searching") != (silent < grace) {
			t.Errorf("after %s, online are %v", silent, c.current)
		}
	}
}
