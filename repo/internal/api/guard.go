package api

import (
	"context"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"sync"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/repo/internal/state"
)

// A peer is the other end of a connection, whose certificate is verified once.
type peer struct {
	once     sync.Once
	identity pki.Identity
	err      error
}

// A call is what a handler may know of its request beyond the message.
type call struct {
	caller    pki.Identity
	deadlines *http.ResponseController
}

type (
	peerKey struct{}
	callKey struct{}
)

func withPeer(ctx context.Context, _ net.Conn) context.Context {
	return context.WithValue(ctx, peerKey{}, &peer{})
}

func callOf(ctx context.Context) call { return ctx.Value(callKey{}).(call) }

func (c call) host() model.HostName { return model.HostName(c.caller.Name) }

// guard lets a request through if its caller has access, before its body is read.
func (s *service) guard(next http.Handler) http.Handler {
	refusals := connect.NewErrorWriter()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := call{deadlines: http.NewResponseController(w)}
		var err error
		if access[r.URL.Path] == forAnyone {
			err = c.deadlines.SetReadDeadline(time.Now().Add(silence))
		} else {
			c.caller, err = s.authorize(r)
		}
		if err != nil {
			_ = refusals.Write(w, r, s.status(r.Context(), err)) // fails only if the caller has gone
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callKey{}, c)))
	})
}

func (s *service) authorize(r *http.Request) (pki.Identity, error) {
	id, err := s.authenticate(r)
	switch allowed, listed := access[r.URL.Path]; {
	case err != nil:
		return id, err
	case !listed:
		return id, fail(connect.CodeUnimplemented, "this server has no method %.100q: check its spelling, or upgrade the server", r.URL.Path)
	case !allowed.has(id.Role):
		return id, fail(connect.CodePermissionDenied, "this needs %s credentials, but those of %q are %s credentials", allowed, id.Name, id.Role)
	case id.Role == pki.RoleHost:
		return id, s.checkMember(r.Context(), id)
	}
	return id, nil
}

func (s *service) authenticate(r *http.Request) (pki.Identity, error) {
	if len(r.TLS.PeerCertificates) == 0 {
		return pki.Identity{}, fail(connect.CodeUnauthenticated, "this needs a client certificate, such as the one in the server's admin.yaml")
	}
	p := r.Context().Value(peerKey{}).(*peer)
	p.once.Do(func() { p.identity, p.err = s.CA.Verify(r.TLS.PeerCertificates[0]) })
	if p.err == nil {
		return p.identity, nil
	}
	cause := "it is not from this cluster's CA"
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](p.err); ok && invalid.Reason == x509.Expired {
		cause = "it is not valid at " + time.Now().Format(time.RFC3339) + ", by the server's clock"
	}
	return pki.Identity{}, fail(connect.CodeUnauthenticated, "the server refused the certificate, because %s: take a new copy of its admin.yaml, or join this host anew", cause)
}

// checkMember checks that a host's certificate is for the key with which it joined.
func (s *service) checkMember(ctx context.Context, id pki.Identity) error {
	if _, err := member(s.Store.State(), id); err == nil {
		return nil
	}
	current, err := s.Store.Sync(ctx) // it may just have joined, through another server
	if err == nil {
		_, err = member(current, id)
	}
	return err
}

// member returns the calling host. A write on a host's behalf asks again as it
// decides, since the host may have been deleted after the guard let it in.
func member(current *state.State, id pki.Identity) (model.Host, error) {
	host, known := current.Host(model.HostName(id.Name))
	if !known || host.Key != id.Key {
		return model.Host{}, revoked(id)
	}
	return host, nil
}

func revoked(id pki.Identity) error {
	return fail(connect.CodeUnauthenticated, "the cluster has no host %q with this key, so it was deleted or replaced, or joined after a backup that was restored: "+
		"run 'weft join' with a new token, or empty the agent's data directory and give it --join", id.Name)
}
