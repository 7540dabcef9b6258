package repo_test

import (
	"testing"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/rpc"
)

func (c *cluster) checkRevoked(host rpc.DirectoryServiceClient) {
	c.t.Helper()
	for _, err := range []error{
		errOf(host.CheckMember(c.ctx, &rpc.CheckMemberRequest{})),
		errOf(host.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/a"})),
		c.open(host, &rpc.HostReport{Address: "192.0.2.9", Mtu: 1500}).end(),
	} {
		refused(c.t, err, connect.CodeUnauthenticated, "deleted or replaced")
	}
}

func TestDeleteHost(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "a", "b"))
	h1, h2 := c.host("h1"), c.host("h2")
	must(h1.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/a"}))
	must(h2.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/b"}))
	s1, s2 := c.follow(h1, "192.0.2.1"), c.follow(h2, "192.0.2.2")

	refused(t, errOf(c.Config.DeleteHost(c.ctx, &rpc.DeleteHostRequest{Name: "h3"})), connect.CodeNotFound, `"h3"`)
	refused(t, errOf(c.Config.DeleteHost(c.ctx, &rpc.DeleteHostRequest{Name: "h1"})), connect.CodeFailedPrecondition, "acme/web/a", "--force")
	must(h1.CheckMember(c.ctx, &rpc.CheckMemberRequest{}))

	must(c.Config.DeleteHost(c.ctx, &rpc.DeleteHostRequest{Name: "H1", Force: true}))
	refused(t, s1.end(), connect.CodeUnauthenticated, "deleted or replaced")
	c.checkRevoked(h1)
	news := must(s2.Receive())
	equal(t, "removed hosts", news.GetRemovedHosts(), []string{"h1"})
	s2.sync()
	equal(t, "the port's host", c.ports("acme/web/a")[0].GetBinding().GetHost(), "")

	// Its name and address are free, but its key stays revoked.
	c.follow(c.host("h1"), "192.0.2.1")
	c.checkRevoked(h1)
	equal(t, "the new host's ID", must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{Path: "h1"})).GetHosts()[0].GetId(), 3)
}

func TestReplaceHost(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "a"))
	old, token, dir := c.host("h1"), c.token(), t.TempDir()
	must(old.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/a"}))
	s := c.follow(old, "192.0.2.1")

	says(t, errOf(client.Join(c.ctx, token, "h1", dir)), "--replace")
	says(t, errOf(client.Replace(c.ctx, token, "h1", dir)), "is online")
	_ = s.CloseRequest() // the wait below notices a failure
	eventually(t, "h1 to go offline", func() bool { return !c.online("h1") })

	rebuilt := c.clientFor(must(client.Replace(c.ctx, token, "h1", dir))).Directory
	c.checkRevoked(old)
	equal(t, "hosts", must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{})).GetHosts(), []*rpc.Host{{Name: "h1", Id: 1}})
	equal(t, "the port's host", c.ports("acme/web/a")[0].GetBinding().GetHost(), "")

	must(rebuilt.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/a"}))
	c.follow(rebuilt, "192.0.2.1")
	must(client.Replace(c.ctx, token, "h1", dir))
	equal(t, "the port's host, after asking again", c.ports("acme/web/a")[0].GetBinding().GetHost(), "h1")
}
