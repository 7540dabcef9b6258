package doctor

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/pki"
	"weft/internal/rpc"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// expect takes a code and a phrase for each finding.
func expect(t *testing.T, found []Finding, want ...string) {
	t.Helper()
	if len(found) != len(want)/2 {
		t.Fatalf("want %q, found %+v", want, found)
	}
	for i, f := range found {
		if string(f.Code) != want[2*i] || !strings.Contains(f.Message+"; "+f.Remedy, want[2*i+1]) || f.Remedy == "" {
			t.Errorf("want %q, found %+v", want[2*i:][:2], f)
		}
	}
}

// A server has a clock of its own, which a real one on this machine could not.
type server struct {
	rpc.UnimplementedDirectoryServiceHandler
	ahead    time.Duration
	noQuorum bool
	dead     bool
	cluster  *[]*rpc.Server
}

func (s *server) CheckMember(context.Context, *rpc.CheckMemberRequest) (*rpc.CheckMemberResponse, error) {
	return &rpc.CheckMemberResponse{Time: timestamppb.New(time.Now().Add(s.ahead)), Quorum: !s.noQuorum, Servers: *s.cluster, OfflineHosts: []string{"gone"}}, nil
}

// start names the servers a, b and so on, and returns their addresses.
func start(t *testing.T, ca *pki.Authority, servers ...server) (addresses []string) {
	var cluster []*rpc.Server
	for i, s := range servers {
		s.cluster = &cluster
		mux := http.NewServeMux()
		mux.Handle(rpc.NewDirectoryServiceHandler(&s))
		h := httptest.NewUnstartedServer(mux)
		issuer := ca
		if s.dead { // its port stays taken, so that nothing else can answer there
			issuer = must(pki.NewAuthority())
		}
		config := must(issuer.Issue(pki.RoleServer, "s", nil)).ServerTLS()
		config.NextProtos = []string{"h2"}
		h.Listener, h.Config.ErrorLog = tls.NewListener(h.Listener, config), slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
		addresses = append(addresses, h.Listener.Addr().String())
		cluster = append(cluster, &rpc.Server{Name: string(rune('a' + i)), Addresses: addresses[i : i+1]})
		defer h.Start()
		t.Cleanup(h.Close)
	}
	return addresses
}

func TestEachServerAndItsClockIsChecked(t *testing.T) {
	ca := must(pki.NewAuthority())
	host := must(ca.Issue(pki.RoleHost, "h", nil))
	found, offline := Servers(t.Context(), host, start(t, ca, server{}, server{ahead: time.Second}, server{ahead: -time.Second}))
	if expect(t, found); !offline["gone"] || offline["h"] {
		t.Errorf("the offline hosts are %v", offline)
	}
	found, _ = Servers(t.Context(), host, start(t, ca, server{ahead: time.Hour + time.Minute/2}, server{dead: true}, server{noQuorum: true}, server{ahead: -time.Minute}))
	expect(t, found, "clock", "s behind that of server a", "server-down", "weft server remove b", "no-quorum", "server c", "clock", "ahead of that of server d")
}

func TestCertificatesAreChecked(t *testing.T) {
	ca := must(pki.NewAuthority())
	addresses := start(t, ca, server{})
	found, offline := Servers(t.Context(), must(must(pki.NewAuthority()).Issue(pki.RoleHost, "h", nil)), addresses)
	if expect(t, found, "certificate", "another cluster"); offline != nil {
		t.Errorf("with no server, the offline hosts are %v", offline)
	}

	host := must(ca.Issue(pki.RoleHost, "h", nil))
	const day = 24 * time.Hour
	age := func(by time.Duration) []Finding {
		cert := host.Certificate()
		cert.NotBefore, cert.NotAfter = cert.NotBefore.Add(-by), cert.NotAfter.Add(-by)
		found, _ := Servers(t.Context(), host, addresses)
		return found
	}
	expect(t, age(200*day))
	expect(t, age(100*day), "certificate", "has not been renewed")
	expect(t, age(100*day), "certificate", "weft join TOKEN")

	ca.Lifetime = -time.Hour // as a host sees the server's when its own clock is far ahead
	addresses = start(t, ca, server{})
	ca.Lifetime = 0
	found, _ = Servers(t.Context(), must(ca.Issue(pki.RoleHost, "h", nil)), addresses)
	expect(t, found, "clock", "check the clocks")
}
