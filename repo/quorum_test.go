package repo_test

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/rpc"
	"weft/resolver"
)

func TestAServerWithoutAQuorumStillAnswers(t *testing.T) {
	t.Parallel()
	const port = "acme/web/a"
	s := newServers(t, 2)
	lone := s[0]
	lone.apply(tenant("acme", "a", "b"))
	h1, h2, token := lone.join("h1"), lone.join("h2"), lone.token()
	host := lone.at(h1, lone.config.Listen)
	must(host.Directory.Bind(lone.ctx, &rpc.BindRequest{Port: port}))
	r := resolver.New(host, "", slog.New(slog.DiscardHandler))
	r.Report(model.Host{Address: netip.MustParseAddr("192.0.2.1"), MTU: 1500})
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	running.Go(func() { r.Run(ctx) })
	equal(t, "sync", r.Sync(ctx), nil)
	state := func() resolver.State { known, _ := r.State(); return known }

	s[1].stop()
	eventually(t, "the host to be told", func() bool { return state().ReadOnly })
	for _, when := range []string{"having lost the quorum", "having started without"} {
		equal(t, when+": sync", r.Sync(ctx), nil)
		says(t, state().Offline, "read-only")
		equal(t, when+": view", len(state().View.Ports), 2)
		equal(t, when+": names", len(must(r.ResolveName(ctx, "acme/web", "b"))), 1)
		equal(t, when+": ports", len(lone.ports("acme")), 2)
		equal(t, when+": export", len(lone.export().GetPorts()), 2)
		equal(t, when+": online", lone.online("h1"), true)
		equal(t, when+": stale", lone.Stale() != "", true)
		equal(t, when+": dry run", len(must(lone.Config.Apply(ctx, &rpc.ApplyRequest{Config: tenant("acme", "c"), DryRun: true})).GetChanges()), 1)
		for _, err := range []error{
			errOf(lone.Config.Apply(ctx, &rpc.ApplyRequest{Config: tenant("acme", "c")})),
			errOf(host.Directory.Bind(ctx, &rpc.BindRequest{Port: "acme/web/b"})),
			errOf(client.Join(ctx, token, "h3", t.TempDir())),
		} {
			refused(t, err, connect.CodeUnavailable, "nothing was changed", "quorum")
			equal(t, when+": uncertain", client.Uncertain(err), false)
		}
		if when == "having lost the quorum" {
			lone.restart()
		}
	}

	ahead := lone.at(h2, lone.config.Listen).Directory
	refusedStream := must(ahead.Follow(ctx))
	_ = refusedStream.Send(&rpc.FollowRequest{Report: &rpc.HostReport{Address: "192.0.2.2", Mtu: 1500}, AtLeast: state().Revision + 1}) // Receive has the error
	refused(t, errOf(refusedStream.Receive()), connect.CodeUnavailable, "behind this host")

	// What a host says of itself meanwhile is stored when that is possible.
	r.Report(model.Host{Address: netip.MustParseAddr("192.0.2.1"), MTU: 9000})
	equal(t, "sync", r.Sync(ctx), nil)
	s[1].restart()
	eventually(t, "the host to be told", func() bool { return state().Offline == nil })
	equal(t, "MTU", must(lone.Config.ListHosts(ctx, &rpc.ListHostsRequest{Path: "h1"})).GetHosts()[0].GetMtu(), 9000)
	equal(t, "stale", lone.Stale(), "")
	equal(t, "ports", len(lone.ports("acme")), 2)
}
