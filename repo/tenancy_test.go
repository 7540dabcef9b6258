package repo_test

import (
	"encoding/binary"
	"net/http"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"weft/internal/pki"
	"weft/internal/rpc"
)

// twoTenants gives acme and globex one of everything, with all that only an admin may set.
func twoTenants(t *testing.T) (c *cluster, acme *pki.Credentials) {
	c = newCluster(t)
	for _, name := range []string{"acme", "globex"} {
		config := tenant(name, "p1")
		config.Tenants[0].Dscp, config.Tenants[0].Quota = "af21", &rpc.Amounts{Ports: proto.Uint32(100_000)}
		web := config.Networks[0]
		web.Bridge, web.BroadcastLimit, web.Physical = "br-"+name, 50, &rpc.Physical{Interface: "eth-" + name, Hosts: []string{"h1"}}
		config.Ports[0].PublicIps, config.Ports[0].RateLimit = []string{"dmz"}, &rpc.RateLimit{Out: "1Gbit"}
		config.Routers = []*rpc.Router{{Name: name + "/main", Networks: []string{"web"}, Outside: "nat", NatLimit: 100}}
		config.SecurityGroups = []*rpc.SecurityGroup{{Name: name + "/open"}}
		config.PublicPools = []*rpc.PublicPool{{Name: "dmz", Subnets: []*rpc.Subnet{{Cidr: "203.0.113.0/24"}}}}
		c.apply(config)
	}
	return c, c.user("ci", pki.RoleTenant, "acme")
}

// postAny is [cluster.post] for a method of either kind. A stream has its error in its body.
func (c *cluster) postAny(creds *pki.Credentials, method, body string) string {
	contentType := "application/json"
	if serverMethods()[method].IsStreamingServer() {
		contentType, body = "application/connect+json", string(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(body))))+body
	}
	_, answer := c.post(creds.ClientTLS(), method, contentType, body)
	return answer
}

func TestTenantReachesNoOther(t *testing.T) {
	t.Parallel()
	c, acme := twoTenants(t)
	before := c.export()
	// Each request is about tenant T. Those that can't name one are empty.
	const prune = `{"config": {"tenants": [{"name": "T"}]}, "prune": true}`
	requests := map[string]string{
		"ConfigService/Apply":               prune,
		"ConfigService/ApplyStream":         `{"request": ` + prune + `}`,
		"ConfigService/Export":              ``,
		"ConfigService/ExportStream":        ``,
		"ConfigService/Wait":                `{"tenants": ["acme", "T"]}`,
		"ConfigService/ListTenants":         `{"path": "T"}`,
		"ConfigService/ListNetworks":        `{"path": "T"}`,
		"ConfigService/CreateNetwork":       `{"network": {"name": "T/new"}}`,
		"ConfigService/SetNetwork":          `{"network": {"name": "T/web", "sourceCheck": "off"}, "fields": "sourceCheck"}`,
		"ConfigService/DeleteNetwork":       `{"name": "T/web"}`,
		"ConfigService/ListPorts":           `{"path": "T/web"}`,
		"ConfigService/CreatePort":          `{"port": {"name": "T/web/new"}}`,
		"ConfigService/SetPort":             `{"port": {"name": "T/web/p1", "sourceCheck": "off"}, "fields": "sourceCheck"}`,
		"ConfigService/DeletePort":          `{"name": "T/web/p1"}`,
		"ConfigService/ReleasePort":         `{"name": "T/web/p1"}`,
		"ConfigService/ListRouters":         `{"path": "T/main"}`,
		"ConfigService/CreateRouter":        `{"router": {"name": "T/new"}}`,
		"ConfigService/SetRouter":           `{"router": {"name": "T/main"}, "fields": "outside"}`,
		"ConfigService/DeleteRouter":        `{"name": "T/main"}`,
		"ConfigService/ListSecurityGroups":  `{"path": "T"}`,
		"ConfigService/CreateSecurityGroup": `{"securityGroup": {"name": "T/new"}}`,
		"ConfigService/SetSecurityGroup":    `{"securityGroup": {"name": "T/open"}, "add": {"ingress": [{}]}}`,
		"ConfigService/DeleteSecurityGroup": `{"name": "T/open"}`,
		"AccessService/ListAudit":           `{"path": "T"}`,
		"AccessService/Renew":               ``,
	}
	for method, allowed := range whoMayCall {
		if _, tried := requests[method]; tried != strings.Contains(allowed, "tenant") {
			t.Errorf("%s is for %s, but this test does not agree", method, allowed)
		}
	}
	// First, while the audit log has none of the tenant's own attempts.
	for method := range requests {
		if strings.Contains(method, "/List") || strings.Contains(method, "/Export") {
			if answer := c.postAny(acme, method, "{}"); !strings.Contains(answer, `"acme`) || strings.Contains(answer, "globex") || strings.Contains(answer, "0/24") {
				t.Errorf("%s of everything: got %s", method, answer)
			}
		}
	}
	for method, body := range requests {
		for _, other := range []string{"globex", "GLOBEX", "acme2", "absent", "/acme"} {
			if body == "" {
				break
			}
			if answer := c.postAny(acme, method, strings.ReplaceAll(body, `"T`, `"`+other)); !strings.Contains(answer, `"code":"permission_denied"`) {
				t.Errorf("%s about %s: got %s", method, other, answer)
			}
		}
	}
	for _, body := range []string{
		`{"networks": [{"name": "globex/new"}]}`,
		`{"ports": [{"name": "globex/web/new"}]}`,
		`{"routers": [{"name": "globex/new"}]}`,
		`{"securityGroups": [{"name": "globex/new"}]}`,
		`{"publicPools": [{"name": "acme"}]}`,
		`{"fabric": {}}`,
		`{"routers": [{"name": "acme/new", "networks": ["globex/web"]}]}`,
		`{"ports": [{"name": "acme/web/new", "securityGroups": ["globex/open"]}]}`,
		`{"securityGroups": [{"name": "acme/new", "ingress": [{"groups": ["globex/open"]}]}]}`,
		`{"ports": [{"name": "acme/../globex"}]}`,
	} {
		if status, answer := c.post(acme.ClientTLS(), "ConfigService/Apply", "application/json", `{"config": `+body+`}`); status == http.StatusOK {
			t.Errorf("%s: got %s", body, answer)
		}
	}
	equal(t, "the configuration", c.export(), before)

	page := must(c.Config.ListPorts(c.ctx, &rpc.ListPortsRequest{PageSize: 1})).GetNextPageToken()
	next, _ := c.as(acme).Config.ListPorts(c.ctx, &rpc.ListPortsRequest{PageToken: page})
	equal(t, "the page after an admin's first", len(next.GetPorts()), 0)

	for method, body := range requests {
		if answer := c.postAny(acme, method, strings.ReplaceAll(body, `"T`, `"ACME`)); strings.Contains(answer, `"code":"permission_denied"`) {
			t.Errorf("%s about its own: got %s", method, answer)
		}
	}
}

