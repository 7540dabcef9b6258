package repo_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo"
)

var addressesTaken atomic.Uint32

// ownAddress returns a port on a loopback address that nothing else uses, so that it stays free while it is closed.
func ownAddress() string {
	n, pid := addressesTaken.Add(1), os.Getpid()
	ip := netip.AddrFrom4([4]byte{127, byte(128 + pid%127), byte(n / 250), byte(1 + n%250)})
	l := must(net.Listen("tcp", ip.String()+":0"))
	defer l.Close()
	return l.Addr().String()
}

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
