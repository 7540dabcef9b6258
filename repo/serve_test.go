package repo_test

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"weft/internal/client"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo"
)

// With a configuration in this variable, the test binary is a server that a test can kill.
const serveIn = "WEFT_TEST_SERVE"

// killable is as much of a [repo.Config] as such a server needs.
type killable struct{ DataDir, Listen, PeerListen, Name, Join string }

func TestMain(m *testing.M) {
	if c := (killable{}); json.Unmarshal([]byte(os.Getenv(serveIn)), &c) == nil {
		ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
		fmt.Fprintln(os.Stderr, repo.Serve(ctx, repo.Config{DataDir: c.DataDir, Listen: c.Listen, PeerListen: c.PeerListen, Name: c.Name, Join: c.Join}))
		cancel()
		return
	}
	m.Run()
}

func spawn(t *testing.T, dir string) (kill func(), exited <-chan struct{}) {
	t.Helper()
	return spawnWith(t, repo.Config{DataDir: dir, Listen: "127.0.0.1:0"})
}

func spawnWith(t *testing.T, c repo.Config) (kill func(), exited <-chan struct{}) {
	t.Helper()
	forgetAdmin(t, c.DataDir)
	config := must(json.Marshal(killable{c.DataDir, c.Listen, c.PeerListen, c.Name, c.Join}))
	cmd := exec.Command(must(os.Executable()))
	cmd.Env, cmd.Stderr = append(os.Environ(), serveIn+"="+string(config)), os.Stderr
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	done := make(chan struct{})
	go func() { _ = cmd.Wait(); close(done) }()
	kill = func() { _ = cmd.Process.Kill(); <-done }
	t.Cleanup(kill)
	return kill, done
}

func TestKilledDuringFirstStart(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"lock", "ca.pem", "first-start", "etcd/member/snap/db", "etcd/member/wal", "admin.yaml"} {
		t.Run(filepath.Base(file), func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			exists := func(name string) bool { return errOf(os.Stat(filepath.Join(dir, name))) == nil }
			kill, _ := spawn(t, dir)
			eventually(t, file, func() bool { return exists(file) || exists("admin.yaml") })
			kill()
			c := startIn(t, dir)
			c.apply(tenant("acme", "a"))
			equal(t, "ports", len(c.ports("")), 1)
		})
	}
}

func TestKilledDuringApply(t *testing.T) {
	t.Parallel()
	const ports = 20_000
	dir := t.TempDir()
	kill, exited := spawn(t, dir)
	c := connectTo(t, dir, exited)
	c.apply(tenant("acme"))
	config := tenant("acme", numbered(ports)...)
	failed := make(chan error)
	go func() { failed <- errOf(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: config})) }()
	var first []*rpc.Port
	eventually(t, "the first port", func() bool {
		res, _ := c.Config.ListPorts(c.ctx, &rpc.ListPortsRequest{Path: "acme/web/p0"})
		first = res.GetPorts()
		return first != nil
	})
	kill()
	if err := <-failed; err != nil && !client.Unreachable(err) {
		t.Errorf("the apply failed with %v, which is not worth retrying", err)
	}

	c = startIn(t, dir)
	written := len(c.ports(""))
	t.Logf("killed after %d ports of %d", written, ports)
	equal(t, "changes left", len(c.apply(config).GetChanges()), ports-written)
	equal(t, "the first port", c.ports("acme/web/p0"), first)
	checkUnique(t, c.ports(""), ports)
}

