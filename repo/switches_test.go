package repo_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"connectrpc.com/connect"

	"weft/fabric"
	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/internal/switchd/protocol"
	"weft/internal/switchd/sim"
	"weft/internal/switchd/switchtest"
)

func (c *cluster) fabric() *rpc.Fabric {
	return must(c.Config.GetFabric(c.ctx, &rpc.GetFabricRequest{})).GetFabric()
}

// discover returns once all of a portland fabric is on record, and its switches have their last orders.
func (c *cluster) discover(topology fabric.Topology) *switchtest.Fabric {
	c.t.Helper()
	c.apply(&rpc.Config{Fabric: &rpc.Fabric{Mode: "portland", Discover: true}})
	f := must(switchtest.Start(topology, c.tokenFor("switch"), c.t.TempDir()))
	c.t.Cleanup(f.Close)
	eventually(c.t, "the links", func() bool { return len(c.fabric().GetLinks()) == len(topology.Trunks()) })
	awaitAvoiding(c.t, f)
	return f
}

func (c *cluster) awaitOnline(n int) {
	c.t.Helper()
	eventually(c.t, fmt.Sprint(n, " switches online"), func() bool {
		res, _ := c.Switches.ListSwitches(c.ctx, &rpc.ListSwitchesRequest{})
		return len(slices.DeleteFunc(res.GetSwitches(), func(s *rpc.SwitchStatus) bool { return !s.GetOnline() })) == n
	})
}

// awaitAvoiding waits until just these switches are told to avoid some port.
func awaitAvoiding(t *testing.T, f *switchtest.Fabric, want ...string) {
	t.Helper()
	var got []string
	defer func() { equal(t, "the switches that avoid a port", got, want) }()
	eventually(t, "the orders", func() bool {
		got = nil
		told := f.Told()
		for _, name := range slices.Sorted(maps.Keys(told)) {
			if last := told[name][len(told[name])-1]; last.Avoid != nil || last.Groups == nil && name[:4] == "leaf" {
				got = append(got, name)
			}
		}
		return slices.Equal(got, want)
	})
}

func set(a, b string, state sim.State) func(*sim.Network) {
	return func(n *sim.Network) { n.Set(n.Link(a, b), state) }
}

func TestARestartedServerKeepsTheSwitchesOrders(t *testing.T) {
	t.Parallel()
	c := newServers(t, 1)[0]
	f := c.discover(sim.LeafSpine(2, 3, 1))
	recorded := c.fabric()
	f.Change(set("leaf1", "spine1", sim.Silent))
	awaitAvoiding(t, f, "leaf2", "leaf3")

	before := f.Told()
	c.restart()
	eventually(t, "new orders", func() bool { return len(f.Told()["leaf2"]) > len(before["leaf2"]) })
	c.awaitOnline(5)
	awaitAvoiding(t, f, "leaf2", "leaf3")
	f.Change(set("leaf1", "spine1", sim.Working))
	awaitAvoiding(t, f)
	for name, all := range f.Told() {
		last := before[name][len(before[name])-1]
		for _, o := range all[len(before[name]):] {
			equal(t, "the numbers of "+name, [...]uint8{o.Root, o.Pod, o.Position}, [...]uint8{last.Root, last.Pod, last.Position})
		}
	}
	equal(t, "the fabric's version", c.fabric().GetVersion(), recorded.GetVersion())
}

func TestANewManagerWaitsForTheSwitchesOnRecord(t *testing.T) {
	t.Parallel()
	c := newServers(t, 1)[0]
	c.discover(sim.LeafSpine(1, 2, 1)).Close()
	creds := c.joinSwitch("spare")
	c.restart()
	began := time.Now()
	must(c.attend(creds, &rpc.SwitchView{Name: "spare"}).Receive())
	if waited := time.Since(began); waited < 3*time.Second {
		t.Errorf("the first orders came after %v, with three switches unheard", waited)
	}
}

func TestAnotherServerTakesTheFabricManagersPlace(t *testing.T) {
	t.Parallel()
	s := newServers(t, 3)
	s[0].sees("s1 voter healthy", "s2 voter healthy", "s3 voter healthy")
	// The first to be asked of the switches takes the office. Their token leads them to another.
	s[0].joinSwitch("spare")
	s[0].awaitOnline(0)
	f := s[1].discover(sim.LeafSpine(2, 3, 1))
	f.Change(set("leaf1", "spine1", sim.Cut))
	awaitAvoiding(t, f, "leaf2", "leaf3")
	s[2].awaitOnline(5)

	s[0].stop()
	f.Change(set("leaf1", "spine1", sim.Working))
	f.Change(set("leaf3", "spine2", sim.Cut))
	awaitAvoiding(t, f, "leaf1", "leaf2")
	s[1].awaitOnline(5)
	s[2].awaitOnline(5)
}

