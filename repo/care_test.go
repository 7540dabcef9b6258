package repo_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo"
	"weft/repo/internal/store"
	"weft/resolver"
)

// logged has a server log to a file, and returns a function that counts words in it.
func logged(t *testing.T, config *repo.Config) (count func(words string) int) {
	file := must(os.Create(filepath.Join(t.TempDir(), "log")))
	t.Cleanup(func() { file.Close() })
	config.Log = slog.New(slog.NewTextHandler(file, &slog.HandlerOptions{Level: slog.LevelDebug}))
	return func(words string) int { return strings.Count(string(must(os.ReadFile(file.Name()))), words) }
}

func TestAResolverReturnsAfterItsHistoryWasCompacted(t *testing.T) {
	t.Parallel()
	config := serverConfig(t, "s1")
	config.StoreQuota = 2 << 20
	count := logged(t, &config)
	c := startWith(t, config)
	c.apply(tenant("acme", "own", "busy", "gone"))
	own, other, cache := c.clientFor(c.join("h1")), c.host("h2"), filepath.Join(t.TempDir(), "cache")
	must(own.Directory.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/own"}))
	// visit runs a resolver until it is current. No view on the way may lack the host's own port.
	visit := func() *model.View {
		ctx, cancel := context.WithCancel(c.ctx)
		var running sync.WaitGroup
		defer func() { cancel(); running.Wait() }()
		r := resolver.New(own, cache, slog.New(slog.DiscardHandler))
		r.Report(model.Host{Address: netip.MustParseAddr("192.0.2.1")})
		r.Pushed = func(int64, []model.Port) {
			p, _ := r.Port("acme/web/own")
			equal(t, "the own port's host", p.Binding.Host, "h1")
		}
		running.Go(func() { r.Run(ctx) })
		equal(t, "the sync's error", r.Sync(ctx), nil)
		known, _ := r.State()
		return known.View
	}
	equal(t, "ports", len(visit().Ports), 3)

	must(c.Config.DeletePort(c.ctx, &rpc.DeletePortRequest{Name: "acme/web/gone"}))
	must(other.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/busy"}))
	// The first compaction may drop only what was before the resolver left.
	for round, goal := 0, count("compacted")+2; count("compacted") < goal; round++ {
		req := &rpc.ListenRequest{Port: "acme/web/busy"}
		for i := range model.MaxMulticast {
			req.Groups = append(req.Groups, fmt.Sprintf("ff05:1111:2222:3333:4444:5555:%x:%x", round%2+1, i+1))
		}
		must(other.Listen(c.ctx, req))
	}
	view := visit()
	equal(t, "ports", len(view.Ports), 2)
	equal(t, "the other port's host", view.Ports["acme/web/busy"].Binding.Host, "h2")
}

func TestAFullStoreStillGivesHostsTheirViews(t *testing.T) {
	t.Parallel()
	c := newServers(t, 1)[0]
	creds := c.join("h1")
	c.apply(tenant("acme", numbered(3000)...))
	c.config.StoreQuota = 128 << 10
	c.restart()
	says(t, errOf(c.Config.CreateTenant(c.ctx, &rpc.CreateTenantRequest{Tenant: &rpc.Tenant{Name: "globex"}})), "space")

	c.follow(c.clientFor(creds).Directory, "192.0.2.1").sync() // its report needs a write
	equal(t, "the host is online", c.online("h1"), true)
}

func TestAnExternalEtcdIsLookedAfterUnlessItIsShared(t *testing.T) {
	t.Parallel()
	config := serverConfig(t, "s1")
	_, config.Etcd = newEtcd(t, "--quota-backend-bytes=2000000")
	count := logged(t, &config)
	secure := must(transport.TLSInfo{CertFile: config.Etcd.CertFile, KeyFile: config.Etcd.KeyFile, TrustedCAFile: config.Etcd.CAFile}.ClientConfig())
	etcd := must(store.Connect(config.Etcd.URLs, secure))
	defer etcd.Close()
	c := startWith(t, config)

	first := must(etcd.Put(c.ctx, "theirs", "")).Header.Revision
	eventually(t, "etcd to be full", func() bool { return errOf(etcd.Put(c.ctx, "theirs", strings.Repeat("x", 64<<10))) != nil })
	eventually(t, "a warning", func() bool { return count("others use it too") > 0 })
	must(etcd.Get(c.ctx, "theirs", clientv3.WithRev(first)))

	must(etcd.Delete(c.ctx, "theirs"))
	eventually(t, "the alarm to be cleared", func() bool { return count("has room again") > 0 })
	c.apply(tenant("acme"))
}
