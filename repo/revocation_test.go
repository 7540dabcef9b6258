package repo_test

import (
	"crypto/x509"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"connectrpc.com/connect"

	"weft/internal/client"
	"weft/internal/pki"
	"weft/internal/rpc"
)

func (c *cluster) adminNow() *pki.Credentials {
	return must(pki.LoadCredentials(filepath.Join(c.dir, "admin.yaml")))
}

func TestRevocationReachesEveryServer(t *testing.T) {
	t.Parallel()
	servers := newServers(t, 2)
	a, b := servers[0], servers[1]
	alice := a.user("alice", pki.RoleAdmin, "")
	atB := b.as(alice)
	must(atB.Config.CreateTenant(a.ctx, &rpc.CreateTenantRequest{Tenant: &rpc.Tenant{Name: "acme"}}))
	equal(t, "who has made acme, by the other server's word", must(a.Access.ListAudit(a.ctx, &rpc.ListAuditRequest{Path: "acme"})).GetEntries()[0].GetWho(), "alice")

	// A call whose request never ends. The server has let it in once it asks for the body.
	body, rest := io.Pipe()
	defer rest.Close()
	req := must(http.NewRequestWithContext(a.ctx, http.MethodPost, "https://"+b.admin.Servers[0]+rpc.ConfigServiceApplyStreamProcedure, body))
	req.Header.Set("Content-Type", "application/connect+json")
	req.Header.Set("Expect", "100-continue")
	h, answer := b.web(alice.ClientTLS()), make(chan string, 1)
	h.Transport.(*http.Transport).ExpectContinueTimeout = patience
	go func() {
		res, err := h.Do(req)
		if err != nil {
			answer <- err.Error()
			return
		}
		defer res.Body.Close()
		answer <- string(must(io.ReadAll(res.Body)))
	}()
	must(rest.Write([]byte{0}))

	a.revoke("alice")
	refused(t, errOf(atB.Config.DeleteTenant(a.ctx, &rpc.DeleteTenantRequest{Name: "acme"})), connect.CodeUnauthenticated, `"alice" was revoked`)
	refused(t, errOf(atB.Config.ListTenants(a.ctx, &rpc.ListTenantsRequest{})), connect.CodeUnauthenticated)
	refused(t, errOf(atB.Access.Renew(a.ctx, &rpc.RenewRequest{})), connect.CodeUnauthenticated)
	if got := <-answer; !strings.Contains(got, "was revoked") {
		t.Errorf("the open call ended with %q", got)
	}

	// This is just what the last release put into admin.yaml.
	ca := a.authority()
	ca.Lifetime = 10 * pki.DefaultLifetime
	copies := []*pki.Credentials{must(ca.Issue(pki.RoleAdmin, "admin", nil)), a.admin, b.admin}
	for _, creds := range copies {
		must(b.as(creds).Config.CreateToken(a.ctx, &rpc.CreateTokenRequest{}))
	}
	a.revoke("admin")
	must(b.as(a.adminNow()).Config.CreateToken(a.ctx, &rpc.CreateTokenRequest{}))
	for _, creds := range copies {
		refused(t, errOf(b.as(creds).Config.CreateToken(a.ctx, &rpc.CreateTokenRequest{})), connect.CodeUnauthenticated, "this copy of admin.yaml was revoked")
	}
	eventually(t, "the other server's new admin.yaml", func() bool {
		return errOf(a.as(b.adminNow()).Config.CreateToken(a.ctx, &rpc.CreateTokenRequest{})) == nil
	})
}

func TestCreatingACredentialCanBeRepeated(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	request := func(name, role, tenant string) *rpc.CreateCredentialRequest {
		return &rpc.CreateCredentialRequest{
			Credential: &rpc.Credential{Name: name, Role: role, Tenant: tenant},
			PublicKey:  must(x509.MarshalPKIXPublicKey(&must(pki.NewKey()).PublicKey)),
		}
	}
	req := request("Bob", "read-only", "")
	first := must(c.Access.CreateCredential(c.ctx, req)).GetCredential()
	equal(t, "the second answer", must(c.Access.CreateCredential(c.ctx, req)).GetCredential(), first)
	req.Credential.Role = "admin"
	for want, req := range map[string]*rpc.CreateCredentialRequest{
		`"bob" exists already`:     req,
		`"admin" exists already`:   request("admin", "admin", ""),
		`"server" is not a role`:   request("x", "server", ""),
		"needs a tenant":           request("x", "tenant", ""),
		"reaches every tenant":     request("x", "read-only", "acme"),
		`"acme" does not exist`:    request("x", "tenant", "acme"),
		"cannot name a credential": request("a/b", "admin", ""),
		"not an ECDSA P-256 key":   {Credential: &rpc.Credential{Name: "x", Role: "admin"}},
	} {
		says(t, errOf(c.Access.CreateCredential(c.ctx, req)), want)
	}

	token := c.token()
	must(client.Join(c.ctx, token, "h1", t.TempDir()))
	must(c.Access.RevokeToken(c.ctx, &rpc.RevokeTokenRequest{Name: pki.TokenName(token.Secret[:])}))
	says(t, errOf(client.Join(c.ctx, token, "h2", t.TempDir())), "does not know this join token")
}
