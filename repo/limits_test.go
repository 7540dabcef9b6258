package repo_test

import (
	"strings"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo"
)

func TestRateLimit(t *testing.T) {
	t.Parallel()
	c := newServers(t, 1, func(c *repo.Config) { c.RateLimit = 1 })[0]
	flood := func(call func() error) (err error) {
		for n := 0; connect.CodeOf(err) != connect.CodeResourceExhausted; n++ {
			if err = call(); n == 1000 {
				t.Fatalf("no limit after %d calls: %v", n, err)
			}
		}
		return err
	}
	monitor := c.user("monitor", pki.RoleReadOnly, "")
	says(t, flood(func() error {
		return errOf(c.as(monitor).Config.ListTenants(c.ctx, &rpc.ListTenantsRequest{})) // each on a new connection
	}), "read-only monitor makes more than 1 calls a second", "--rate-limit")
	must(c.as(c.user("other", pki.RoleReadOnly, "")).Config.ListTenants(c.ctx, &rpc.ListTenantsRequest{}))
	equal(t, "the audit log's", must(c.Access.ListAudit(c.ctx, &rpc.ListAuditRequest{Who: "monitor"})).GetEntries()[0].GetResult(), "resource_exhausted")

	guess, dir := c.token(), t.TempDir()
	guess.Secret[0]++
	says(t, flood(func() error { return errOf(client.Join(c.ctx, guess, "h1", dir)) }), "127.0.0.1 makes more than")
}

func TestSizeLimits(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme"))
	acme, monitor := c.as(c.user("ci", pki.RoleTenant, "acme")).Config, c.as(c.user("monitor", pki.RoleReadOnly, "")).Config
	padded := func(n int) *rpc.ApplyRequest {
		return &rpc.ApplyRequest{Config: &rpc.Config{Networks: []*rpc.Network{{Name: "acme/new", SourceCheck: strings.Repeat("x", n)}}}}
	}
	for range 3 { // more than there are turns
		refused(t, errOf(acme.Apply(c.ctx, padded(9<<20))), connect.CodeResourceExhausted, "larger than 8192 KiB")
		refused(t, errOf(acme.Apply(c.ctx, padded(1<<20))), connect.CodeInvalidArgument, "not a source check")
	}
	refused(t, errOf(c.Config.Apply(c.ctx, padded(9<<20))), connect.CodeInvalidArgument, "not a source check")
	for _, reader := range []rpc.ConfigServiceClient{acme, monitor} {
		refused(t, errOf(reader.Wait(c.ctx, &rpc.WaitRequest{Tenants: []string{strings.Repeat("x", 1<<17)}})), connect.CodeResourceExhausted, "larger than 64 KiB")
	}
}
