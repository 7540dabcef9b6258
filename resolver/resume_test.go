package resolver

import (
	"context"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

func TestOnlyChangedNetworksAreSentAgain(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	credentials, _ := serve(t, t.TempDir(), "127.0.0.1:0")
	admin := must(client.New(credentials))
	defer admin.Close()
	token := must(pki.ParseToken(must(admin.Config.CreateToken(ctx, &rpc.CreateTokenRequest{})).GetToken()))
	host := must(client.New(must(client.Join(ctx, token, "h1", t.TempDir()))))
	defer host.Close()
	must(admin.Config.Apply(ctx, &rpc.ApplyRequest{Config: &rpc.Config{
		Tenants:  []*rpc.Tenant{{Name: "a"}},
		Networks: []*rpc.Network{{Name: "a/m", Subnets: []*rpc.Subnet{{Cidr: "10.0.0.0/24"}}}, {Name: "a/n"}},
		Ports:    []*rpc.Port{{Name: "a/m/p"}, {Name: "a/n/p"}, {Name: "a/n/q"}},
	}}))
	bind := func(port string) { must(host.Directory.Bind(ctx, &rpc.BindRequest{Port: port})) }
	bind("a/m/p")
	bind("a/n/p")

	cache := filepath.Join(t.TempDir(), "cache")
	var r *Resolver
	var sent []model.PortName
	start := func() {
		r = New(host, cache, quiet)
		r.Report(model.Host{Address: netip.MustParseAddr("192.0.2.1"), MTU: 1500})
		r.Pushed = func(_ int64, ports []model.Port) {
			for _, p := range ports {
				sent = append(sent, p.Name)
			}
		}
	}
	// connects follows for a while, in which the server sends some ports.
	connects := func(meanwhile func(), want ...model.PortName) {
		t.Helper()
		sent = nil
		stop := background(t, r.Run)
		err := r.Sync(ctx)
		if meanwhile(); err != nil || r.Sync(ctx) != nil {
			t.Fatal("no sync: ", err)
		}
		stop()
		if slices.Sort(sent); !slices.Equal(sent, want) {
			t.Errorf("the server sent %v, want %v", sent, want)
		}
	}
	idle := func() {}
	start()
	connects(idle, "a/m/p", "a/n/p", "a/n/q")
	connects(func() { bind("a/n/q") }, "a/n/q")
	connects(idle)
	start()
	hasPorts(t, stateOf(r).View, "a/m/p", "a/n/p", "a/n/q")
	connects(idle)

	must(admin.Config.ReleasePort(ctx, &rpc.ReleasePortRequest{Name: "a/n/q"}))
	connects(idle, "a/n/p", "a/n/q")
	must(admin.Config.DeletePort(ctx, &rpc.DeletePortRequest{Name: "a/n/q"}))
	connects(idle, "a/n/p")
	hasPorts(t, stateOf(r).View, "a/m/p", "a/n/p")
}
