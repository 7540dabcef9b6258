package repo_test

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/durationpb"

	"weft/internal/client"
	"weft/internal/etcdtest"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo"
)

func ownAddress() string { return must(etcdtest.OwnAddress()) }

// serverConfig is for a server that keeps its addresses when it restarts.
func serverConfig(t *testing.T, name string) repo.Config {
	return repo.Config{Name: name, DataDir: t.TempDir(), Listen: ownAddress(), PeerListen: ownAddress()}
}

// newServers returns the servers s1, s2... of one cluster, each with a client that calls only it.
func newServers(t *testing.T, n int, options ...func(*repo.Config)) (servers []*cluster) {
	t.Helper()
	for i := range n {
		config := serverConfig(t, fmt.Sprint("s", i+1))
		for _, option := range options {
			option(&config)
		}
		if i > 0 {
			config.Join = servers[0].tokenFor("server")
		}
		servers = append(servers, startWith(t, config).pin())
	}
	return servers
}

// pin keeps the client from failing over.
func (c *cluster) pin() *cluster {
	c.Client = c.at(c.admin, c.config.Listen)
	return c
}

func (c *cluster) at(creds *pki.Credentials, address string) *client.Client {
	one := client.At(creds, []string{address})
	c.t.Cleanup(one.Close)
	return one
}

// restart stops the server if it runs, and starts it with no token.
func (c *cluster) restart() {
	c.t.Helper()
	c.stop()
	c.config.Join = ""
	*c = *startWith(c.t, c.config).pin()
}

func (c *cluster) tokenFor(role string) string {
	return must(c.Config.CreateToken(c.ctx, &rpc.CreateTokenRequest{Role: role})).GetToken()
}

// servers describes each as "name role health".
func (c *cluster) servers() (rows []string, leader string) {
	res, _ := c.Cluster.ListServers(c.ctx, &rpc.ListServersRequest{})
	for _, s := range res.GetServers() {
		if rows = append(rows, s.GetServer().GetName()+" "+s.GetRole()+" "+s.GetHealth()); s.GetLeader() {
			leader = s.GetServer().GetName()
		}
	}
	return rows, leader
}

// sees waits until the servers are as described, and returns the leader.
func (c *cluster) sees(want ...string) (leader string) {
	c.t.Helper()
	var got []string
	defer func() { equal(c.t, "servers", got, want) }()
	eventually(c.t, "the servers", func() bool {
		got, leader = c.servers()
		return slices.Equal(got, want)
	})
	return leader
}

func (c *cluster) remove(name string) error {
	return errOf(c.Cluster.RemoveServer(c.ctx, &rpc.RemoveServerRequest{Name: name}))
}

// awaitRemoval checks that the server stops by itself, and stays so.
func awaitRemoval(t *testing.T, config repo.Config, stopped <-chan struct{}) {
	t.Helper()
	eventually(t, config.Name+" to stop", func() bool {
		select {
		case <-stopped:
			return true
		default:
			return false
		}
	})
	says(t, repo.Serve(t.Context(), config), "has been removed from the cluster", config.DataDir)
}

func TestServersJoinAndLeave(t *testing.T) {
	t.Parallel()
	s := newServers(t, 3)
	equal(t, "leader", s[2].sees("s1 voter healthy", "s2 voter healthy", "s3 voter healthy"), "s1")
	s[1].apply(tenant("acme", "a"))
	equal(t, "ports", len(s[2].ports("")), 1)
	all := []string{s[0].config.Listen, s[1].config.Listen, s[2].config.Listen}
	equal(t, "a token's servers", s[0].token().Servers, all)
	eventually(t, "admin.yaml to list all", func() bool {
		return slices.Equal(must(pki.LoadCredentials(filepath.Join(s[0].dir, "admin.yaml"))).Servers, all)
	})

	s[2].stop()
	s[0].sees("s1 voter healthy", "s2 voter healthy", "s3 voter unreachable")
	refused(t, s[0].remove("s2"), connect.CodeFailedPrecondition, "no quorum", "s3")
	refused(t, s[0].remove("s4"), connect.CodeNotFound, "weft get servers")
	// One that was dead learns of its removal when it starts.
	equal(t, "removing a dead one", s[1].remove("s3"), nil)
	_, stopped := launch(t, s[2].config)
	awaitRemoval(t, s[2].config, stopped)

	equal(t, "the leader removing itself", s[0].remove("s1"), nil)
	awaitRemoval(t, s[0].config, s[0].stopped)
	equal(t, "leader", s[1].sees("s2 voter healthy"), "s2")
	refused(t, s[1].remove("s2"), connect.CodeFailedPrecondition, "the last")
	s[1].apply(tenant("acme", "b"))

	// Its name and addresses are free again.
	again := s[0].config
	again.DataDir, again.Join = t.TempDir(), s[1].tokenFor("server")
	equal(t, "ports", len(startWith(t, again).pin().ports("")), 2)
}