func TestRestart(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.apply(tenant("acme", "a", "b"))
	c.apply(tenant("gone"))
	must(c.Config.DeleteNetwork(c.ctx, &rpc.DeleteNetworkRequest{Name: "gone/web"}))
	creds, token := c.join("h1"), c.token()
	host := c.clientFor(creds).Directory
	must(host.Bind(c.ctx, &rpc.BindRequest{Port: "acme/web/a"}))
	s := c.follow(host, "192.0.2.1")
	ports, view := c.ports(""), s.view

	c.stop()
	if err := errOf(s.Receive()); !client.Unreachable(err) {
		t.Errorf("the open stream ended with %v, which is not worth retrying", err)
	}
	err := c.Explain(errOf(c.Config.Export(c.ctx, &rpc.ExportRequest{})))
	says(t, err, "cannot reach the server at "+c.admin.Servers[0], "weft server")
	equal(t, "unreachable", client.Unreachable(err), true)

	// On another port, with everything that was issued before.
	oldAdmin := c.admin
	c = startIn(t, c.dir)
	c.Client = c.clientFor(oldAdmin)
	equal(t, "ports", c.ports(""), ports)
	equal(t, "view", c.follow(c.clientFor(creds).Directory, "192.0.2.1").view, view)
	token.Servers = c.admin.Servers
	must(client.Join(c.ctx, token, "h2", t.TempDir()))
	equal(t, "host ID", must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{Path: "h2"})).GetHosts()[0].GetId(), 2)
	n := must(c.Config.CreateNetwork(c.ctx, &rpc.CreateNetworkRequest{Network: &rpc.Network{Name: "gone/web"}}))
	equal(t, "VNI", n.GetNetwork().GetVni(), 3)
}

func TestStartFaults(t *testing.T) {
	t.Parallel()
	running := newCluster(t)
	busy := running.admin.Servers[0]
	withoutCA := newCluster(t)
	withoutCA.stop()
	if err := os.Remove(filepath.Join(withoutCA.dir, "ca.pem")); err != nil {
		t.Fatal(err)
	}
	const free = "127.0.0.1:0"
	for want, config := range map[string]repo.Config{
		"another server is using the data directory":                           {DataDir: running.dir, Listen: free},
		"cannot write to the data directory":                                   {DataDir: filepath.Join(running.dir, "ca.pem", "below"), Listen: free},
		"from a backup":                                                        {DataDir: withoutCA.dir, Listen: free},
		"in use: stop what uses it, or choose another port with --listen":      {DataDir: t.TempDir(), Listen: busy},
		"in use: stop what uses it, or choose another port with --peer-listen": {DataDir: t.TempDir(), Listen: free, PeerListen: busy},
		`--listen: "127.0.0.1:99999" is not an address`:                        {DataDir: t.TempDir(), Listen: "127.0.0.1:99999"},
		`--peer-listen: "x y" is not an address`:                               {DataDir: t.TempDir(), Listen: free, PeerListen: "x y"},
		`--advertise: "0.0.0.0:1" is not a server's address`:                   {DataDir: t.TempDir(), Listen: free, Advertise: []string{"0.0.0.0:1"}},
	} {
		says(t, repo.Serve(running.ctx, config), want)
	}
}

func TestOnlyServersReachEtcd(t *testing.T) {
	t.Parallel()
	// A port on a loopback address that nothing else uses stays free once it is closed.
	l := must(net.Listen("tcp", "127.74.61.1:0"))
	l.Close()
	dir, done := t.TempDir(), make(chan struct{})
	ctx, cancel := context.WithCancel(t.Context())
	defer func() { cancel(); <-done }()
	go func() {
		defer close(done)
		if err := repo.Serve(ctx, repo.Config{DataDir: dir, Listen: "127.0.0.1:0", PeerListen: l.Addr().String()}); err != nil {
			t.Error(err)
		}
	}()
	c := connectTo(t, dir, done)

	admitted := func(creds *pki.Credentials, scheme string) bool {
		config := &tls.Config{InsecureSkipVerify: true}
		if creds != nil {
			config.GetClientCertificate = creds.ClientTLS().GetClientCertificate
		}
		h := &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}, Timeout: patience}
		res, err := h.Get(scheme + "://" + l.Addr().String() + "/version")
		if err != nil {
			return false
		}
		defer res.Body.Close()
		return res.StatusCode == http.StatusOK
	}
	server := must(c.authority().Issue(pki.RoleServer, "other", nil))
	readOnly := must(c.authority().Issue(pki.RoleReadOnlyServer, pki.MemberName, nil))
	got := []bool{admitted(server, "https"), admitted(readOnly, "https"), admitted(c.admin, "https"), admitted(c.join(pki.ServerName), "https"), admitted(nil, "https"), admitted(nil, "http")}
	if want := []bool{true, false, false, false, false, false}; !slices.Equal(got, want) {
		t.Errorf("admitted a server, a read-only one, an admin, a host, a stranger, plain text: %v, want %v", got, want)
	}
}
