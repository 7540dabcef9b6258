package repo_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"weft/internal/client"
	"weft/internal/pki"
	"weft/internal/rpc"
)

func TestAudit(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	both := tenant("acme", "p1")
	both.Tenants = append(both.Tenants, &rpc.Tenant{Name: "globex"})
	c.apply(both)
	c.apply(both)
	must(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: tenant("dry"), DryRun: true}))
	token := c.token()
	host := c.as(must(client.Join(c.ctx, token, "acme", t.TempDir())))
	must(host.Directory.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/p1"}))
	ci := c.as(c.user("ci", pki.RoleTenant, "acme"))
	must(ci.Config.SetPort(c.ctx, &rpc.SetPortRequest{Port: &rpc.Port{Name: "acme/web/p1", SourceCheck: "off"}, Fields: &fieldmaskpb.FieldMask{Paths: []string{"source_check"}}}))
	for range 3 {
		says(t, errOf(ci.Config.ListPorts(c.ctx, &rpc.ListPortsRequest{Path: "globex"})), "not of tenant acme")
	}
	says(t, errOf(host.Config.Export(c.ctx, &rpc.ExportRequest{})), "needs")
	says(t, errOf(c.Config.DeleteNetwork(c.ctx, &rpc.DeleteNetworkRequest{Name: "acme/web"})), "it has ports")
	must(c.Config.DeleteHost(c.ctx, &rpc.DeleteHostRequest{Name: "acme", Force: true}))

	lines := func(reader *client.Client, req *rpc.ListAuditRequest) (lines []string) {
		for _, e := range slices.Backward(must(reader.Access.ListAudit(c.ctx, req)).GetEntries()) {
			lines = append(lines, strings.Join(strings.Fields(fmt.Sprintln(e.GetWho(), e.GetAddress(), e.GetMethod(), e.GetObject(), "@"+e.GetTenant(), e.GetResult(), len(e.GetChanges()))), " "))
		}
		return lines
	}
	all := []string{
		"admin 127.0.0.1 Apply @acme ok 3",
		"admin 127.0.0.1 Apply @globex ok 1",
		"admin 127.0.0.1 CreateToken @ ok 1",
		pki.TokenName(token.Secret[:]) + " 127.0.0.1 Join acme @ ok 0",
		"admin 127.0.0.1 CreateCredential ci @ ok 1",
		"ci 127.0.0.1 SetPort acme/web/p1 @acme ok 1",
		"ci 127.0.0.1 ListPorts globex @acme permission_denied 0",
		"acme 127.0.0.1 Export @ permission_denied 0",
		"admin 127.0.0.1 DeleteNetwork acme/web @acme failed_precondition 0",
		"admin 127.0.0.1 DeleteHost acme @ ok 0",
	}
	equal(t, "the log", lines(c.Client, &rpc.ListAuditRequest{}), all)
	equal(t, "the tenant's view", lines(ci, &rpc.ListAuditRequest{}), []string{"admin Apply @acme ok 3", all[5], all[6]})
	equal(t, "one port's", lines(c.Client, &rpc.ListAuditRequest{Path: "acme/web/P1"}), []string{all[0], all[5]})
	equal(t, "one caller's refusals", lines(c.Client, &rpc.ListAuditRequest{Who: "ci", Refused: true}), all[6:7])

	entries := must(c.Access.ListAudit(c.ctx, &rpc.ListAuditRequest{})).GetEntries()
	equal(t, "a span", lines(c.Client, &rpc.ListAuditRequest{Since: entries[4].GetTime(), Until: entries[1].GetTime()}), all[5:8])
	equal(t, "the newest", lines(c.Client, &rpc.ListAuditRequest{Limit: 2}), all[8:])
	equal(t, "the fields", entries[4].GetChanges()[0].GetFields(), []*rpc.FieldChange{{Field: "source-check", New: "off"}})
	equal(t, "repeated refusals", entries[2].GetSkipped(), 2)
}
