package repo_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"weft/internal/model"
	"weft/internal/rpc"
)

func checkUnique(t *testing.T, ports []*rpc.Port, want int) {
	t.Helper()
	seen := map[string]bool{}
	for _, p := range ports {
		for _, addr := range append([]string{p.GetMac()}, p.GetIps()...) {
			seen[addr] = true
		}
	}
	if len(ports) != want || len(seen) != 3*want {
		t.Errorf("%d ports have %d distinct addresses, want %d with three each", len(ports), len(seen), want)
	}
}

func mask(paths ...string) *fieldmaskpb.FieldMask { return &fieldmaskpb.FieldMask{Paths: paths} }

func TestConcurrentAllocation(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	config := tenant("acme")
	config.Networks[0].Subnets[0].Cidr = "10.0.0.0/26"
	c.apply(config)
	const room, callers = 61, 80

	var wg sync.WaitGroup
	errs := make([]error, callers)
	for i := range callers {
		wg.Go(func() {
			must(c.Config.CreateNetwork(c.ctx, &rpc.CreateNetworkRequest{Network: &rpc.Network{Name: fmt.Sprint("other/n", i)}}))
			_, errs[i] = c.Config.CreatePort(c.ctx, &rpc.CreatePortRequest{Port: &rpc.Port{Name: fmt.Sprint("acme/web/p", i)}})
		})
	}
	wg.Wait()

	for _, err := range errs {
		if err != nil {
			refused(t, err, connect.CodeInvalidArgument, "no address is free in 10.0.0.0/26")
		}
	}
	checkUnique(t, c.ports("acme"), room)
	for _, p := range c.ports("acme") {
		if last := netip.MustParseAddr(p.GetIps()[0]).As4()[3]; last < 2 || last > 62 {
			t.Errorf("%s got %s", p.GetName(), p.GetIps()[0])
		}
	}
	vnis := map[uint32]bool{}
	for _, n := range must(c.Config.ListNetworks(c.ctx, &rpc.ListNetworksRequest{})).GetNetworks() {
		vnis[n.GetVni()] = true
	}
	equal(t, "distinct VNIs", len(vnis), callers+1)
}

func TestApplyAndExport(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	config := tenant("acme", "a", "b")
	config.Fabric = &rpc.Fabric{VxlanPort: 4790}
	empty := c.export()

	dry := must(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: config, DryRun: true}))
	equal(t, "changes of a dry run", len(dry.GetChanges()), 5)
	wrong := tenant("acme", "a", "b")
	wrong.Ports[0].Mac, wrong.Ports[1].Ips = "01:00:00:00:00:01", []string{"10.9.9.9"}
	faults, _ := errors.AsType[model.Faults](c.Explain(errOf(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: wrong}))))
	equal(t, "faults", len(faults), 2)
	equal(t, "export after a dry run and a wrong request", c.export(), empty)

	first := c.apply(config)
	equal(t, "changes", len(first.GetChanges()), 5)
	exported := c.export()
	equal(t, "second apply", c.apply(config), &rpc.ApplyResponse{Revision: first.GetRevision()})
	equal(t, "apply of the export", c.apply(exported), &rpc.ApplyResponse{Revision: first.GetRevision()})

	other := newCluster(t)
	other.apply(exported)
	equal(t, "export of another cluster", other.export(), exported)
}

