package presence

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A server has one host, of its own name.
type server struct{ *Peers }

func (s server) ListPresence(ctx context.Context, req *rpc.ListPresenceRequest) (*rpc.ListPresenceResponse, error) {
	if req.GetServer() != string(s.self) {
		return s.Forward(ctx, req)
	}
	return &rpc.ListPresenceResponse{Hosts: []*rpc.HostPresence{{Name: string(s.self), Online: true, Confirmed: 7}}}, nil
}

func TestAServerIsAskedThroughAnother(t *testing.T) {
	ca := must(pki.NewAuthority())
	var all []model.Server
	start := func(name model.ServerName) *httptest.Server {
		identity := must(ca.Issue(pki.RoleServer, string(name), nil))
		peers := New(name, identity, func() []model.Server { return all })
		mux := http.NewServeMux()
		mux.Handle(rpc.NewPresenceServiceHandler(server{peers}))
		s := httptest.NewUnstartedServer(mux)
		s.TLS, s.EnableHTTP2 = identity.ServerTLS(), true
		s.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
		all = append(all, model.Server{Name: name, Addresses: []string{s.Listener.Addr().String()}})
		t.Cleanup(func() { peers.update(nil); s.Close() })
		return s
	}
	b, c := start("b"), start("c")
	b.StartTLS()
	c.StartTLS()
	// At the address that a has for b, there is no b.
	a := New("a", must(ca.Issue(pki.RoleServer, "a", nil)), func() []model.Server {
		return []model.Server{{Name: "b", Addresses: all[1].Addresses}, all[1]}
	})
	defer a.update(nil)

	if first := a.survey(t.Context(), 0, patience); first.Online("b") || !first.Online("c") || first.Doubt() == nil {
		t.Errorf("at first: %+v", first)
	}
	if second := a.survey(t.Context(), 0, patience); !second.Online("b") || second.Doubt() != nil {
		t.Errorf("then: %+v", second)
	}
	if a.tally(); a.Confirmed("b") != 7 || a.Confirmed("c") != 7 || a.Confirmed("d") != 0 {
		t.Errorf("confirmed: %v", a.confirmed)
	}
}
