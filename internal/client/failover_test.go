package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

type condition int32

const (
	well     condition = iota
	readOnly           // reads from memory, and refuses writes
	dying              // breaks off each call that it has taken
	frozen             // reads nothing more from any connection
	dead
)

// A fake is a server that answers with its own name.
type fake struct {
	rpc.UnimplementedConfigServiceHandler
	rpc.UnimplementedDirectoryServiceHandler
	model.Server
	cluster   *[]model.Server // what its responses list
	http      *httptest.Server
	condition atomic.Int32
	writes    atomic.Int32
}

func (f *fake) is(c condition) bool { return f.condition.Load() == int32(c) }

func (f *fake) become(c condition) {
	if f.condition.Store(int32(c)); c == dead {
		f.http.CloseClientConnections()
		f.http.Close()
	}
}

func (f *fake) write() error {
	if f.is(readOnly) {
		return rpc.ReadOnlyError("no quorum")
	}
	f.writes.Add(1)
	return f.read()
}

func (f *fake) read() error {
	if f.is(dying) {
		panic(http.ErrAbortHandler)
	}
	return nil
}

func (f *fake) ListTenants(context.Context, *rpc.ListTenantsRequest) (*rpc.ListTenantsResponse, error) {
	if f.is(readOnly) && f.Name == "s0" {
		return nil, connect.NewError(connect.CodeNotFound, fmt.Errorf("not on %s", f.Name))
	}
	return &rpc.ListTenantsResponse{Tenants: []*rpc.Tenant{{Name: string(f.Name)}}}, f.read()
}

func (f *fake) ExportStream(_ context.Context, _ *rpc.ExportStreamRequest, s *connect.ServerStream[rpc.ExportStreamResponse]) error {
	return cmp.Or(f.read(), s.Send(&rpc.ExportStreamResponse{Config: &rpc.Config{Tenants: []*rpc.Tenant{{Name: string(f.Name)}}}}))
}

func (f *fake) ApplyStream(context.Context, *rpc.ApplyStreamRequest, *connect.ServerStream[rpc.ApplyStreamResponse]) error {
	return f.write()
}

func (f *fake) Bind(context.Context, *rpc.BindRequest) (*rpc.BindResponse, error) {
	return &rpc.BindResponse{}, f.write()
}

func (f *fake) Claim(context.Context, *rpc.ClaimRequest) (*rpc.ClaimResponse, error) {
	return &rpc.ClaimResponse{}, f.write()
}

func (f *fake) CheckMember(context.Context, *rpc.CheckMemberRequest) (*rpc.CheckMemberResponse, error) {
	return &rpc.CheckMemberResponse{}, f.read()
}

func (f *fake) Resolve(context.Context, *rpc.ResolveRequest) (*rpc.ResolveResponse, error) {
	return &rpc.ResolveResponse{Ports: []*rpc.Port{{Name: string(f.Name)}}}, f.read()
}

func (f *fake) Follow(_ context.Context, s *connect.BidiStream[rpc.FollowRequest, rpc.FollowResponse]) error {
	return s.Send(&rpc.FollowResponse{RemovedHosts: []string{string(f.Name)}})
}

type freezingListener struct {
	net.Listener
	fake *fake
}

func (l freezingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return freezingConn{conn, l.fake}, err
}

type freezingConn struct {
	net.Conn
	fake *fake
}

func (c freezingConn) Read(b []byte) (int, error) {
	for {
		if n, err := c.Conn.Read(b); err != nil || !c.fake.is(frozen) {
			return n, err
		}
	}
}

