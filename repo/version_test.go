package repo_test

import (
	"context"
	"fmt"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/rpc"
)

// twoOfEach describes two objects of each kind that has a version.
func twoOfEach() *rpc.Config {
	config := tenant("acme", "a", "b")
	config.Tenants = append(config.Tenants, &rpc.Tenant{Name: "beta"})
	config.Networks = append(config.Networks, &rpc.Network{Name: "acme/zoo"})
	config.Routers = []*rpc.Router{{Name: "acme/a"}, {Name: "acme/b"}}
	config.SecurityGroups = []*rpc.SecurityGroup{{Name: "acme/a"}, {Name: "acme/b"}}
	config.PublicPools = []*rpc.PublicPool{{Name: "a"}, {Name: "b"}}
	return config
}

type paged interface{ GetNextPageToken() string }

// secondOf reads the two objects of a kind, a page each, and returns the last.
func secondOf[Request any, Response paged, M interface{ GetName() string }](c *cluster,
	list func(context.Context, *Request) (Response, error), request func(token string) *Request, items func(Response) []M,
) M {
	c.t.Helper()
	first := must(list(c.ctx, request("")))
	second := must(list(c.ctx, request(first.GetNextPageToken())))
	if len(items(first)) != 1 || len(items(second)) != 1 || items(first)[0].GetName() >= items(second)[0].GetName() || second.GetNextPageToken() != "" {
		c.t.Fatalf("the pages are %v and %v", first, second)
	}
	refused(c.t, errOf(list(c.ctx, request(first.GetNextPageToken()+"A"))), connect.CodeInvalidArgument, "is not from this listing")
	return items(second)[0]
}

