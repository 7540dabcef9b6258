package client

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/pki"
	"weft/internal/rpc"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// serve returns the address of a server of the CA's cluster.
func serve(t *testing.T, ca *pki.Authority, handler http.HandlerFunc) string {
	s := httptest.NewUnstartedServer(handler)
	s.TLS, s.EnableHTTP2 = must(ca.Issue(pki.RoleServer, "s", nil)).ServerTLS(), true
	s.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	s.StartTLS()
	t.Cleanup(s.Close)
	return s.Listener.Addr().String()
}

func refuse(code connect.Code) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_ = connect.NewErrorWriter().Write(w, r, connect.NewError(code, context.Canceled))
	}
}

func TestErrors(t *testing.T) {
	ca := must(pki.NewAuthority())
	silent := must(net.Listen("tcp", "127.0.0.1:0"))
	defer silent.Close()
	good := serve(t, ca, refuse(connect.CodeInvalidArgument))
	foreign := serve(t, must(pki.NewAuthority()), nil)

	for name, tt := range map[string]struct {
		servers     []string
		want        string
		unreachable bool
	}{
		"refusal":           {[]string{good}, "context canceled", false},
		"one good of three": {[]string{silent.Addr().String(), foreign, good}, "context canceled", false},
		"another cluster":   {[]string{foreign}, "the server at " + foreign + " belongs to another cluster", false},
		"shutting down":     {[]string{serve(t, ca, refuse(connect.CodeUnavailable))}, "context canceled", true},
		"broken off":        {[]string{serve(t, ca, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })}, "cannot reach the server", true},
	} {
		t.Run(name, func(t *testing.T) {
			c := must(New(must(ca.Issue(pki.RoleAdmin, "admin", tt.servers))))
			defer c.Close()
			_, raw := c.Config.Export(t.Context(), &rpc.ExportRequest{})
			err := c.Explain(raw)
			if err == nil || !strings.HasPrefix(err.Error(), tt.want) || Unreachable(err) != tt.unreachable || Unreachable(raw) != tt.unreachable {
				t.Errorf("got %v, unreachable %t", err, Unreachable(err))
			}
		})
	}
}

func TestUnsendableRequestIsNotRetried(t *testing.T) {
	ca := must(pki.NewAuthority())
	c := must(New(must(ca.Issue(pki.RoleAdmin, "admin", []string{serve(t, ca, refuse(connect.CodeUnavailable))}))))
	defer c.Close()
	_, err := c.Config.ListPorts(t.Context(), &rpc.ListPortsRequest{Path: "\xff"})
	if err = c.Explain(err); err == nil || Unreachable(err) || !strings.Contains(err.Error(), "not UTF-8") {
		t.Errorf("got %v", err)
	}
}

func TestSecretGoesOnlyToItsCluster(t *testing.T) {
	var requests atomic.Int32
	ca := must(pki.NewAuthority())
	servers := []string{serve(t, ca, func(http.ResponseWriter, *http.Request) { requests.Add(1) })}
	for want, token := range []pki.Token{must(pki.NewAuthority()).NewToken(servers), ca.NewToken(servers)} {
		if _, err := Join(t.Context(), token, "h1", t.TempDir()); err == nil || int(requests.Load()) != want {
			t.Errorf("got %v after %d requests, want an error after %d", err, requests.Load(), want)
		}
	}
}

func TestSecretGoesToNoReadOnlyServer(t *testing.T) {
	t.Parallel()
	ca := must(pki.NewAuthority())
	s := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("it got a request") }))
	s.TLS, s.EnableHTTP2 = must(ca.Issue(pki.RoleReadOnlyServer, "s", nil)).ServerTLS(), true
	s.StartTLS()
	defer s.Close()
	if _, err := Join(t.Context(), ca.NewToken([]string{s.Listener.Addr().String()}), "h1", t.TempDir()); !errors.Is(err, pki.ErrWrongServer) {
		t.Errorf("got %v", err)
	}
}
