package repo_test

import (
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/durationpb"

	"weft/internal/client"
	"weft/internal/rpc"
)

func TestHostsAreSeenFromEveryServer(t *testing.T) {
	t.Parallel()
	const port = "acme/web/a"
	s := newServers(t, 3)
	s[0].apply(tenant("acme", "a"))
	h1, token := s[0].join("h1"), s[0].token()
	equal(t, "servers that a new host knows", len(h1.Servers), 3)
	rival := s[0].at(s[0].join("h2"), s[0].config.Listen).Directory
	s[0].join("dead")
	on := func(server *cluster) rpc.DirectoryServiceClient { return server.at(h1, server.config.Listen).Directory }
	held := must(on(s[1]).Bind(s[1].ctx, &rpc.BindRequest{Port: port})).GetPort().GetBinding().GetGeneration()
	take := func(silent string) error {
		return errOf(rival.Bind(s[0].ctx, &rpc.BindRequest{Port: port, Replaces: held, UnlessOnline: silent}))
	}
	stream := s[1].follow(on(s[1]), "192.0.2.1")
	pending := func(timeout time.Duration) []string {
		return must(s[0].Config.Wait(s[0].ctx, &rpc.WaitRequest{Revision: stream.revision, Timeout: durationpb.New(timeout)})).GetPendingHosts()
	}

	equal(t, "online", []bool{s[0].online("h1"), s[2].online("h1"), s[0].online("h2")}, []bool{true, true, false})
	refused(t, take("h1"), connect.CodeAborted, "in touch with the server")
	says(t, errOf(client.Replace(s[0].ctx, token, "h1", t.TempDir())), "is online")
	equal(t, "pending", pending(time.Millisecond), []string{"h1"})

	// Its host may be on its way to another server, and so may any other.
	s[1].stop()
	equal(t, "pending while it has no server", pending(time.Millisecond), []string{"h1"})
	refused(t, take("h1"), connect.CodeAborted)
	refused(t, take("dead"), connect.CodeAborted, "server s2 has just stopped answering")
	says(t, errOf(client.Replace(s[0].ctx, token, "dead", t.TempDir())), "server s2", "try again in")

	stream = s[2].follow(on(s[2]), "192.0.2.1")
	stream.send(&rpc.FollowRequest{Programmed: stream.revision})
	equal(t, "pending once it has programmed", pending(patience), nil)
	eventually(t, "the doubt to pass", func() bool {
		time.Sleep(200 * time.Millisecond)
		return take("dead") == nil
	})
	must(client.Replace(s[0].ctx, token, "dead", t.TempDir()))
}
