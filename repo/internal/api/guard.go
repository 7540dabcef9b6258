package api

import (
	"context"
	"crypto/x509"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// recheck is how often a call that is silent is checked for a revoked or expired certificate.
const recheck = time.Second

// A peer is the other end of a connection. Its certificate's signature is verified once.
type peer struct {
	address netip.Addr

	once     sync.Once
	identity pki.Identity
	err      error
	// wasValid says that the certificate had not expired when the connection was made.
	wasValid bool
}

// A call is what a handler may know of its request beyond the message.
type call struct {
	caller    pki.Identity
	deadlines *http.ResponseController
	// tenant is all that the caller may reach; empty if it is not held to one.
	tenant model.TenantName

	procedure   string
	peer        *peer
	certificate *x509.Certificate // nil in a method for anyone
	account     *account
	changes     *[]*rpc.Change // for the audit log; nil if that has no interest
}

type (
	peerKey struct{}
	callKey struct{}
)

func withPeer(ctx context.Context, conn net.Conn) context.Context {
	from, _ := netip.ParseAddrPort(conn.RemoteAddr().String()) // it is TCP
	return context.WithValue(ctx, peerKey{}, &peer{address: from.Addr().Unmap()})
}

// callOf returns the zero call for what the server does by itself.
func callOf(ctx context.Context) call {
	c, _ := ctx.Value(callKey{}).(call)
	return c
}

func (c call) host() model.HostName { return model.HostName(c.caller.Name) }

func (c call) byUser() bool { return (forAdmin | forReader | forTenant).has(c.caller.Role) }

// writes reports whether the method does more than read. A backup counts, since it gives all away.
func (c call) writes() bool { return access[c.procedure]&forReader == 0 }

// guard lets a request through if its caller has access, before its body is read.
func (s *service) guard(next http.Handler) http.Handler {
	refusals := connect.NewErrorWriter()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := call{procedure: r.URL.Path, peer: r.Context().Value(peerKey{}).(*peer), deadlines: http.NewResponseController(w)}
		err := s.authorize(r, &c)
		if err == nil {
			err = c.account.enter()
		}
		if err != nil {
			if c.certificate != nil && time.Now().After(c.certificate.NotAfter) {
				w.Header().Set("Connection", "close") // only a new connection can show a new certificate
			}
			if err = s.status(r.Context(), err); connect.CodeOf(err) == connect.CodeUnavailable {
				w.Header().Set(rpc.UnchangedHeader, "true")
			} else {
				s.record(r.Context(), c, nil, err)
			}
			s.Calls.count(c.procedure, err)
			_ = refusals.Write(w, r, err) // fails only if the caller has gone
			return
		}
		defer c.account.leave()
		if c.audited() {
			c.changes = new([]*rpc.Change)
		}
		ctx, stop := s.supervise(r.Context(), c)
		defer stop()
		r = r.WithContext(context.WithValue(ctx, callKey{}, c))
		if c.caller.Role == pki.RoleTenant || c.caller.Role == pki.RoleReadOnly {
			body := s.limits.body(ctx, c, r.Body)
			defer body.release()
			r.Body = body
		}
		next.ServeHTTP(w, r)
	})
}

// authorize fills in who calls, as far as it can tell, and decides whether they may.
func (s *service) authorize(r *http.Request, c *call) (err error) {
	allowed, listed := access[c.procedure]
	if allowed == forAnyone {
		if c.account, err = s.limits.chargeAddress(c.peer.address); err != nil {
			return err
		}
		return c.deadlines.SetReadDeadline(time.Now().Add(silence))
	}
	if err := s.authenticate(r, c); err != nil {
		return err
	}
	if c.account, err = s.limits.charge(c.caller); err != nil {
		return err
	}
	if !listed {
		return fail(connect.CodeUnimplemented, "this server has no method %.100q: check its spelling, or upgrade the server", c.procedure)
	}
	if c.tenant, err = s.latestReach(r.Context(), *c); err != nil {
		return err
	}
	if err := c.checkExpiry(); err != nil || allowed.has(c.caller.Role) {
		return err
	}
	return fail(connect.CodePermissionDenied, "this needs %s credentials, but those of %q are %s credentials", allowed, c.caller.Name, c.caller.Role)
}

// authenticate leaves the certificate's end to [call.checkExpiry], so that one
// that is revoked as well is refused as that.
func (s *service) authenticate(r *http.Request, c *call) error {
	if len(r.TLS.PeerCertificates) == 0 {
		return fail(connect.CodeUnauthenticated, "this needs a client certificate, such as the one in the server's admin.yaml")
	}
	p, cert := c.peer, r.TLS.PeerCertificates[0]
	if time.Now().Before(cert.NotBefore) {
		return fail(connect.CodeUnauthenticated, "the server refused the certificate, because it is not valid at %s, by the server's clock: set that right", time.Now().Format(time.RFC3339))
	}
	p.once.Do(func() {
		p.identity, p.err = s.CA.VerifyAt(cert, cert.NotAfter)
		p.wasValid = time.Now().Before(cert.NotAfter)
	})
	if p.err != nil {
		return fail(connect.CodeUnauthenticated, "the server refused the certificate, because it is not from this cluster's CA: take a new copy of its admin.yaml, or join this host anew")
	}
	c.caller, c.certificate = p.identity, cert
	return nil
}

// stillAllowed checks, from memory, a call that the guard has let in.
func (s *service) stillAllowed(c call) error {
	if c.certificate == nil {
		return nil
	}
	if _, err := reachOf(s.Store.State(), c.caller); err != nil {
		return err
	}
	return c.checkExpiry()
}

// supervise ends a call that is no longer allowed, with that as its context's cause.
func (s *service) supervise(ctx context.Context, c call) (_ context.Context, stop func()) {
	ctx, end := context.WithCancelCause(ctx)
	var (
		mu    sync.Mutex // the deadlines may be set only while the handler runs
		timer *time.Timer
	)
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(recheck, func() {
		mu.Lock()
		defer mu.Unlock()
		if ctx.Err() != nil {
			return
		}
		err := s.stillAllowed(c)
		if err == nil {
			timer.Reset(recheck)
			return
		}
		end(err)
		// Only deadlines stop a Receive or a Send. They fail if the stream has gone anyway.
		_ = c.deadlines.SetReadDeadline(time.Now().Add(-time.Second))
		_ = c.deadlines.SetWriteDeadline(time.Now().Add(silence))
	})
	return ctx, func() {
		mu.Lock()
		defer mu.Unlock()
		timer.Stop()
		end(nil)
	}
}