func TestServerStartsWithoutAQuorum(t *testing.T) {
	t.Parallel()
	s := newServers(t, 2)
	s[0].apply(tenant("acme", "a"))
	h1 := s[1].join("h1")
	ports := s[1].ports("")
	s[1].stop()
	s[0].stop()

	s[1].restart()
	equal(t, "a lookup", s[1].lookUp(s[1].at(h1, s[1].config.Listen).Directory, "acme/web/a").GetIps(), ports[0].GetIps())
	s[1].sees("s1 voter unreachable", "s2 voter no-quorum")
	refused(t, s[1].remove("s1"), connect.CodeUnavailable, "quorum")

	// The other comes back at new addresses.
	s[0].config.Listen, s[0].config.PeerListen = ownAddress(), ownAddress()
	s[0].restart()
	s[1].sees("s1 voter healthy", "s2 voter healthy")
	third := serverConfig(t, "s3") // is told where the others' stores are
	third.Join = s[1].tokenFor("server")
	startWith(t, third).pin().sees("s1 voter healthy", "s2 voter healthy", "s3 voter healthy")
}

// beginJoin is a join that stops once the cluster has answered.
func (c *cluster) beginJoin(config repo.Config) error {
	key := must(pki.KeepKey(filepath.Join(config.DataDir, "server.key")))
	return errOf(client.JoinServer(c.ctx, must(pki.ParseToken(c.tokenFor("server"))), &rpc.JoinServerRequest{
		Name: config.Name, PeerAddress: config.PeerListen, PublicKey: must(x509.MarshalPKIXPublicKey(&key.PublicKey)),
	}))
}

func TestUnfinishedJoinsCostNoQuorum(t *testing.T) {
	t.Parallel()
	s := newServers(t, 1)[0]
	var configs []repo.Config
	for _, name := range []string{"s2", "s3", "s4", "s5"} {
		configs = append(configs, serverConfig(t, name))
		equal(t, "joining", s.beginJoin(configs[len(configs)-1]), nil)
	}
	for range 3 { // some within one second
		equal(t, "joining again", s.beginJoin(configs[0]), nil)
	}
	s.apply(tenant("acme", "a"))
	refused(t, s.beginJoin(serverConfig(t, "s6")), connect.CodeResourceExhausted, "5 members", "--read-only")
	key, ca := must(pki.KeepKey(filepath.Join(configs[3].DataDir, "server.key"))), s.authority()
	closed := s.at(must(pki.NewCredentials(nil, ca.Certificate(), must(ca.Sign(pki.RoleServer, "s5", &key.PublicKey)), key)), s.config.Listen)
	refused(t, errOf(closed.Cluster.CheckPeerPort(s.ctx, &rpc.CheckPeerPortRequest{})), connect.CodeFailedPrecondition, configs[3].PeerListen, "firewall")
	equal(t, "removing a learner", s.remove("s5"), nil)

	// One goes on with its key, and one has lost that.
	configs[1].DataDir = t.TempDir()
	for _, config := range configs[:2] {
		config.Join = s.tokenFor("server")
		equal(t, "ports", len(startWith(t, config).pin().ports("")), 1)
	}
	s.sees("s1 voter healthy", "s2 voter healthy", "s3 voter healthy", "s4 learner joining")
}

