package repo_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"connectrpc.com/connect"

	"weft/fabric"
	"weft/internal/modes"
	"weft/internal/rpc"
)

func twoLeaves() *rpc.Fabric {
	return &rpc.Fabric{
		Mode:     "spain",
		Switches: []*rpc.Switch{{Name: "a", Mac: "02:00:00:00:01:01"}, {Name: "b", Mac: "02:00:00:00:01:02"}},
		Links:    []*rpc.Link{{A: "a:1", B: "b:1"}, {A: "a:2", B: "b:2"}},
	}
}

func TestHostsGetTheServersPlan(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	sent := twoLeaves()
	sent.Plan = []byte("the client's own")
	c.apply(&rpc.Config{Fabric: sent})
	equal(t, "export", c.export().GetFabric(), twoLeaves())

	f, _ := must(c.open(c.host("h1"), &rpc.HostReport{Address: "192.0.2.1"}).Receive()).GetFabric().Model()
	equal(t, "routes", len(must(modes.StoredPlan(f)).Routes("a", "b")), 2)
}

func TestWhatWouldCutGuestsOffIsRefused(t *testing.T) {
	t.Parallel()
	for field, change := range map[string]func(from, to *rpc.Fabric){
		"vlans":    func(_, to *rpc.Fabric) { to.Vlans = "200-299" },
		"switches": func(_, to *rpc.Fabric) { to.Switches[0].Mac = "02:00:00:00:01:03" },
		"anycast":  func(from, to *rpc.Fabric) { from.Mode, to.Mode, to.Anycast = "vlb", "vlb", []string{"10.255.0.1"} },
	} {
		c, config, from, to := newCluster(t), tenant("acme", "a"), twoLeaves(), twoLeaves()
		change(from, to)
		config.Fabric, config.Networks[0].Mtu = from, 1400
		c.apply(config)
		must(c.host("h1").Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/a"}))
		request := &rpc.ApplyRequest{Config: &rpc.Config{Fabric: to}}
		refused(t, errOf(c.Config.Apply(c.ctx, request)), connect.CodeInvalidArgument, field, "while guests are attached")
		must(c.Config.ReleasePort(c.ctx, &rpc.ReleasePortRequest{Name: "acme/web/a"}))
		must(c.Config.Apply(c.ctx, request))
	}
}

func smallTree(mode string) *rpc.Fabric {
	return &rpc.Fabric{
		Mode:     mode,
		Switches: []*rpc.Switch{{Name: "a"}, {Name: "b"}, {Name: "x"}},
		Links:    []*rpc.Link{{A: "a:49", B: "x:1"}, {A: "b:49", B: "x:2"}, {A: "a:1", B: "h1"}, {A: "b:1", B: "h2"}},
	}
}

func TestATreeGrowsUnderGuestsAndKeepsItsAddresses(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"less", "torii", "portland"} {
		c, config := newCluster(t), tenant("acme", "a")
		config.Fabric = smallTree(mode)
		c.apply(config)
		must(c.host("h1").Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/a"}))
		paths := func() []fabric.Path {
			f, _ := must(c.Config.GetFabric(c.ctx, &rpc.GetFabricRequest{})).GetFabric().Model()
			return modes.For(f).Paths([]fabric.Location{{At: fabric.ParseEnd("a:1")}}, []fabric.Location{{At: fabric.ParseEnd("b:1")}})
		}
		before, grown := paths(), smallTree(mode)
		grown.Switches = append([]*rpc.Switch{{Name: "c"}, {Name: "y"}}, grown.Switches...)
		grown.Links = append([]*rpc.Link{{A: "c:49", B: "x:3"}, {A: "c:1", B: "h3"}, {A: "a:50", B: "y:1"}, {A: "b:50", B: "y:2"}}, grown.Links...)
		c.apply(&rpc.Config{Fabric: grown})
		if after := paths(); len(before) != 1 || before[0].Header.Link.Dst.IsZero() || !slices.Contains(after, before[0]) {
			t.Errorf("in %s, the paths were %+v, and are %+v", mode, before, after)
		}

		switch grown = smallTree(mode); mode {
		case "less":
			grown.Labels = "mpls"
			refused(t, errOf(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: &rpc.Config{Fabric: grown}})), connect.CodeInvalidArgument, "labels", "while guests are attached")
		case "torii":
			grown.Switches, grown.Links = append(grown.Switches, &rpc.Switch{Name: "top", Edge: new(false)}), append(grown.Links, &rpc.Link{A: "x:49", B: "top:1"})
			refused(t, errOf(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: &rpc.Config{Fabric: grown}})), connect.CodeInvalidArgument, "the roots", "while guests are attached")
		}
	}
}

func TestAHostInsideThePrefixIsRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(&rpc.Config{Fabric: twoLeaves()})
	refused(t, c.open(c.host("h1"), &rpc.HostReport{Address: "100.64.1.5"}).end(), connect.CodeFailedPrecondition, "100.64.0.0/10")
}

func TestAFabricMustFitTheStore(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	withHosts := func(n int) *rpc.ApplyRequest {
		f := &rpc.Fabric{}
		for i := range n {
			leaf := fmt.Sprint(strings.Repeat("leaf", 50), i/1000)
			if i%1000 == 0 {
				f.Switches = append(f.Switches, &rpc.Switch{Name: leaf})
				f.Links = append(f.Links, &rpc.Link{A: leaf + ":up", B: fmt.Sprint("spine:", i)})
			}
			f.Links = append(f.Links, &rpc.Link{A: fabric.End{Node: leaf, Port: fmt.Sprint(i % 1000)}.String(), B: fmt.Sprint("h", i)})
		}
		f.Switches = append(f.Switches, &rpc.Switch{Name: "spine"})
		config := tenant("acme", "a")
		config.Fabric = f
		return &rpc.ApplyRequest{Config: config}
	}
	refused(t, errOf(c.Config.Apply(c.ctx, withHosts(7000))), connect.CodeInvalidArgument, "but the store holds")
	must(c.Config.Apply(c.ctx, withHosts(6000)))
	equal(t, "links", len(c.export().GetFabric().GetLinks()), 6006)
	equal(t, "ports", len(c.ports("acme")), 1)
}

func TestAReportWithoutLLDPKeepsTheLast(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(&rpc.Config{Fabric: twoLeaves()})
	s := c.follow(c.host("h1"), "192.0.2.1")
	for _, step := range []struct {
		second string
		heard  []*rpc.Neighbour
		want   []string
	}{
		{"192.0.2.2", []*rpc.Neighbour{{Chassis: "02:00:00:00:01:01", Port: "swp7\x1b"}, {System: "b", Port: "8"}}, []string{"a:swp7", "b:8"}},
		{"192.0.2.2", nil, []string{"a:swp7", "b:8"}},
		{"192.0.2.2", []*rpc.Neighbour{{}, {System: "b", Port: "9"}}, []string{"a:swp7", "b:9"}},
		{"", nil, []string{"a:swp7"}},
		{"192.0.2.2", nil, []string{"a:swp7", ""}},
	} {
		s.send(&rpc.FollowRequest{Report: &rpc.HostReport{SecondAddress: step.second, Neighbours: step.heard}})
		s.sync()
		equal(t, "places", must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{})).GetHosts()[0].GetPlaces(), step.want)
	}

	successor := c.follow(c.host("h2"), "192.0.2.3")
	successor.send(&rpc.FollowRequest{Report: &rpc.HostReport{Neighbours: []*rpc.Neighbour{{Chassis: "02:00:00:00:01:01", Port: "swp7"}}}})
	successor.sync()
	hosts := must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{})).GetHosts()
	equal(t, "the places of the host that has taken a port over", hosts[1].GetPlaces(), []string{"a:swp7"})
	equal(t, "what the one before it has heard", hosts[0].GetNeighbours(), nil)
}