// attend opens a stream by hand, and returns it after its first report.
func (c *cluster) attend(creds *pki.Credentials, view *rpc.SwitchView) *connect.BidiStreamForClientSimple[rpc.AttendRequest, rpc.AttendResponse] {
	ctx, cancel := context.WithCancel(c.ctx)
	stream := must(c.as(creds).Switches.Attend(ctx))
	c.t.Cleanup(func() { cancel(); _ = stream.CloseRequest() })
	_ = stream.Send(&rpc.AttendRequest{View: view}) // Receive has the error
	return stream
}

func TestASwitchSpeaksOnlyForItself(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	creds, own := c.joinSwitch("sw1"), rpc.FromSwitchView(protocol.View{Name: "sw1"})
	port := func(name string, number uint32) *rpc.SwitchPort {
		return &rpc.SwitchPort{Name: name, Number: number, Side: "host"}
	}
	refused(t, errOf(c.attend(creds, &rpc.SwitchView{Name: "sw2"}).Receive()), connect.CodePermissionDenied, "only for itself")
	for words, view := range map[string]*rpc.SwitchView{
		"not a level":       {Place: &rpc.SwitchPlace{Level: 258}},
		"256 is too large":  {Ports: []*rpc.SwitchPort{port("a", 256)}},
		"too many":          {Ports: slices.Repeat([]*rpc.SwitchPort{port("a", 1)}, 256)},
		"listed twice":      {Ports: []*rpc.SwitchPort{port("a", 1), port("A", 2)}},
		"does not follow":   {Ports: []*rpc.SwitchPort{port("a", 1), port("b", 1)}},
		"not a port's name": {Ports: []*rpc.SwitchPort{port("a\nb", 1)}},
		"not a side":        {Ports: []*rpc.SwitchPort{{Name: "a", Number: 1}}},
	} {
		view.Name = "sw1"
		refused(t, errOf(c.attend(creds, view).Receive()), connect.CodeInvalidArgument, words)
	}

	first := c.attend(creds, own)
	equal(t, "the orders in a fabric that is not discovered", must(first.Receive()).GetOrders(), &rpc.SwitchOrders{})
	second := c.attend(creds, own)
	must(second.Receive())
	refused(t, errOf(first.Receive()), connect.CodeAborted, "another stream")

	token := must(pki.ParseToken(c.tokenFor("switch")))
	join := func(token pki.Token, name model.HostName, replace bool) error {
		return errOf(client.JoinSwitch(c.ctx, token, name, t.TempDir(), replace))
	}
	says(t, errOf(client.Join(c.ctx, token, "h1", t.TempDir())), "admits a switch, but no host")
	says(t, join(c.token(), "sw2", false), "admits a host, but no switch", "--role switch")
	says(t, join(token, "sw1", false), "--replace")
	says(t, join(token, "sw1", true), "is online")
	equal(t, "a renewal", c.as(creds).Renew(c.ctx, creds), nil)

	must(c.Switches.DeleteSwitch(c.ctx, &rpc.DeleteSwitchRequest{Name: "sw1"}))
	refused(t, errOf(second.Receive()), connect.CodeUnauthenticated, "deleted or replaced")

	old := c.joinSwitch("sw3")
	equal(t, "replacing one that is offline", join(token, "sw3", true), nil)
	refused(t, errOf(c.attend(old, &rpc.SwitchView{Name: "sw3"}).Receive()), connect.CodeUnauthenticated, "deleted or replaced")
}

func TestAHostLeasesTreesOnlyForItselfAndForNetworksThatExist(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.discover(sim.LeafSpine(2, 2, 1))
	c.apply(tenant("acme"))
	host := c.clientFor(c.join("h1"))
	s := c.follow(host.Directory, "192.0.2.1")
	s.send(&rpc.FollowRequest{Report: &rpc.HostReport{Neighbours: []*rpc.Neighbour{{System: "leaf1", Port: "swp1"}}}})
	s.sync()
	places := map[string][]byte{}
	for _, s := range must(c.Switches.ListSwitches(c.ctx, &rpc.ListSwitchesRequest{})).GetSwitches() {
		places[s.GetView().GetName()] = []byte{byte(s.GetView().GetPlace().GetPod()), byte(s.GetView().GetPlace().GetPosition()), 1}
	}
	lease := func(sender []byte) (*rpc.LeaseTreesResponse, error) {
		return host.Switches.LeaseTrees(c.ctx, &rpc.LeaseTreesRequest{Sender: sender, Wishes: []*rpc.TreeWish{
			{Network: "nobody/web", Group: "239.1.2.3", Members: places["leaf2"]},
			{Network: "acme/web", Group: "239.1.2.3", Members: places["leaf2"]},
		}})
	}
	var trees []uint32
	eventually(t, "acme's tree", func() bool {
		trees = must(lease(places["leaf1"])).GetTrees()
		return trees[1] != 0
	})
	equal(t, "the tree of a network that does not exist", trees[0], 0)
	for _, sender := range [][]byte{places["leaf2"], {99, 1, 1}} {
		refused(t, errOf(lease(sender)), connect.CodePermissionDenied, "only for itself")
	}
}
