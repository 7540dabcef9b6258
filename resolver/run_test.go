package resolver

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo"
)

// patience ends a wait for something that will never happen.
const patience = time.Minute

func background(t *testing.T, run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { run(ctx) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

func follow(t *testing.T, c *client.Client, cache string) (r *Resolver, stop func()) {
	r = New(c, cache, quiet)
	r.Report(model.Host{Address: netip.MustParseAddr("192.0.2.1"), MTU: 1500})
	return r, background(t, r.Run)
}

// serve runs a real server, and returns its administrator's credentials.
func serve(t *testing.T, dir, listen string) (admin *pki.Credentials, stop func()) {
	path := filepath.Join(dir, "admin.yaml")
	_ = os.Remove(path)
	stop = background(t, func(ctx context.Context) {
		if err := repo.Serve(ctx, repo.Config{DataDir: dir, Listen: listen, PeerListen: "127.0.0.1:0"}); err != nil {
			t.Error(err)
		}
	})
	for deadline := time.Now().Add(patience); admin == nil; time.Sleep(2 * time.Millisecond) {
		if admin, _ = pki.LoadCredentials(path); t.Failed() || time.Now().After(deadline) {
			t.Fatal("the server did not start")
		}
	}
	return admin, stop
}

func TestFollowingARealServerThroughARestart(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	dir, cache := t.TempDir(), filepath.Join(t.TempDir(), "cache")
	credentials, stopServer := serve(t, dir, "127.0.0.1:0")
	admin := must(client.New(credentials))
	defer admin.Close()
	token := must(pki.ParseToken(must(admin.Config.CreateToken(ctx, &rpc.CreateTokenRequest{})).GetToken()))
	host := must(client.New(must(client.Join(ctx, token, "h1", t.TempDir()))))
	defer host.Close()
	r, stopResolver := follow(t, host, cache)
	synced := func(want ...model.PortName) {
		t.Helper()
		if err := r.Sync(ctx); err != nil || stateOf(r).Offline != nil {
			t.Fatal(err, stateOf(r).Offline)
		}
		hasPorts(t, stateOf(r).View, want...)
	}

	must(admin.Config.Apply(ctx, &rpc.ApplyRequest{Config: &rpc.Config{
		Tenants:  []*rpc.Tenant{{Name: "a"}},
		Networks: []*rpc.Network{{Name: "a/n"}, {Name: "a/other"}},
		Ports:    []*rpc.Port{{Name: "a/n/p"}, {Name: "a/n/q"}, {Name: "a/other/p"}},
	}}))
	synced()
	must(host.Directory.Bind(ctx, &rpc.BindRequest{Port: "a/n/p"}))
	synced("a/n/p", "a/n/q")

	stopServer()
	for state, changed := r.State(); state.Offline == nil; state, changed = r.State() {
		select {
		case <-changed:
		case <-ctx.Done():
			t.Fatal("the server's end went unnoticed")
		}
	}
	hasPorts(t, stateOf(r).View, "a/n/p", "a/n/q")
	stopResolver()
	r, _ = follow(t, host, cache)
	hasPorts(t, stateOf(r).View, "a/n/p", "a/n/q")

	serve(t, dir, credentials.Servers[0])
	must(admin.Config.DeletePort(ctx, &rpc.DeletePortRequest{Name: "a/n/q"}))
	synced("a/n/p")
}

// A badServer is an HTTP client that reaches no network.
type badServer func(*http.Request) error

func (s badServer) Do(req *http.Request) (*http.Response, error) {
	return nil, errors.Join(s(req), req.Body.Close())
}

func (s badServer) client() *client.Client {
	return &client.Client{Directory: rpc.NewDirectoryServiceClient(s, "https://"+pki.ServerName)}
}

func TestAFrozenServerIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		frozen := badServer(func(req *http.Request) error {
			<-req.Context().Done()
			return req.Context().Err()
		})
		r, _ := follow(t, frozen.client(), filepath.Join(t.TempDir(), "cache"))
		time.Sleep(maxSilence)
		synctest.Wait()
		if err := stateOf(r).Offline; !errors.Is(err, errSilent) {
			t.Errorf("got %v", err)
		}
	})
}

func TestRetriesSettleAtAboutOneASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int32
		refusing := badServer(func(*http.Request) error {
			calls.Add(1)
			return errors.New("refused")
		})
		began := time.Now()
		r, _ := follow(t, refusing.client(), filepath.Join(t.TempDir(), "cache"))
		time.Sleep(100 * time.Second)
		if n := calls.Load(); n < 66 || n > 210 {
			t.Errorf("%d attempts in 100 seconds", n)
		}
		if s := stateOf(r); !strings.Contains(s.Offline.Error(), "cannot reach the server") || !s.OfflineSince.Equal(began) {
			t.Errorf("offline since %v, for %v", s.OfflineSince, s.Offline)
		}
	})
}
