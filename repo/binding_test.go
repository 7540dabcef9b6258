package repo_test

import (
	"math"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/rpc"
)

func TestTakeovers(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "a"))
	h1, h2 := c.host("h1"), c.host("h2")
	c.follow(h1, "192.0.2.1")

	const port = "acme/web/a"
	bind := func(h rpc.DirectoryServiceClient, req *rpc.BindRequest) (uint64, error) {
		req.Port = port
		res, err := h.Bind(c.ctx, req)
		return res.GetPort().GetBinding().GetGeneration(), err
	}
	first := must(bind(h1, &rpc.BindRequest{}))
	refused(t, errOf(bind(h2, &rpc.BindRequest{Replaces: first, UnlessOnline: "h1"})), connect.CodeAborted, "host h1", "7462")

	// The guest starts again at home, just as h2 has been told that it is gone.
	second := must(bind(h1, &rpc.BindRequest{Replaces: first}))
	refused(t, errOf(bind(h2, &rpc.BindRequest{Replaces: first})), connect.CodeAborted, "host h1")

	third := must(bind(h2, &rpc.BindRequest{Replaces: second}))
	must(bind(h1, &rpc.BindRequest{Replaces: third, UnlessOnline: "h2"}))
	equal(t, "holder", c.ports(port)[0].GetBinding().GetHost(), "h1")
}

func TestClaims(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "a"))
	h1, h2 := c.host("h1"), c.host("h2")

	const port = "acme/web/a"
	claim := func(host string, id uint32, generation uint64) (string, error) {
		res, err := h2.Claim(c.ctx, &rpc.ClaimRequest{Port: port, Binding: &rpc.Binding{Host: host, HostId: id, Generation: generation}})
		return res.GetBinding().GetHost(), err
	}
	generation := must(h1.Bind(c.ctx, &rpc.BindRequest{Port: port})).GetPort().GetBinding().GetGeneration()
	refused(t, errOf(claim("h1", 1, generation+1)), connect.CodePermissionDenied, "only for itself")
	refused(t, errOf(claim("h2", 2, math.MaxUint64)), connect.CodeInvalidArgument, "generation")
	equal(t, "holder after an old claim", must(claim("h2", 2, generation-1)), "h1")

	// The old host's release overtakes the new one's claim.
	must(h1.Unbind(c.ctx, &rpc.UnbindRequest{Port: port, Generation: generation}))
	equal(t, "holder after a move", must(claim("h2", 2, generation+1)), "h2")

	// An operator's word holds against moves that the server has yet to hear of.
	must(c.Config.ReleasePort(c.ctx, &rpc.ReleasePortRequest{Name: port}))
	equal(t, "holder after a release", must(claim("h2", 2, generation+1000)), "")
}

func TestAutomaticPorts(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	config, h := tenant("acme", "declared"), c.host("h1")
	c.apply(config)
	ensure := func(mac, guest string) (string, error) {
		res, err := h.EnsurePort(c.ctx, &rpc.EnsurePortRequest{Network: "acme/web", Mac: mac, Guest: guest})
		return res.GetPort().GetName(), err
	}
	refused(t, errOf(ensure("52:54:00:00:00:01", "")), connect.CodeFailedPrecondition, "weft port create")
	config.Networks[0].Bridge, config.Networks[0].AutoPorts = "br-web", new(false)
	c.apply(config)
	refused(t, errOf(ensure("52:54:00:00:00:01", "")), connect.CodeFailedPrecondition, "weft port create")
	equal(t, "a declared port", must(ensure(c.ports("acme/web/declared")[0].GetMac(), "x")), "acme/web/declared")

	config.Networks[0].AutoPorts = nil
	c.apply(config)
	refused(t, errOf(ensure("01:00:5e:00:00:01", "")), connect.CodeInvalidArgument, "01:00:5e:00:00:01")
	for range 2 {
		equal(t, "a guest's name", must(ensure("52:54:00:00:00:01", "My VM (2)")), "acme/web/my-vm-2")
	}
	equal(t, "a name that is taken", must(ensure("52:54:00:00:00:02", "declared")), "acme/web/auto-525400000002")
	equal(t, "no name", must(ensure("52:54:00:00:00:03", "日本")), "acme/web/auto-525400000003")
	equal(t, "exported ports", len(c.export().GetPorts()), 1)

	equal(t, "changes of a prune", len(must(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: config, Prune: true})).GetChanges()), 0)
	bare := &rpc.Config{Tenants: config.GetTenants()}
	refused(t, errOf(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: bare, Prune: true})), connect.CodeInvalidArgument, "acme/web/my-vm-2", "automatic")

	want := c.ports("acme/web/my-vm-2")[0]
	want.Automatic = false
	c.apply(tenant("acme", "my-vm-2"))
	equal(t, "a port once it is declared", c.ports("acme/web/my-vm-2")[0], want)
}

func TestABridgeServesOneNetwork(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	bridged := func(bridges ...string) *rpc.ApplyRequest {
		config := &rpc.Config{Tenants: []*rpc.Tenant{{Name: "acme"}}}
		for i, name := range numbered(len(bridges)) {
			if bridges[i] != "" {
				config.Networks = append(config.Networks, &rpc.Network{Name: "acme/" + name, Bridge: bridges[i]})
			}
		}
		return &rpc.ApplyRequest{Config: config}
	}
	must(c.Config.Apply(c.ctx, bridged("br0", "br1")))
	refused(t, errOf(c.Config.Apply(c.ctx, bridged("", "", "br1"))), connect.CodeInvalidArgument, "br1 is the bridge of network acme/p1")
	refused(t, errOf(c.Config.Apply(c.ctx, bridged("br 0"))), connect.CodeInvalidArgument, `"br 0"`)
	must(c.Config.Apply(c.ctx, bridged("br1", "br0")))

	pruning := bridged("", "", "br1")
	pruning.Prune = true
	must(c.Config.Apply(c.ctx, pruning))
}