// fakes starts servers s0, s1 and so on, and returns credentials that list them in that order.
func fakes(t *testing.T, n int) (all []*fake, credentials *pki.Credentials) {
	ca, cluster := must(pki.NewAuthority()), new([]model.Server)
	for i := range n {
		f := &fake{cluster: cluster}
		mux := http.NewServeMux()
		mux.Handle(rpc.NewConfigServiceHandler(f))
		mux.Handle(rpc.NewDirectoryServiceHandler(f))
		f.http = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if f.is(readOnly) {
				w.Header().Set(rpc.ReadOnlyHeader, "no quorum")
			}
			rpc.AddServers(w.Header(), *cluster)
			mux.ServeHTTP(w, r)
		}))
		config := must(ca.Issue(pki.RoleServer, "s", nil)).ServerTLS()
		config.NextProtos = []string{"h2"}
		f.http.Listener = tls.NewListener(freezingListener{f.http.Listener, f}, config)
		f.http.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
		f.http.Start()
		t.Cleanup(func() { f.become(dead) })
		f.Server = model.Server{Name: model.ServerName(fmt.Sprint("s", i)), Addresses: []string{f.http.Listener.Addr().String()}}
		all = append(all, f)
	}
	return all, must(ca.Issue(pki.RoleAdmin, "admin", addressesOf(serversOf(all))))
}

func serversOf(all []*fake) (servers []model.Server) {
	for _, f := range all {
		servers = append(servers, f.Server)
	}
	return servers
}

func open(t *testing.T, credentials *pki.Credentials) *Client {
	c := must(New(credentials))
	t.Cleanup(c.Close)
	return c
}

// connected returns a client that has a connection to the first server, however slow that is.
func connected(t *testing.T, credentials *pki.Credentials) *Client {
	c := open(t, credentials)
	l, _, err := c.pool.connectFirst(t.Context(), c.pool.links[:1])
	c.main.settle(must(l, err))
	return c
}

func answerer(t *testing.T, c rpc.DirectoryServiceClient) string {
	return must(c.Resolve(t.Context(), &rpc.ResolveRequest{})).GetPorts()[0].GetName()
}

func TestWritesAreRepeatedOnlyIfThatIsSafe(t *testing.T) {
	bind := func(ctx context.Context, c *Client) error {
		_, err := c.Directory.Bind(ctx, &rpc.BindRequest{})
		return err
	}
	claim := func(ctx context.Context, c *Client) error {
		_, err := c.Directory.Claim(ctx, &rpc.ClaimRequest{})
		return err
	}
	apply := func(dry bool) func(context.Context, *Client) error {
		return func(ctx context.Context, c *Client) error {
			s := must(c.Config.ApplyStream(ctx, &rpc.ApplyStreamRequest{Request: &rpc.ApplyRequest{DryRun: dry}}))
			defer s.Close()
			s.Receive()
			return s.Err()
		}
	}
	const maybe = "the change may or may not have been made"
	for name, tt := range map[string]struct {
		first, second condition
		write         func(context.Context, *Client) error
		want          string
		writes        [2]int32
	}{
		"refused":                {readOnly, well, bind, "", [2]int32{0, 1}},
		"refused by all":         {readOnly, readOnly, bind, "nothing was changed", [2]int32{0, 0}},
		"refused by the last":    {readOnly, dead, bind, "nothing was changed", [2]int32{0, 0}},
		"broken off":             {dying, well, bind, maybe, [2]int32{1, 0}},
		"frozen":                 {frozen, well, bind, maybe, [2]int32{0, 0}},
		"idempotent, broken off": {dying, well, claim, "", [2]int32{1, 1}},
		"idempotent, frozen":     {frozen, well, claim, "", [2]int32{0, 1}},
		"stream, refused":        {readOnly, well, apply(false), "", [2]int32{0, 1}},
		"stream, broken off":     {dying, well, apply(false), maybe, [2]int32{1, 0}},
		"dry run, broken off":    {dying, well, apply(true), "", [2]int32{1, 1}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			servers, credentials := fakes(t, 2)
			c := connected(t, credentials)
			servers[0].become(tt.first)
			servers[1].become(tt.second)
			err := c.Explain(tt.write(t.Context(), c))
			if (err == nil) != (tt.want == "") || err != nil && !strings.HasPrefix(err.Error(), tt.want) || Uncertain(err) != (tt.want == maybe) {
				t.Errorf("got %v, want %q", err, tt.want)
			}
			if got := [2]int32{servers[0].writes.Load(), servers[1].writes.Load()}; got != tt.writes {
				t.Errorf("the servers made %d writes, want %d", got, tt.writes)
			}
			if tt.want == maybe && answerer(t, c.Directory) != "s1" {
				t.Error("the next call went to the same server")
			}
		})
	}
}