func TestTenantLeavesAnAdminsSettings(t *testing.T) {
	t.Parallel()
	c, creds := twoTenants(t)
	acme, before := c.as(creds).Config, c.export()
	apply := func(config *rpc.Config) (*rpc.ApplyResponse, error) {
		return acme.Apply(c.ctx, &rpc.ApplyRequest{Config: config, Prune: true})
	}
	own := must(acme.Export(c.ctx, &rpc.ExportRequest{})).GetConfig()
	equal(t, "changes by its own export", must(apply(own)).GetChanges(), nil)
	bare := proto.CloneOf(own)
	bare.Tenants[0], bare.Networks[0], bare.Routers[0].NatLimit = &rpc.Tenant{Name: "acme"}, tenant("acme").GetNetworks()[0], 0
	for _, public := range [][]string{{"dmz"}, nil} {
		bare.Ports[0].PublicIps, bare.Ports[0].RateLimit = public, nil
		equal(t, "changes by a file without an admin's settings", must(apply(bare)).GetChanges(), nil)
	}

	for field, change := range map[string]func(*rpc.Config){
		"dscp":            func(c *rpc.Config) { c.Tenants[0].Dscp = "ef" },
		"quota":           func(c *rpc.Config) { c.Tenants[0].Quota = &rpc.Amounts{} },
		"bridge":          func(c *rpc.Config) { c.Networks[0].Bridge = "br-globex" },
		"physical":        func(c *rpc.Config) { c.Networks[0].Physical.Interface = "eth-globex" },
		"broadcast-limit": func(c *rpc.Config) { c.Networks[0].BroadcastLimit++ },
		"nat-limit":       func(c *rpc.Config) { c.Routers[0].NatLimit++ },
		"rate-limit":      func(c *rpc.Config) { c.Ports[0].RateLimit.Out = "2Gbit" },
		"p1 public-ips":   func(c *rpc.Config) { c.Ports[0].PublicIps = before.GetPorts()[1].GetPublicIps() },
		"p2 public-ips":   func(c *rpc.Config) { c.Ports[0].Name, c.Ports[0].PublicIps = "acme/web/p2", []string{"dmz"} },
	} {
		config := proto.CloneOf(own)
		change(config)
		_, err := apply(config)
		refused(t, err, connect.CodePermissionDenied, field+": only an admin")
		equal(t, field+": the refusal names globex", err != nil && strings.Contains(err.Error(), "globex"), false)
	}
	for _, err := range []error{
		errOf(acme.CreateNetwork(c.ctx, &rpc.CreateNetworkRequest{Network: &rpc.Network{Name: "acme/new", Bridge: "br0"}})),
		errOf(acme.CreatePort(c.ctx, &rpc.CreatePortRequest{Port: &rpc.Port{Name: "acme/web/new", PublicIps: []string{"dmz"}}})),
		errOf(acme.SetNetwork(c.ctx, &rpc.SetNetworkRequest{Network: &rpc.Network{Name: "acme/web"}, Fields: &fieldmaskpb.FieldMask{Paths: []string{"physical.hosts"}}})),
	} {
		refused(t, err, connect.CodePermissionDenied, "only an admin")
	}
	equal(t, "the configuration", c.export(), before)

	must(apply(&rpc.Config{Tenants: own.GetTenants()}))
	equal(t, "the ports after a prune", len(c.ports("")), 1)
	refused(t, errOf(c.Config.DeleteTenant(c.ctx, &rpc.DeleteTenantRequest{Name: "acme"})), connect.CodeFailedPrecondition, "first revoke ci")
}
