package repo_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/durationpb"

	"weft/internal/model"
	"weft/internal/rpc"
)

func TestMulticastGroupsFollowTheBinding(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "a"))
	const port = "acme/web/a"
	h1, h2 := c.host("h1"), c.host("h2")
	listen := func(host rpc.DirectoryServiceClient, groups ...string) error {
		return errOf(host.Listen(c.ctx, &rpc.ListenRequest{Port: port, Groups: groups}))
	}
	joined := func() []string { return c.ports(port)[0].GetBinding().GetMulticast() }
	must(h1.Bind(c.ctx, &rpc.BindRequest{Port: port}))
	exported, s := c.export(), c.follow(h1, "192.0.2.1")

	want := []string{"239.1.1.1", "ff05::2"}
	equal(t, "error", listen(h1, "ff05::2", "239.1.1.1", "ff05::2"), nil)
	s.sync()
	equal(t, "groups in the view", s.view[port].GetBinding().GetMulticast(), want)
	equal(t, "error", listen(h1, want...), nil)
	equal(t, "revision after the same again", c.apply(exported).GetRevision(), s.revision)
	equal(t, "export", c.export(), exported)
	refused(t, listen(h2, "239.2.2.2"), connect.CodeFailedPrecondition, "h2")
	refused(t, listen(h1, "10.0.0.1"), connect.CodeInvalidArgument, "10.0.0.1")
	refused(t, listen(h1, slices.Repeat(want, model.MaxMulticast)...), connect.CodeInvalidArgument, "too many")

	must(c.Config.SetPort(c.ctx, &rpc.SetPortRequest{Port: &rpc.Port{Name: port, SourceCheck: "log"}, Fields: mask("source_check")}))
	moved := must(h2.Bind(c.ctx, &rpc.BindRequest{Port: port, Move: true})).GetPort().GetBinding()
	equal(t, "groups after a change and a move", joined(), want)
	must(h2.Unbind(c.ctx, &rpc.UnbindRequest{Port: port, Generation: moved.GetGeneration()}))
	equal(t, "groups of a free port", joined(), nil)

	must(h1.Bind(c.ctx, &rpc.BindRequest{Port: port}))
	equal(t, "error", listen(h1, "239.1.1.1", "::"), nil)
	equal(t, "all groups", joined(), []string{"::"})
	must(c.Config.DeleteHost(c.ctx, &rpc.DeleteHostRequest{Name: "h1", Force: true}))
	equal(t, "groups once the host is gone", joined(), nil)
}

func TestResolveStaysInTheTenant(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	config := tenant("acme", "a")
	config.Networks = append(config.Networks, &rpc.Network{Name: "acme/db", Subnets: []*rpc.Subnet{{Cidr: "10.1.0.0/24"}}})
	config.Ports = append(config.Ports, &rpc.Port{Name: "acme/db/a", AllowedAddresses: []string{"10.1.0.9"}})
	c.apply(config)
	c.apply(tenant("acme-2", "a", "b"))
	host := c.host("h1")
	db, web := &rpc.Port{Name: "acme/db/a", Ips: []string{"10.1.0.2"}}, &rpc.Port{Name: "acme/web/a", Ips: []string{"10.0.0.2", "fd00::2"}}
	for name, want := range map[string][]*rpc.Port{"A": {db, web}, "acme/db/a": {db}, "b": nil, "acme-2/web/a": nil, "": nil} {
		req := &rpc.ResolveRequest{Network: "acme/web", Key: &rpc.ResolveRequest_Port{Port: name}}
		equal(t, name, must(host.Resolve(c.ctx, req)).GetPorts(), want)
	}
	for address, want := range map[string][]*rpc.Port{"10.1.0.2": {db}, "fd00::2": {web}, "10.0.0.3": nil, "10.1.0.9": nil} {
		req := &rpc.ResolveRequest{Network: "acme/web", Key: &rpc.ResolveRequest_Address{Address: address}}
		equal(t, address, must(host.Resolve(c.ctx, req)).GetPorts(), want)
	}
	refused(t, errOf(host.Resolve(c.ctx, &rpc.ResolveRequest{Network: "acme/web"})), connect.CodeInvalidArgument, "a port or an address")
	refused(t, errOf(host.Resolve(c.ctx, &rpc.ResolveRequest{Key: &rpc.ResolveRequest_Port{Port: "a"}})), connect.CodeInvalidArgument, "network")
}

func TestWaitCoversAHostThatOnlyJoinsASegment(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	config := tenant("acme", "a")
	config.Networks[0].Physical = &rpc.Physical{Interface: "eth1", Hosts: []string{"h1"}}
	c.apply(config)
	s := c.follow(c.host("h1"), "192.0.2.1")
	equal(t, "view", s.names(), "acme/web/a")
	s.send(&rpc.FollowRequest{Programmed: s.revision})

	revision := c.apply(&rpc.Config{SecurityGroups: []*rpc.SecurityGroup{{Name: "acme/web"}}}).GetRevision()
	req := &rpc.WaitRequest{Revision: revision, Tenants: []string{"acme"}, Timeout: durationpb.New(time.Millisecond)}
	equal(t, "hosts behind", must(c.Config.Wait(c.ctx, req)).GetPendingHosts(), []string{"h1"})
	s.sync()
	s.send(&rpc.FollowRequest{Programmed: s.revision})
	req.Timeout = nil
	equal(t, "hosts behind", must(c.Config.Wait(c.ctx, req)).GetPendingHosts(), nil)
}

func TestLargeGroupsOutlastARestart(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	var rules []*rpc.Rule
	for i := range 10_000 {
		rules = append(rules, &rpc.Rule{Protocol: "tcp", DstPorts: []string{fmt.Sprint(i)}, Prefixes: []string{fmt.Sprintf("2001:db8:1:%x::/64", i+1)}})
	}
	config := tenant("acme")
	for _, name := range numbered(5) { // more than one write holds
		config.SecurityGroups = append(config.SecurityGroups, &rpc.SecurityGroup{Name: "acme/" + name, Ingress: rules})
	}
	c.apply(config)
	must(c.Config.CreateSecurityGroup(c.ctx, &rpc.CreateSecurityGroupRequest{SecurityGroup: &rpc.SecurityGroup{Name: "acme/z", Ingress: rules}}))
	c.stop()
	c = startIn(t, c.dir)
	equal(t, "changes", len(c.apply(config).GetChanges()), 0)
	equal(t, "exported rules", len(c.export().GetSecurityGroups()[5].GetIngress()), len(rules))
}