// A brokenPipe fails each write once it is broken, before its reader notices.
type brokenPipe struct {
	net.Conn
	broken *atomic.Bool
}

func (c brokenPipe) Write(b []byte) (int, error) {
	if c.broken.CompareAndSwap(true, false) {
		return 0, &net.OpError{Op: "write", Net: "tcp", Err: os.NewSyscallError("write", syscall.EPIPE)}
	}
	return c.Conn.Write(b)
}

func TestABrokenPipeIsTheServersFailure(t *testing.T) {
	_, credentials := fakes(t, 2)
	var broken atomic.Bool
	ctx := WithDialer(t.Context(), func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return brokenPipe{conn, &broken}, err
	})
	c := open(t, credentials)
	must(c.Directory.Claim(ctx, &rpc.ClaimRequest{}))
	broken.Store(true)
	must(c.Directory.Claim(ctx, &rpc.ClaimRequest{}))
}

func TestAWritePassesServersThatItCannotReach(t *testing.T) {
	servers, credentials := fakes(t, 3)
	servers[0].become(frozen)
	servers[1].become(dead)
	must(open(t, credentials).Directory.Bind(t.Context(), &rpc.BindRequest{}))
}

func TestReadsPreferAServerWithTheQuorum(t *testing.T) {
	for _, tt := range []struct {
		conditions []condition
		want       string
		stale      bool
	}{
		{[]condition{readOnly, readOnly, well}, "s2", false},
		{[]condition{dying, well, dead}, "s1", false},
		{[]condition{dying, readOnly, dead}, "s1", true},
	} {
		servers, credentials := fakes(t, 3)
		lister, exporter := connected(t, credentials), connected(t, credentials)
		for i, c := range tt.conditions {
			servers[i].become(c)
		}
		listed := must(lister.Config.ListTenants(t.Context(), &rpc.ListTenantsRequest{})).GetTenants()
		stream := must(exporter.Config.ExportStream(t.Context(), &rpc.ExportStreamRequest{}))
		var exported []*rpc.Tenant
		for stream.Receive() {
			exported = append(exported, stream.Msg().GetConfig().GetTenants()...)
		}
		for c, got := range map[*Client][]*rpc.Tenant{lister: listed, exporter: must(exported, cmp.Or(stream.Err(), stream.Close()))} {
			if len(got) != 1 || got[0].GetName() != tt.want || (c.Stale() != "") != tt.stale {
				t.Errorf("%v: got %v, stale %q", tt.conditions, got, c.Stale())
			}
		}
	}
}

func TestAHostFindsTheQuorum(t *testing.T) {
	t.Parallel()
	servers, credentials := fakes(t, 3)
	c := connected(t, credentials)
	follow := func() string {
		s := must(c.Directory.Follow(t.Context()))
		defer func() { _ = cmp.Or(s.CloseRequest(), s.CloseResponse()) }()
		return must(s.Receive()).GetRemovedHosts()[0]
	}
	servers[0].become(readOnly)
	servers[1].become(readOnly)
	first := follow()
	servers[2].become(readOnly)
	if c.FindQuorum(t.Context()) {
		t.Error("found a quorum among read-only servers")
	}
	if servers[2].become(well); !c.FindQuorum(t.Context()) {
		t.Fatal("found no quorum")
	}
	// A further stream means that the last has failed.
	if second, third := follow(), follow(); first != "s0" || second != "s2" || third == "s2" {
		t.Errorf("followed %s, %s and %s", first, second, third)
	}
}

