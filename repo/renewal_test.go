package repo_test

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/enrol"
	"weft/internal/model"
	"weft/internal/paths"
	"weft/internal/pki"
	"weft/internal/rpc"
)

const day = 24 * time.Hour

// enrolled returns the keeper of a host that joined so long ago, and has been off since.
func (c *cluster) enrolled(name model.HostName, age time.Duration) *enrol.Keeper {
	dir := c.t.TempDir()
	creds := c.aged(must(enrol.Join(c.ctx, dir, c.token(), name, false)), age)
	if err := creds.SaveCertificate(); err != nil {
		c.t.Fatal(err)
	}
	return &enrol.Keeper{Client: c.as(creds), Credentials: creds, Dir: dir, Log: slog.New(slog.DiscardHandler)}
}

func (c *cluster) keep(k *enrol.Keeper) {
	ctx, cancel := context.WithCancel(c.ctx)
	var running sync.WaitGroup
	running.Go(func() { k.Run(ctx) })
	c.t.Cleanup(func() { cancel(); running.Wait() })
}

func TestHostsAfterAYear(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "p1"))
	due, late, hinted, deleted := c.enrolled("due", 300*day), c.enrolled("late", 0), c.enrolled("hinted", 400*day), c.enrolled("deleted", 400*day)
	must(late.Client.Directory.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/p1"}))
	late.Client.Close()
	if err := c.aged(late.Credentials, 400*day).SaveCertificate(); err != nil {
		t.Fatal(err)
	}
	must(c.Config.DeleteHost(c.ctx, &rpc.DeleteHostRequest{Name: "deleted"}))
	hosts, ports := must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{})).GetHosts(), c.ports("")
	hinted.Token, deleted.Token = c.token().Encode(), c.token().Encode()
	for _, k := range []*enrol.Keeper{due, late, hinted, deleted} {
		c.keep(k)
	}
	check := func(k *enrol.Keeper) error {
		return errOf(k.Client.Directory.CheckMember(c.ctx, &rpc.CheckMemberRequest{}))
	}
	awaitFresh := func(k *enrol.Keeper) {
		eventually(t, k.Credentials.Name()+" to be renewed", func() bool {
			message, _ := k.Trouble()
			return !k.Credentials.Due() && !must(enrol.Load(k.Dir)).Due() && message == "" && check(k) == nil
		})
	}
	awaitFresh(due)
	awaitFresh(hinted)

	refused(t, check(late), connect.CodeUnauthenticated, `the host certificate of "late" expired at`, "'weft join TOKEN'")
	message, remedy := late.Trouble()
	equal(t, "the warning", []string{message, remedy}, []string{
		"this host's certificate expired at " + late.Credentials.Certificate().NotAfter.Format(time.RFC3339), rpc.RejoinRemedy,
	})
	must(enrol.Join(c.ctx, late.Dir, c.token(), "late", false)) // as weft join does, beside the running agent
	awaitFresh(late)

	eventually(t, "the deleted host to be refused", func() bool {
		message, _ := deleted.Trouble()
		return len(message) > len("this host's certificate expired at "+time.RFC3339)
	})
	refused(t, check(deleted), connect.CodeUnauthenticated, "it was deleted or replaced")
	equal(t, "hosts", must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{})).GetHosts(), hosts)
	equal(t, "ports", c.ports(""), ports)
}

func TestConnectionEndsWithItsCertificate(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	creds := c.join("h1")
	ca := c.authority()
	var (
		h      *http.Client
		stream *connect.BidiStreamForClientSimple[rpc.FollowRequest, rpc.FollowResponse]
	)
	// A slow machine may need a longer life, to connect in time.
	for ca.Lifetime = 2 * time.Second; ; ca.Lifetime *= 2 {
		if err := creds.Adopt(ca.Certificate(), must(ca.Renew(creds.Certificate()))); err != nil {
			t.Fatal(err)
		}
		h = c.web(creds.ClientTLS())
		stream = must(rpc.NewDirectoryServiceClient(h, "https://"+c.admin.Servers[0]).Follow(c.ctx))
		_ = stream.Send(&rpc.FollowRequest{Report: &rpc.HostReport{Address: "192.0.2.1", Mtu: 1500}}) // Receive has the error
		if errOf(stream.Receive()) == nil {
			break
		}
	}
	end := creds.Certificate().NotAfter
	c.aged(creds, 0)
	var err error
	for err == nil {
		_, err = stream.Receive()
	}
	refused(t, err, connect.CodeUnavailable, "connect again")
	equal(t, "the stream lasted as long as its certificate", time.Now().After(end), true)
	equal(t, "the old connection", c.knock(h, "DirectoryService/Bind"), http.StatusServiceUnavailable)
	eventually(t, "a new connection", func() bool { return c.knock(h, "DirectoryService/Bind") == admitted })
}

func TestServersRenewTheirOwn(t *testing.T) {
	t.Parallel()
	first := serverConfig(t, "s1")
	first.CertLifetime = 6 * time.Second
	a := startWith(t, first)
	// A machine that is too slow for such a life may miss a renewal, but must then recover.
	admin := func() *client.Client { return a.at(a.adminNow(), first.Listen) }
	token := func() (token string) {
		eventually(t, "a token", func() bool {
			res, _ := admin().Config.CreateToken(a.ctx, &rpc.CreateTokenRequest{Role: "server"})
			token = res.GetToken()
			return token != ""
		})
		return token
	}
	end := a.identity().Certificate().NotAfter
	eventually(t, "the first certificates to end", func() bool { return time.Now().After(end.Add(time.Second)) })

	// To join, it must pass a handshake with the first one's API, and then with its etcd.
	second := serverConfig(t, "s2")
	second.Join = token()
	b := startWith(t, second)
	token()
	says(t, errOf(b.at(a.admin, second.Listen).Config.ListTenants(a.ctx, &rpc.ListTenantsRequest{})), "expired at", "a new copy")
}

func TestReadOnlyServerRenews(t *testing.T) {
	t.Parallel()
	a := newServers(t, 1)[0]
	config := serverConfig(t, "r1")
	config.ReadOnly = true
	path := filepath.Join(config.DataDir, paths.ServerIdentity)
	own := a.aged(a.joinReadOnly("r1"), 300*day)
	own.Servers = a.admin.Servers
	if err := own.Save(path); err != nil {
		t.Fatal(err)
	}
	launch(t, config)
	eventually(t, "it to save and show a new certificate", func() bool {
		conn, err := tls.Dial("tcp", config.Listen, a.admin.ClientTLS())
		if err != nil {
			return false
		}
		defer conn.Close()
		saved := must(pki.LoadCredentials(path))
		return !saved.Due() && saved.Identity() == own.Identity() && conn.ConnectionState().PeerCertificates[0].Equal(saved.Certificate())
	})
	refused(t, errOf(a.at(a.admin, config.Listen).Access.Renew(a.ctx, &rpc.RenewRequest{})), connect.CodeUnavailable, "read-only")
}
