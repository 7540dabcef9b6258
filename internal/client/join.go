package client

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"path/filepath"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// KeyFile is where, in its directory, [Join] keeps the key.
const KeyFile = "host.key"

// Join adds this host to the token's cluster, and returns credentials for the
// caller to save. It keeps the host's key in dir before it asks, so that after
// a crash the server knows the same host again. Its errors are explained.
func Join(ctx context.Context, token pki.Token, name model.HostName, dir string) (*pki.Credentials, error) {
	return join(ctx, token, filepath.Join(dir, KeyFile), &rpc.JoinRequest{Name: string(name)})
}

// Replace is [Join] for a rebuilt host, which takes its name from its former self.
func Replace(ctx context.Context, token pki.Token, name model.HostName, dir string) (*pki.Credentials, error) {
	return join(ctx, token, filepath.Join(dir, KeyFile), &rpc.JoinRequest{Name: string(name), Replace: true})
}

// JoinSwitch is [Join] or [Replace] for a switch.
func JoinSwitch(ctx context.Context, token pki.Token, name model.HostName, dir string, replace bool) (*pki.Credentials, error) {
	return join(ctx, token, filepath.Join(dir, "switch.key"), &rpc.JoinRequest{Name: string(name), Replace: replace, Switch: true})
}

// poolOf returns a token's servers. Its secret may be worth the CA's key, so
// neither another cluster nor a read-only server may see it.
func poolOf(token pki.Token, holder string) *pool {
	return newPool(holder, token.Servers, func() *tls.Config { return pki.Only(token.ClientTLS(), pki.FullServer) })
}

func join(ctx context.Context, token pki.Token, keyFile string, req *rpc.JoinRequest) (*pki.Credentials, error) {
	key, err := pki.KeepKey(keyFile)
	if err != nil {
		return nil, fmt.Errorf("keep this host's key: %w", err)
	}
	public, err := x509.MarshalPKIXPublicKey(&key.PublicKey)
	if err != nil {
		return nil, err
	}

	servers := poolOf(token, req.GetName())
	defer servers.close()
	req.Secret, req.PublicKey = token.Secret[:], public
	res, err := through(&route{pool: servers}, rpc.NewJoinServiceClient).Join(ctx, req)
	if err != nil {
		return nil, explain(err, token.Servers, "the join token: make a token on that server with 'weft token create'")
	}

	ca, cert, err := Certificates(res)
	if err != nil {
		return nil, err
	}
	return pki.NewCredentials(servers.addresses(), ca, cert, key)
}
