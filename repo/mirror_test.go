package repo_test

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo"
)

// A mirror is a read-only server, with an administrator's client that calls only it.
type mirror struct {
	*cluster
	identity *pki.Credentials
}

// startMirror returns once the server answers reads.
func (c *cluster) startMirror(config repo.Config) mirror {
	c.t.Helper()
	m := &cluster{t: c.t, ctx: c.ctx, dir: config.DataDir, admin: c.admin, config: config}
	m.stop, m.stopped = launch(c.t, config)
	m.pin()
	eventually(c.t, "the read-only server", func() bool { return errOf(m.Config.ListTenants(m.ctx, &rpc.ListTenantsRequest{})) == nil })
	return mirror{m, must(pki.LoadCredentials(filepath.Join(m.dir, "member.yaml")))}
}

func (c *cluster) newMirror(name string) mirror {
	config := serverConfig(c.t, name)
	config.Join, config.ReadOnly = c.tokenFor("read-only-server"), true
	return c.startMirror(config)
}

// lookUp asks for a port of acme/web as a host does.
func (c *cluster) lookUp(host rpc.DirectoryServiceClient, port string) *rpc.Port {
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	stream := must(host.Lookup(ctx))
	_ = stream.Send(&rpc.LookupRequest{Queries: []*rpc.Query{{Network: "acme/web", Port: port}}}) // Receive has the error
	return append(must(stream.Receive()).GetPorts(), nil)[0]
}

func TestReadOnlyServer(t *testing.T) {
	t.Parallel()
	s := newServers(t, 3)
	s[0].apply(tenant("acme", "a"))
	m := s[0].newMirror("r")
	s[1].sees("r read-only healthy", "s1 voter healthy", "s2 voter healthy", "s3 voter healthy")
	if slices.Contains(s[0].token().Servers, m.config.Listen) {
		t.Error("a token lists the read-only server, where nobody can join")
	}

	// Its reads have every write that was acknowledged.
	s[1].apply(tenant("acme", "b"))
	must(s[2].Config.DeletePort(m.ctx, &rpc.DeletePortRequest{Name: "acme/web/a"}))
	equal(t, "ports", m.ports(""), s[0].ports(""))
	h1 := s[0].join("h1")
	host := m.at(h1, m.config.Listen).Directory
	must(s[0].at(h1, s[0].config.Listen).Directory.Bind(m.ctx, &rpc.BindRequest{Port: "acme/web/b"}))
	eventually(t, "the binding in a lookup", func() bool { return m.lookUp(host, "acme/web/b").GetBinding().GetHost() == "h1" })
	for _, err := range []error{
		errOf(m.Config.Apply(m.ctx, &rpc.ApplyRequest{Config: tenant("globex")})),
		errOf(m.Config.CreateToken(m.ctx, &rpc.CreateTokenRequest{})),
		errOf(host.Bind(m.ctx, &rpc.BindRequest{Port: "acme/web/b"})),
	} {
		refused(t, err, connect.CodeUnavailable, `server "r" is read-only`, s[0].config.Listen)
	}

	// It outlives each of the servers that may feed it.
	for i := range s {
		s[i].stop()
		name := "after-" + s[i].config.Name
		s[(i+1)%len(s)].apply(tenant(name))
		eventually(t, name, func() bool {
			return errOf(m.Config.ListTenants(m.ctx, &rpc.ListTenantsRequest{Path: name})) == nil
		})
		s[i].restart()
	}
	m.stop()
	m.config.Join, m.config.ReadOnly = "", false // both are needed only once
	m = s[0].startMirror(m.config)
	equal(t, "ports after a restart", m.ports(""), s[0].ports(""))

	equal(t, "removing it", s[0].remove("r"), nil)
	awaitRemoval(t, m.config, m.stopped)
	feed := m.at(m.identity, s[0].config.Listen).Cluster
	refused(t, errOf(feed.GetRecords(m.ctx, &rpc.GetRecordsRequest{Key: []byte("/weft/head")})), connect.CodeUnauthenticated)
}

func TestReadOnlyServerHasNoPower(t *testing.T) {
	t.Parallel()
	s := newServers(t, 1)[0]
	m := s.newMirror("r")
	ca := string(must(os.ReadFile(filepath.Join(s.dir, "ca.pem"))))
	_, key, _ := strings.Cut(ca, "PRIVATE KEY-----\n")
	secret := strings.Fields(key)[1] // the other lines are mostly the curve's name and the public key
	equal(t, "walking", filepath.WalkDir(m.dir, func(path string, d fs.DirEntry, err error) error {
		if text, _ := os.ReadFile(path); strings.Contains(string(text), secret) || d.Name() == "admin.yaml" || d.Name() == "join-token" {
			t.Errorf("%s has a secret", path)
		}
		return err
	}), nil)

	feed := m.at(m.identity, s.config.Listen).Cluster
	equal(t, "records", len(must(feed.GetRecords(m.ctx, &rpc.GetRecordsRequest{Key: []byte("/weft/head")})).GetRecords()), 1)
	for _, keys := range [][2]string{{"/other", ""}, {"/weft-owner", ""}, {"/weft/", "\x00"}, {"/weft/", "/x"}, {"/", "/weft0"}} {
		refused(t, errOf(feed.GetRecords(m.ctx, &rpc.GetRecordsRequest{Key: []byte(keys[0]), End: []byte(keys[1])})), connect.CodeInvalidArgument)
	}

	// A server's token is worth the CA's key, so it is not sent there.
	token := must(pki.ParseToken(s.tokenFor("server")))
	token.Servers = []string{m.config.Listen}
	says(t, errOf(client.JoinServer(m.ctx, token, &rpc.JoinServerRequest{})), pki.ErrWrongServer.Error())

	m.stop()
	equal(t, "removing it while it is off", s.remove("r"), nil)
	_, stopped := launch(t, m.config)
	awaitRemoval(t, m.config, stopped)
}