func TestEveryKindIsPagedAndWrittenConditionally(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	api, ctx := c.Config, c.ctx
	first := c.apply(twoOfEach()).GetRevision()
	c.join("h1")
	must(c.host("h2").Bind(ctx, &rpc.BindRequest{Port: "acme/web/b"}))
	equal(t, "version of a released port", must(api.ReleasePort(ctx, &rpc.ReleasePortRequest{Name: "acme/web/b"})).GetPort().GetVersion(), first)

	secondOf(c, api.ListHosts, func(s string) *rpc.ListHostsRequest { return &rpc.ListHostsRequest{PageSize: 1, PageToken: s} }, (*rpc.ListHostsResponse).GetHosts)
	owner := secondOf(c, api.ListTenants, func(s string) *rpc.ListTenantsRequest {
		return &rpc.ListTenantsRequest{PageSize: 1, PageToken: s}
	}, (*rpc.ListTenantsResponse).GetTenants)
	network := secondOf(c, api.ListNetworks, func(s string) *rpc.ListNetworksRequest {
		return &rpc.ListNetworksRequest{Path: "ACME", PageSize: 1, PageToken: s}
	}, (*rpc.ListNetworksResponse).GetNetworks)
	port := secondOf(c, api.ListPorts, func(s string) *rpc.ListPortsRequest {
		return &rpc.ListPortsRequest{PageSize: 1, PageToken: s}
	}, (*rpc.ListPortsResponse).GetPorts)
	router := secondOf(c, api.ListRouters, func(s string) *rpc.ListRoutersRequest {
		return &rpc.ListRoutersRequest{Path: "acme", PageSize: 1, PageToken: s}
	}, (*rpc.ListRoutersResponse).GetRouters)
	group := secondOf(c, api.ListSecurityGroups, func(s string) *rpc.ListSecurityGroupsRequest {
		return &rpc.ListSecurityGroupsRequest{PageSize: 1, PageToken: s}
	}, (*rpc.ListSecurityGroupsResponse).GetSecurityGroups)
	pool := secondOf(c, api.ListPublicPools, func(s string) *rpc.ListPublicPoolsRequest {
		return &rpc.ListPublicPoolsRequest{PageSize: 1, PageToken: s}
	}, (*rpc.ListPublicPoolsResponse).GetPublicPools)
	secondOf(c, c.Access.ListTokens, func(s string) *rpc.ListTokensRequest { return &rpc.ListTokensRequest{PageSize: 1, PageToken: s} }, (*rpc.ListTokensResponse).GetTokens)
	fabric := must(api.GetFabric(ctx, &rpc.GetFabricRequest{})).GetFabric()
	token := must(api.ListRouters(ctx, &rpc.ListRoutersRequest{PageSize: 1})).GetNextPageToken()
	refused(t, errOf(api.ListSecurityGroups(ctx, &rpc.ListSecurityGroupsRequest{PageToken: token})), connect.CodeInvalidArgument)

	owner.Dscp, network.SourceCheck, port.SourceCheck, router.Outside = "1", "log", "log", "nat"
	group.Egress, pool.Interface, fabric.Paths = []*rpc.Rule{{}}, "eth2", 2
	for _, k := range []struct {
		read   int64
		set    func() (int64, error)
		apply  *rpc.Config
		remove func(version int64) error
	}{
		{owner.GetVersion(), func() (int64, error) {
			res, err := api.SetTenant(ctx, &rpc.SetTenantRequest{Tenant: owner, Fields: mask("dscp")})
			return res.GetTenant().GetVersion(), err
		}, &rpc.Config{Tenants: []*rpc.Tenant{owner}}, func(v int64) error {
			return errOf(api.DeleteTenant(ctx, &rpc.DeleteTenantRequest{Name: "Beta", Version: v}))
		}},
		{network.GetVersion(), func() (int64, error) {
			res, err := api.SetNetwork(ctx, &rpc.SetNetworkRequest{Network: network, Fields: mask("source_check")})
			return res.GetNetwork().GetVersion(), err
		}, &rpc.Config{Networks: []*rpc.Network{network}}, func(v int64) error {
			return errOf(api.DeleteNetwork(ctx, &rpc.DeleteNetworkRequest{Name: network.GetName(), Version: v}))
		}},
		{port.GetVersion(), func() (int64, error) {
			res, err := api.SetPort(ctx, &rpc.SetPortRequest{Port: port, Fields: mask("source_check")})
			return res.GetPort().GetVersion(), err
		}, &rpc.Config{Ports: []*rpc.Port{port}}, func(v int64) error {
			return errOf(api.DeletePort(ctx, &rpc.DeletePortRequest{Name: port.GetName(), Version: v}))
		}},
		{router.GetVersion(), func() (int64, error) {
			res, err := api.SetRouter(ctx, &rpc.SetRouterRequest{Router: router, Fields: mask("outside")})
			return res.GetRouter().GetVersion(), err
		}, &rpc.Config{Routers: []*rpc.Router{router}}, func(v int64) error {
			return errOf(api.DeleteRouter(ctx, &rpc.DeleteRouterRequest{Name: router.GetName(), Version: v}))
		}},
		{group.GetVersion(), func() (int64, error) {
			res, err := api.SetSecurityGroup(ctx, &rpc.SetSecurityGroupRequest{SecurityGroup: group, Fields: mask("egress")})
			return res.GetSecurityGroup().GetVersion(), err
		}, &rpc.Config{SecurityGroups: []*rpc.SecurityGroup{group}}, func(v int64) error {
			return errOf(api.DeleteSecurityGroup(ctx, &rpc.DeleteSecurityGroupRequest{Name: group.GetName(), Version: v}))
		}},
		{pool.GetVersion(), func() (int64, error) {
			res, err := api.SetPublicPool(ctx, &rpc.SetPublicPoolRequest{PublicPool: pool, Fields: mask("interface")})
			return res.GetPublicPool().GetVersion(), err
		}, &rpc.Config{PublicPools: []*rpc.PublicPool{pool}}, func(v int64) error {
			return errOf(api.DeletePublicPool(ctx, &rpc.DeletePublicPoolRequest{Name: pool.GetName(), Version: v}))
		}},
		{fabric.GetVersion(), func() (int64, error) {
			res, err := api.SetFabric(ctx, &rpc.SetFabricRequest{Fabric: fabric, Fields: mask("paths")})
			return res.GetFabric().GetVersion(), err
		}, &rpc.Config{Fabric: fabric}, nil},
	} {
		now := must(k.set())
		both := fmt.Sprintf("has version %d, but this change is for version %d", now, k.read)
		refused(t, errOf(k.set()), connect.CodeAborted, both)
		refused(t, errOf(api.Apply(ctx, &rpc.ApplyRequest{Config: k.apply})), connect.CodeAborted, both)
		if k.remove != nil {
			refused(t, k.remove(k.read), connect.CodeAborted, both)
			equal(t, "deletion", k.remove(now), nil)
			refused(t, errOf(api.Apply(ctx, &rpc.ApplyRequest{Config: k.apply})), connect.CodeAborted, "does not exist")
		}
	}
	exported := c.export()
	equal(t, "exported tenant", exported.GetTenants()[0], &rpc.Tenant{Name: "acme"})
	equal(t, "exported versions", exported.GetPorts()[0].GetVersion()+exported.GetFabric().GetVersion(), 0)
}
