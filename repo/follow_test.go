package repo_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/durationpb"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/rpc"
)

// A stream is a host that follows the directory. Of its view it keeps the ports.
type stream struct {
	*connect.BidiStreamForClientSimple[rpc.FollowRequest, rpc.FollowResponse]
	view     map[string]*rpc.Port
	syncs    uint64
	revision int64
	parts    int
}

func (c *cluster) open(host rpc.DirectoryServiceClient, report *rpc.HostReport) *stream {
	s := &stream{BidiStreamForClientSimple: must(host.Follow(c.ctx)), view: map[string]*rpc.Port{}}
	s.send(&rpc.FollowRequest{Report: report})
	return s
}

func (c *cluster) follow(host rpc.DirectoryServiceClient, address string) *stream {
	s := c.open(host, &rpc.HostReport{Address: address, Mtu: 1500})
	s.sync()
	return s
}

func (s *stream) send(req *rpc.FollowRequest) { _ = s.Send(req) } // Receive has the error

func (s *stream) sync() {
	s.syncs++
	s.send(&rpc.FollowRequest{Sync: s.syncs})
	for {
		res := must(s.Receive())
		s.parts++
		maps.DeleteFunc(s.view, func(name string, _ *rpc.Port) bool {
			return res.GetSnapshot() || slices.Contains(res.GetRemovedPorts(), name) ||
				slices.Contains(res.GetRemovedNetworks(), string(model.PortName(name).Network()))
		})
		for _, p := range res.GetPorts() {
			s.view[p.GetName()] = p
		}
		if s.revision = res.GetRevision(); res.GetSync() == s.syncs {
			return
		}
	}
}

func (s *stream) names() string { return strings.Join(slices.Sorted(maps.Keys(s.view)), " ") }

func (s *stream) end() error {
	for {
		if _, err := s.Receive(); err != nil {
			return err
		}
	}
}

func (c *cluster) online(host string) bool {
	return must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{Path: host})).GetHosts()[0].GetOnline()
}

