package resolver

import (
	"context"
	"errors"
	"fmt"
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

func TestWhatAnAgentAsksOfARealServer(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	credentials, _ := serve(t, t.TempDir(), "127.0.0.1:0")
	admin := must(client.New(credentials))
	defer admin.Close()
	token := must(pki.ParseToken(must(admin.Config.CreateToken(ctx, &rpc.CreateTokenRequest{})).GetToken()))
	host := must(client.New(must(client.Join(ctx, token, "h1", t.TempDir()))))
	defer host.Close()
	group := &rpc.SecurityGroup{Name: "a/g"}
	for i := range model.MaxRules {
		group.Ingress = append(group.Ingress, &rpc.Rule{Protocol: "tcp", DstPorts: []string{fmt.Sprint(i, "-65535")}, Prefixes: []string{fmt.Sprintf("2001:db8:1111:2222:3333:4444:5555:%x", i)}})
	}
	must(admin.Config.Apply(ctx, &rpc.ApplyRequest{Config: &rpc.Config{
		Tenants:        []*rpc.Tenant{{Name: "a"}},
		Networks:       []*rpc.Network{{Name: "a/n"}, {Name: "a/far", Subnets: []*rpc.Subnet{{Cidr: "10.0.1.0/24"}}}},
		Ports:          []*rpc.Port{{Name: "a/n/p"}, {Name: "a/far/db"}},
		SecurityGroups: []*rpc.SecurityGroup{group},
	}}))
	must(host.Directory.Bind(ctx, &rpc.BindRequest{Port: "a/n/p"}))

	var own []netip.Prefix
	var joined []netip.Addr
	for i := range byte(100) {
		own, joined = append(own, model.PrefixOf(netip.AddrFrom4([4]byte{192, 0, 2, i}))), append(joined, netip.AddrFrom4([4]byte{239, 0, 0, i}))
	}
	r := New(host, filepath.Join(t.TempDir(), "cache"), quiet)
	r.Report(model.Host{Address: netip.MustParseAddr("192.0.2.1"), Guarded: model.PrefixesOf(own)})
	background(t, r.Run)
	if err := errors.Join(r.Listen(ctx, "a/n/p", joined), r.Sync(ctx)); err != nil {
		t.Fatal(err)
	}
	view := stateOf(r).View
	if rules, guarded := len(view.Groups["a/g"].Ingress), len(view.Hosts["h1"].Guarded.List()); rules != model.MaxRules || guarded != model.MaxGuarded {
		t.Errorf("the view has %d rules and %d guarded prefixes", rules, guarded)
	}
	if got := view.Ports["a/n/p"].Multicast; len(got) != 1 || got[0] != model.AllMulticast {
		t.Errorf("the port has joined %v", got)
	}
	byName := must(r.ResolveName(ctx, "a/n", "db"))
	if byAddr := must(r.ResolveAddr(ctx, "a/n", byName[0].IPs[0])); len(byAddr) != 1 || byAddr[0].Name != "a/far/db" {
		t.Errorf("got %v, and then %v", byName, byAddr)
	}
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
