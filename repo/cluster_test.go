package repo_test

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect"
	"github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/testing/protocmp"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo"
)

// patience ends a wait for something that will never happen.
const patience = time.Minute

// A cluster is one real server on loopback, with its administrator's client.
type cluster struct {
	*client.Client
	t     *testing.T
	ctx   context.Context
	dir   string
	admin *pki.Credentials
	stop  func()

	config  repo.Config
	stopped <-chan struct{}
}

func newCluster(t *testing.T) *cluster {
	t.Helper()
	return startIn(t, t.TempDir())
}

func startIn(t *testing.T, dir string) *cluster {
	t.Helper()
	return startWith(t, repo.Config{DataDir: dir, Listen: "127.0.0.1:0"})
}

// startWith returns once the server is serving.
func startWith(t *testing.T, config repo.Config) *cluster {
	t.Helper()
	forgetAdmin(t, config.DataDir)
	if config.Name == "" && config.Join == "" { // the test is not about how servers share a store
		config.Etcd = etcdFor(t, config.DataDir)
	}
	stop, done := launch(t, config)
	c := connectTo(t, config.DataDir, done)
	c.config, c.stop, c.stopped = config, stop, done
	return c
}

// launch runs a server, which must not fail, until the test ends.
func launch(t *testing.T, config repo.Config) (stop func(), stopped <-chan struct{}) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := repo.Serve(ctx, config); err != nil {
			t.Errorf("Serve: %v", err)
		}
	}()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return stop, done
}

// forgetAdmin makes the next admin.yaml a sign that the next server is serving.
func forgetAdmin(t *testing.T, dir string) {
	t.Helper()
	if err := os.Remove(filepath.Join(dir, "admin.yaml")); err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
}

func connectTo(t *testing.T, dir string, exited <-chan struct{}) *cluster {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	t.Cleanup(cancel)
	c := &cluster{t: t, ctx: ctx, dir: dir}
	eventually(t, "admin.yaml", func() bool {
		select {
		case <-exited:
			t.Fatal("the server exited")
		default:
		}
		c.admin, _ = pki.LoadCredentials(filepath.Join(dir, "admin.yaml"))
		return c.admin != nil
	})
	c.Client = c.clientFor(c.admin)
	return c
}

func (c *cluster) clientFor(creds *pki.Credentials) *client.Client {
	creds.Servers = c.admin.Servers
	cl := must(client.New(creds))
	c.t.Cleanup(cl.Close)
	return cl
}

func (c *cluster) token() pki.Token {
	return must(pki.ParseToken(must(c.Config.CreateToken(c.ctx, &rpc.CreateTokenRequest{})).GetToken()))
}

func (c *cluster) join(name model.HostName) *pki.Credentials {
	return must(client.Join(c.ctx, c.token(), name, c.t.TempDir()))
}

func (c *cluster) host(name model.HostName) rpc.DirectoryServiceClient {
	return c.clientFor(c.join(name)).Directory
}

func (c *cluster) apply(config *rpc.Config) *rpc.ApplyResponse {
	return must(c.Config.Apply(c.ctx, &rpc.ApplyRequest{Config: config}))
}

func (c *cluster) export() *rpc.Config {
	return must(c.Config.Export(c.ctx, &rpc.ExportRequest{})).GetConfig()
}

func (c *cluster) ports(path string) []*rpc.Port {
	return must(c.Config.ListPorts(c.ctx, &rpc.ListPortsRequest{Path: path})).GetPorts()
}

// tenant describes a tenant with the dual-stack network web, and those ports in it.
func tenant(name string, ports ...string) *rpc.Config {
	config := &rpc.Config{
		Tenants:  []*rpc.Tenant{{Name: name}},
		Networks: []*rpc.Network{{Name: name + "/web", Subnets: []*rpc.Subnet{{Cidr: "10.0.0.0/16"}, {Cidr: "fd00::/64"}}}},
	}
	for _, p := range ports {
		config.Ports = append(config.Ports, &rpc.Port{Name: name + "/web/" + p})
	}
	return config
}

func numbered(n int) (names []string) {
	for i := range n {
		names = append(names, "p"+strconv.Itoa(i))
	}
	return names
}

// must is for the steps that set a test up.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func errOf[T any](_ T, err error) error { return err }

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	versions := cmp.Options{ // they are the store's revisions, and have a test of their own
		protocmp.IgnoreFields(&rpc.Network{}, "version"), protocmp.IgnoreFields(&rpc.Port{}, "version"),
		protocmp.IgnoreFields(&rpc.Router{}, "version"), protocmp.IgnoreFields(&rpc.SecurityGroup{}, "version"),
		protocmp.IgnoreFields(&rpc.PublicPool{}, "version"), protocmp.IgnoreFields(&rpc.Fabric{}, "version"),
	}
	if diff := cmp.Diff(want, got, protocmp.Transform(), versions); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func says(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, w := range words {
		if err == nil || !strings.Contains(err.Error(), w) {
			t.Errorf("got error %v, want one that says %q", err, w)
		}
	}
}

func refused(t *testing.T, err error, code connect.Code, words ...string) {
	t.Helper()
	if err == nil || connect.CodeOf(err) != code {
		t.Errorf("got error %v, want %v", err, code)
	}
	says(t, err, words...)
}