func TestOneObjectAtATime(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	api, ctx := c.Config, c.ctx
	must(api.CreateTenant(ctx, &rpc.CreateTenantRequest{Tenant: &rpc.Tenant{Name: "Acme"}}))
	network := &rpc.Network{Name: "acme/Web", Subnets: []*rpc.Subnet{{Cidr: "10.0.1.0/24"}}, BroadcastLimit: 5}
	must(api.CreateNetwork(ctx, &rpc.CreateNetworkRequest{Network: network}))
	port := &rpc.Port{Name: "ACME/web/a", Mac: "5254.0000.010A", Binding: &rpc.Binding{Host: "h", HostId: 1}}
	equal(t, "new port", must(api.CreatePort(ctx, &rpc.CreatePortRequest{Port: port})).GetPort(),
		&rpc.Port{Name: "acme/web/a", Mac: "52:54:00:00:01:0a", Ips: []string{"10.0.1.2"}})

	refused(t, errOf(api.CreateTenant(ctx, &rpc.CreateTenantRequest{Tenant: &rpc.Tenant{Name: "acme"}})), connect.CodeAlreadyExists)
	refused(t, errOf(api.CreateNetwork(ctx, &rpc.CreateNetworkRequest{Network: network})), connect.CodeAlreadyExists)
	refused(t, errOf(api.CreatePort(ctx, &rpc.CreatePortRequest{Port: port})), connect.CodeAlreadyExists)
	refused(t, errOf(api.CreatePort(ctx, &rpc.CreatePortRequest{})), connect.CodeInvalidArgument, "does not name a port")
	refused(t, errOf(api.SetPort(ctx, &rpc.SetPortRequest{Port: port, Fields: mask("binding")})), connect.CodeInvalidArgument, `"binding"`)
	refused(t, errOf(api.SetFabric(ctx, &rpc.SetFabricRequest{})), connect.CodeInvalidArgument, "fields is empty")
	refused(t, errOf(api.ListPorts(ctx, &rpc.ListPortsRequest{Path: "acme/db/a"})), connect.CodeNotFound, `network "acme/db"`)
	refused(t, errOf(api.ListNetworks(ctx, &rpc.ListNetworksRequest{Path: "acme/web/a"})), connect.CodeInvalidArgument)
	refused(t, errOf(api.ListHosts(ctx, &rpc.ListHostsRequest{Path: "h1"})), connect.CodeNotFound)

	set := &rpc.Network{Name: "acme/web", SourceCheck: "off", Subnets: []*rpc.Subnet{{Cidr: "fd00::/64"}, {Cidr: "10.0.1.0/24"}}}
	equal(t, "network", must(api.SetNetwork(ctx, &rpc.SetNetworkRequest{Network: set, Fields: mask("subnets", "broadcast_limit")})).GetNetwork(),
		&rpc.Network{Name: "acme/web", Subnets: set.GetSubnets(), Mtu: 1450, Vni: 1})
	binding := must(c.host("h1").Bind(ctx, &rpc.BindRequest{Port: "acme/web/a"})).GetPort().GetBinding()
	port.Ips = []string{"10.0.1.9"}
	equal(t, "bound port", must(api.SetPort(ctx, &rpc.SetPortRequest{Port: port, Fields: mask("ips")})).GetPort(),
		&rpc.Port{Name: "acme/web/a", Mac: "52:54:00:00:01:0a", Ips: []string{"10.0.1.9", "fd00::2"}, Binding: binding})

	deletions := []struct {
		run  func() error
		user string
	}{
		{func() error { return errOf(api.DeletePort(ctx, &rpc.DeletePortRequest{Name: "acme/web/a"})) }, "host h1"},
		{func() error { return errOf(api.DeleteNetwork(ctx, &rpc.DeleteNetworkRequest{Name: "acme/web"})) }, "acme/web/a"},
		{func() error { return errOf(api.DeleteTenant(ctx, &rpc.DeleteTenantRequest{Name: "acme"})) }, "acme/web"},
	}
	for _, d := range deletions {
		refused(t, d.run(), connect.CodeFailedPrecondition, d.user)
	}
	refused(t, errOf(api.Apply(ctx, &rpc.ApplyRequest{Config: tenant("acme"), Prune: true})), connect.CodeInvalidArgument, "acme/web/a", "host h1")
	must(api.ReleasePort(ctx, &rpc.ReleasePortRequest{Name: "acme/web/a"}))
	for _, d := range deletions {
		equal(t, "deletion", d.run(), nil)
		refused(t, d.run(), connect.CodeNotFound)
	}
	c.apply(tenant("acme", "a"))
	equal(t, "binding of a port made anew", c.ports("acme")[0].GetBinding(), nil)
}

func TestLargestRecordsFitInAWrite(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	long := strings.Repeat("x", 58)
	config := &rpc.Config{Tenants: []*rpc.Tenant{{Name: long}}}
	var subnets []*rpc.Subnet
	for i := range model.MaxSubnets {
		at := fmt.Sprintf("fd00:1111:1111:1111:1111:1111:%x:", 0x1000+i)
		subnets = append(subnets, &rpc.Subnet{Cidr: at + "1000/116", Gateway: at + "1111", Pool: at + "1111-" + at + "1fff"})
	}
	for _, name := range numbered(1100) {
		config.Networks = append(config.Networks, &rpc.Network{Name: long + "/" + long + name, Subnets: subnets})
	}
	equal(t, "changes", len(c.apply(config).GetChanges()), 1101)

	config = tenant("acme", numbered(2500)...)
	c.apply(config)
	config.Ports = nil
	must(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: config, Prune: true}))
	equal(t, "ports after a prune", len(c.ports("")), 0)
}
