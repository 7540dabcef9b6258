package repo_test

import (
	"crypto/tls"
	"encoding/hex"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/durationpb"

	"weft/internal/client"
	"weft/internal/pki"
	"weft/internal/rpc"
)

func (c *cluster) authority() *pki.Authority {
	return must(pki.ParseAuthority(must(os.ReadFile(filepath.Join(c.dir, "ca.pem")))))
}

// post calls a method as curl would.
func (c *cluster) post(config *tls.Config, method, contentType, body string) (status int, answer string) {
	h := &http.Client{Transport: &http.Transport{TLSClientConfig: config, ForceAttemptHTTP2: true}}
	defer h.CloseIdleConnections()
	req := must(http.NewRequestWithContext(c.ctx, http.MethodPost, "https://"+c.admin.Servers[0]+"/weft.v1."+method, strings.NewReader(body)))
	req.Header.Set("Content-Type", contentType)
	res, err := h.Do(req)
	if err != nil {
		c.t.Fatal(err)
	}
	defer res.Body.Close()
	return res.StatusCode, string(must(io.ReadAll(res.Body)))
}

func TestJSON(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	for _, contentType := range []string{"application/json", "application/json; charset=utf-8", "application/json;charset=UTF-8"} {
		status, answer := c.post(c.admin.ClientTLS(), "ConfigService/Apply", contentType, `{"config": {"tenants": [{"name": "acme"}]}, "dryrun": true}`)
		if status != http.StatusBadRequest || !strings.Contains(answer, "dryrun") {
			t.Errorf("a misspelled field in %s: got %d %s", contentType, status, answer)
		}
	}
	status, _ := c.post(c.admin.ClientTLS(), "ConfigService/CreateTenant", "application/json", `{"tenant": {"name": "acme"}}`)
	equal(t, "status", status, http.StatusOK)
	_, answer := c.post(c.token().ClientTLS(), "JoinService/Join", "application/json", `{"name": "`+strings.Repeat("x", 1<<17)+`"}`)
	if !strings.Contains(answer, "resource_exhausted") {
		t.Errorf("a large request: got %s", answer)
	}
}

func TestJoin(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	token, dir := c.token(), filepath.Join(t.TempDir(), "missing")
	equal(t, "name", must(client.Join(c.ctx, token, "h1", dir)).Name(), "h1")
	must(client.Join(c.ctx, token, "h1", dir)) // as after a crash
	must(client.Join(c.ctx, token, "h2", t.TempDir()))
	equal(t, "hosts", must(c.Config.ListHosts(c.ctx, &rpc.ListHostsRequest{})).GetHosts(), []*rpc.Host{{Name: "h1", Id: 1}, {Name: "h2", Id: 2}})

	expired := must(pki.ParseToken(must(c.Config.CreateToken(c.ctx, &rpc.CreateTokenRequest{Ttl: durationpb.New(1)})).GetToken()))
	c.token() // which clears old tokens out
	wrong, otherCA := token, token
	wrong.Secret[0]++
	otherCA.CA[0]++
	for want, token := range map[string]pki.Token{
		`has a host "h1" already`:       token,
		"the join token expired at":     expired,
		"does not know this join token": wrong,
		"belongs to another cluster":    otherCA,
	} {
		_, err := client.Join(c.ctx, token, "h1", t.TempDir())
		says(t, err, want)
		equal(t, want+": worth retrying", client.Unreachable(err), false)
	}

	refused(t, errOf(c.Config.CreateToken(c.ctx, &rpc.CreateTokenRequest{Role: "admin"})), connect.CodeInvalidArgument, `"admin"`)
	refused(t, errOf(c.Config.CreateToken(c.ctx, &rpc.CreateTokenRequest{Ttl: durationpb.New(0)})), connect.CodeInvalidArgument, "ttl")

	c.stop()
	_, err := client.Join(c.ctx, token, "h3", t.TempDir())
	equal(t, "no server: worth retrying", client.Unreachable(err), true)
	var db string
	eventually(t, "the store's file to have a host", func() bool {
		db = string(must(os.ReadFile(c.storeFile())))
		return strings.Contains(db, "/weft/host/h1")
	})
	if !strings.Contains(db, "/weft/token/") || strings.Contains(db, string(token.Secret[:])) || strings.Contains(db, hex.EncodeToString(token.Secret[:])) {
		t.Error("the store should hold the token, but not its secret")
	}
}