func TestKilledWhileJoining(t *testing.T) {
	t.Parallel()
	s := newServers(t, 1)[0]
	config := serverConfig(t, "s2")
	config.Join = s.tokenFor("server")
	for _, file := range []string{"join-token", "ca.pem", "etcd/member/wal", "admin.yaml"} {
		exists := func(name string) bool { return errOf(os.Stat(filepath.Join(config.DataDir, name))) == nil }
		kill, _ := spawnWith(t, config)
		eventually(t, file, func() bool { return exists(file) || exists("admin.yaml") })
		kill()
		config.Join = "" // it has kept the token
	}
	startWith(t, config)
	s.sees("s1 voter healthy", "s2 voter healthy")
}

func TestEarlierReleasesServerGrows(t *testing.T) {
	t.Parallel()
	// That had the member's name weft, none of these files, and any peer address.
	old := startWith(t, repo.Config{Name: "weft", DataDir: t.TempDir(), Listen: "127.0.0.1:0"})
	old.apply(tenant("acme", "a"))
	old.stop()
	equal(t, "removing", errors.Join(os.Remove(filepath.Join(old.dir, "member.yaml")), os.Remove(filepath.Join(old.dir, "server.key"))), nil)
	config := serverConfig(t, "")
	config.DataDir = old.dir
	first := startWith(t, config).pin()

	// Both are named after the machine.
	config = serverConfig(t, "")
	config.Join = first.tokenFor("server")
	second := startWith(t, config).pin()
	equal(t, "ports", len(second.ports("")), 1)
	name := must(pki.LoadCredentials(filepath.Join(old.dir, "member.yaml"))).Name()
	second.sees(name+" voter healthy", name+"-2 voter healthy")
}

func TestJoinServerFaults(t *testing.T) {
	t.Parallel()
	s, other := newServers(t, 1)[0], newServers(t, 1)[0]
	other.stop()
	token := s.tokenFor("server")
	expired := must(s.Config.CreateToken(s.ctx, &rpc.CreateTokenRequest{Role: "server", Ttl: durationpb.New(1)})).GetToken()
	for want, config := range map[string]repo.Config{
		"admits a host, but no server":             {Join: s.tokenFor("host")},
		"admits a host, but no read-only-server":   {Join: s.tokenFor("host"), ReadOnly: true},
		"admits a read-only-server, but no server": {Join: s.tokenFor("read-only-server")},
		"the join token expired":                   {Join: expired},
		"cut short":                                {Join: token[:50]},
		`has a server "s1" already`:                {Join: token, Name: "S1"},
		"--name: a server is named":                {Join: token, Name: "a b"},
		"another port with --peer-listen":          {Join: token, PeerListen: s.config.PeerListen},
		"cannot start a cluster":                   {ReadOnly: true},
	} {
		config.DataDir, config.Listen = t.TempDir(), "127.0.0.1:0"
		says(t, repo.Serve(s.ctx, config), want)
		if errOf(os.Stat(filepath.Join(config.DataDir, "ca.pem"))) == nil {
			t.Errorf("%s: it has a CA", want)
		}
	}
	says(t, repo.Serve(s.ctx, repo.Config{DataDir: other.dir, Listen: "127.0.0.1:0", Join: token}), "another cluster than the token")
	says(t, repo.Serve(s.ctx, repo.Config{DataDir: other.dir, Listen: "127.0.0.1:0", ReadOnly: true}), "is a full server's")
	says(t, s.beginJoin(repo.Config{Name: "s2", DataDir: t.TempDir(), PeerListen: s.config.PeerListen}), `"s1" is a member already`)
	s.sees("s1 voter healthy")

	// A server's token admits a host too, and a server that has joined ignores any.
	must(client.Join(s.ctx, must(pki.ParseToken(token)), "h1", t.TempDir()))
	s.stop()
	s.config.Join = expired
	startWith(t, s.config)
}