func TestBindings(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "a", "b"))
	c.apply(tenant("other", "a"))
	h1, h2 := c.host("h1"), c.host("h2")
	s := c.follow(h1, "192.0.2.1")
	equal(t, "view without a port", s.names(), "")

	const port = "acme/web/a"
	first := must(h1.Bind(c.ctx, &rpc.BindRequest{Port: port})).GetPort().GetBinding()
	equal(t, "binding", first, &rpc.Binding{Host: "h1", HostId: 1, Generation: first.GetGeneration()})
	equal(t, "binding when asked again", must(h1.Bind(c.ctx, &rpc.BindRequest{Port: port})).GetPort().GetBinding(), first)
	s.sync()
	equal(t, "view with a port", s.names(), "acme/web/a acme/web/b")

	refused(t, errOf(h2.Bind(c.ctx, &rpc.BindRequest{Port: port})), connect.CodeFailedPrecondition, "host h1", "--move")
	refused(t, errOf(h2.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/z"})), connect.CodeNotFound, "acme/web/z")
	must(h2.Unbind(c.ctx, &rpc.UnbindRequest{Port: port, Generation: first.GetGeneration()}))
	must(h1.Unbind(c.ctx, &rpc.UnbindRequest{Port: port, Generation: 7}))
	must(h1.Unbind(c.ctx, &rpc.UnbindRequest{Port: "acme/web/z"}))
	equal(t, "holder after stale releases", c.ports(port)[0].GetBinding().GetHost(), "h1")

	moved := must(h2.Bind(c.ctx, &rpc.BindRequest{Port: port, Move: true})).GetPort().GetBinding().GetGeneration()
	s.sync()
	equal(t, "view after a move", s.names(), "")
	must(h2.Unbind(c.ctx, &rpc.UnbindRequest{Port: port, Generation: moved}))
	freed := c.ports(port)[0].GetBinding()
	equal(t, "binding after a release", freed, &rpc.Binding{Generation: moved + 1, IdleSince: freed.GetIdleSince()})
}

func TestHostPortLimit(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	config := tenant("acme", numbered(model.MaxHostPorts+1)...)
	c.apply(config)
	host := c.host("h1")
	for _, p := range config.Ports[1:] {
		must(host.Bind(c.ctx, &rpc.BindRequest{Port: p.GetName()}))
	}
	refused(t, errOf(host.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/p0"})), connect.CodeResourceExhausted, "1024")
	must(host.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/p1"}))

	s := c.follow(host, "192.0.2.1")
	if len(s.view) != len(config.Ports) || s.parts < 2 {
		t.Errorf("the snapshot has %d ports in %d parts", len(s.view), s.parts)
	}
}

func TestReports(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	h1, h2 := c.host("h1"), c.host("h2")
	old := c.follow(h1, "192.0.2.1")
	refused(t, c.open(h2, &rpc.HostReport{Address: "192.0.2.1"}).end(), connect.CodeFailedPrecondition, "192.0.2.1 belongs to host h1")
	refused(t, c.open(h2, &rpc.HostReport{Address: "fd00::1", Version: "\x1b"}).end(), connect.CodeInvalidArgument, "IPv4", "printable")
	refused(t, c.open(h2, nil).end(), connect.CodeInvalidArgument, "must carry a report")

	s := c.follow(h1, "192.0.2.1")
	refused(t, old.end(), connect.CodeAborted, "another stream")
	s.send(&rpc.FollowRequest{Report: &rpc.HostReport{Mtu: 9000, Version: "1.2"}})
	s.sync()
	equal(t, "hosts", must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{})).GetHosts(),
		[]*rpc.Host{{Name: "h1", Id: 1, Address: "192.0.2.1", Mtu: 9000, Version: "1.2", Online: true}, {Name: "h2", Id: 2}})
	c.apply(tenant("acme"))
	equal(t, "default MTU", c.export().GetNetworks()[0].GetMtu(), 8950)

	equal(t, "closing", s.CloseRequest(), nil)
	eventually(t, "h1 to go offline", func() bool { return !c.online("h1") })
}

func TestFrozenHost(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "a"))
	host := c.host("h1")
	must(host.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/a"}))
	s := c.follow(host, "192.0.2.1")

	// More than HTTP/2's flow control lets through to a reader that has stopped.
	long := strings.Repeat("x", 55)
	names := numbered(60_000)
	for i := range names {
		names[i] += long
	}
	c.apply(tenant("acme", names...))
	eventually(t, "h1 to go offline", func() bool { return !c.online("h1") })
	if err := s.end(); !client.Unreachable(err) {
		t.Errorf("the stream ended with %v, which is not worth retrying", err)
	}
}

func TestWait(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "a"))
	c.apply(tenant("other", "a"))
	c.join("offline")
	h1, h2 := c.host("h1"), c.host("h2")
	must(h1.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/a"}))
	must(h2.Bind(c.ctx, &rpc.BindRequest{Port: "other/web/a"}))
	s1, s2 := c.follow(h1, "192.0.2.1"), c.follow(h2, "192.0.2.2")
	confirm := func(s *stream) {
		s.sync()
		s.send(&rpc.FollowRequest{Programmed: s.revision})
	}
	pending := func(revision int64, timeout time.Duration, tenants ...string) []string {
		return must(c.Config.Wait(c.ctx, &rpc.WaitRequest{Revision: revision, Timeout: durationpb.New(timeout), Tenants: tenants})).GetPendingHosts()
	}
	equal(t, "before the snapshots are programmed", pending(s2.revision, 1), []string{"h1", "h2"})
	confirm(s1)
	confirm(s2)
	equal(t, "after", pending(s2.revision, patience), nil)

	revision := c.apply(tenant("acme", "a", "b")).GetRevision()
	equal(t, "after a change for h1", pending(revision, 1), []string{"h1"})
	equal(t, "for another tenant", pending(revision, 1, "other"), nil)
	equal(t, "for an earlier revision", pending(revision-1, 1), nil)
	done := make(chan []string)
	go func() { done <- pending(revision, patience, "acme") }()
	confirm(s1)
	equal(t, "once h1 has it", <-done, nil)
	refused(t, errOf(c.Config.Wait(c.ctx, &rpc.WaitRequest{Revision: revision + 1})), connect.CodeInvalidArgument)
}
