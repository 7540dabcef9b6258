package client

import (
	"context"
	"crypto/tls"

	"weft/internal/pki"
	"weft/internal/rpc"
)

// Among returns one server's client of those others that accept says yes to.
// Unlike [New], it saves no list.
func Among(c *pki.Credentials, addresses []string, accept func(pki.Identity) bool) *Client {
	return clientOf(newPool(c.Name(), addresses, func() *tls.Config { return pki.Only(c.ClientTLS(), accept) }))
}

// JoinServer asks the token's cluster to admit a server, and explains its error.
func JoinServer(ctx context.Context, token pki.Token, req *rpc.JoinServerRequest) (*rpc.JoinServerResponse, error) {
	servers := poolOf(token, req.GetName())
	defer servers.close()
	req.Secret = token.Secret[:]
	res, err := through(&route{pool: servers}, rpc.NewServerServiceClient).JoinServer(ctx, req)
	return res, explain(err, token.Servers, "the join token: make a token on that server with 'weft token create --role server'")
}