func TestTheListIsLearnedAndSaved(t *testing.T) {
	servers, credentials := fakes(t, 4)
	file := filepath.Join(t.TempDir(), "admin.yaml")
	addresses := credentials.Servers
	own := strings.Replace(addresses[0], "127.0.0.1", "localhost", 1)
	credentials.Servers = []string{own}
	if err := credentials.Save(file); err != nil {
		t.Fatal(err)
	}
	saved := func(want ...string) {
		t.Helper()
		if got := must(pki.LoadCredentials(file)).Servers; got[0] != own || !slices.Equal(slices.Sorted(slices.Values(got[1:])), slices.Sorted(slices.Values(want))) {
			t.Errorf("the file has %v, want %s and then %v", got, own, want)
		}
	}

	*servers[0].cluster = serversOf(servers[:3])
	c := open(t, must(pki.LoadCredentials(file)))
	must(c.Config.ListTenants(t.Context(), &rpc.ListTenantsRequest{}))
	saved(addresses[:3]...)

	servers[3].ReadOnly = true
	if err := c.Learn([]model.Server{servers[0].Server, servers[2].Server, servers[3].Server, {Name: "odd", Addresses: []string{"no port"}}}); err != nil {
		t.Fatal(err)
	}
	saved(addresses[0], addresses[2])
	servers[0].become(dead)
	if got := answerer(t, open(t, must(pki.LoadCredentials(file))).Directory); got != "s2" {
		t.Errorf("the next command reached %s", got)
	}
	servers[2].become(dead)
	if _, err := c.Directory.Resolve(t.Context(), &rpc.ResolveRequest{}); !Unreachable(err) {
		t.Errorf("with only a removed and a read-only server left, got %v", err)
	}
	if got := answerer(t, c.Lookups()[0]); got != "s3" {
		t.Errorf("a lookup reached %s", got)
	}
}

func TestLookupsGoToTwoServers(t *testing.T) {
	servers, credentials := fakes(t, 3)
	c := open(t, credentials)
	if err := c.Learn(serversOf(servers[:1])); err != nil || len(c.Lookups()) != 1 {
		t.Fatalf("%d clients for one server: %v", len(c.Lookups()), err)
	}
	if err := c.Learn(serversOf(servers)); err != nil {
		t.Fatal(err)
	}
	for _, l := range c.pool.links { // so that no slow handshake decides
		must(l.connect(t.Context(), credentials.ClientTLS(), patient))
	}
	for range 2 {
		first, second := answerer(t, c.Lookups()[0]), answerer(t, c.Lookups()[1])
		if first == second {
			t.Errorf("both reached %s", first)
		}
		servers[slices.IndexFunc(servers, func(f *fake) bool { return string(f.Name) == first })].become(dead)
	}
}

func TestAReadOnlyServerCannotTakeAFullOnesAddress(t *testing.T) {
	t.Parallel()
	all, credentials := fakes(t, 1)
	c, servers := open(t, credentials), serversOf(all)
	for i := range 8 { // some rank before it, and some after
		servers = append(servers, model.Server{Name: model.ServerName(fmt.Sprint("r", i)), Addresses: all[0].Addresses, ReadOnly: true})
	}
	if err := c.Learn(servers); err != nil {
		t.Fatal(err)
	}
	if _, err := c.Directory.Bind(t.Context(), &rpc.BindRequest{}); err != nil {
		t.Error(err)
	}
}

func TestHostsSpreadEvenly(t *testing.T) {
	const hosts = 3000
	var servers []model.Server
	for i := range 3 {
		servers = append(servers, model.Server{Name: model.ServerName(fmt.Sprint("s", i)), Addresses: []string{fmt.Sprint("192.0.2.1:", i+1)}})
	}
	choices := map[[2]model.ServerName]int{}
	for i := range hosts {
		ranked := rank(fmt.Sprint("host", i), servers)
		choices[[2]model.ServerName{ranked[0].Name, ranked[1].Name}]++
	}
	for choice, n := range choices {
		if share := hosts / 6; n < share*4/5 || n > share*6/5 {
			t.Errorf("%d hosts prefer %s, and then %s", n, choice[0], choice[1])
		}
	}
}

func FuzzServersInAHeader(f *testing.F) {
	f.Add("s1 192.0.2.1:7460 [2001:db8::1]:7460 192.0.2.1:7460 nonsense")
	f.Fuzz(func(t *testing.T, value string) {
		p := newPool("h", []string{"192.0.2.9:1"}, nil)
		if err := p.learn(rpc.ServersIn(http.Header{"Weft-Server": {value, value}})); err != nil {
			t.Fatal(err)
		}
		all := p.addresses()
		for i, address := range all {
			if pki.CheckServer(address) != nil || slices.Index(all, address) != i {
				t.Errorf("learned %q", all)
			}
		}
	})
}
