package repo

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"os"
	"time"

	"weft/internal/atomicfile"
	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/paths"
	"weft/internal/pause"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// joinPatience is how long a new server tries again. After that, a wrong
// address or a firewall is likelier than a restart, and needs an operator.
const joinPatience = 10 * time.Second

// joinToken returns nil unless the server is joining. The token is kept until
// it has, so that a restart without it cannot start another cluster.
func (n *node) joinToken() (*pki.Token, error) {
	text, resuming := n.Join, n.dir.has(paths.ServerToken)
	if text == "" && resuming {
		data, err := os.ReadFile(n.dir.path(paths.ServerToken))
		if err != nil {
			return nil, err
		}
		text = string(data)
	}
	token, err := pki.ParseToken(text)
	switch member := n.dir.inUse() && !resuming; {
	case text == "" && !resuming, err != nil && member:
		return nil, nil
	case err != nil:
		return nil, err
	case n.dir.inUse() && n.dir.cluster() != token.CA:
		return nil, fmt.Errorf("the data directory %s is of another cluster than the token: empty it, or choose another with --data-dir", n.dir.dir)
	case member:
		return nil, nil
	}
	return &token, atomicfile.Write(n.dir.path(paths.ServerToken), []byte(text))
}

// ownName returns the name that a new server asks for.
func (n *node) ownName() (model.ServerName, error) {
	if n.Name != "" {
		name, err := model.ParseServerName(n.Name)
		if err != nil {
			return "", fmt.Errorf("--name: %w", err)
		}
		return name, nil
	}
	host, _ := os.Hostname() // any name will do
	name, _ := model.ParseServerName(host)
	return cmp.Or(name, "server"), nil
}

// join has the token's cluster admit this server, saves what that gives it, and
// returns the other members' addresses. The peer address is empty without an embedded etcd.
func (n *node) join(ctx context.Context, peer string) (others []string, err error) {
	name, errName := n.ownName()
	key, errKey := pki.KeepKey(n.dir.path(keyFile))
	if err := cmp.Or(errName, errKey); err != nil {
		return nil, err
	}
	req := &rpc.JoinServerRequest{Name: string(name), AnyName: n.Name == "", ReadOnly: n.ReadOnly, PeerAddress: peer}
	if req.PublicKey, err = x509.MarshalPKIXPublicKey(&key.PublicKey); err != nil {
		return nil, err
	}
	var res *rpc.JoinServerResponse
	if err := persist(ctx, client.Unreachable, func() (err error) {
		ctx, cancel := context.WithTimeout(ctx, 4*joinPatience)
		defer cancel()
		res, err = client.JoinServer(ctx, *n.token, req)
		return err
	}); err != nil {
		return nil, fmt.Errorf("joining the cluster: %w", err)
	}

	ca, cert, err := client.Certificates(res)
	if err != nil {
		return nil, err
	}
	identity, err := pki.NewCredentials(res.GetServers(), ca, cert, key)
	if err == nil && !n.ReadOnly {
		err = atomicfile.Write(n.dir.path(caFile), res.GetAuthority())
	}
	if err != nil {
		return nil, err
	}
	return res.GetPeers(), identity.Save(n.dir.path(paths.ServerIdentity))
}

// persist tries until an error is not a passing one, or has lasted for joinPatience.
func persist(ctx context.Context, passing func(error) bool, try func() error) error {
	const interval = 250 * time.Millisecond
	for giveUp := time.Now().Add(joinPatience); ; {
		if err := try(); err == nil || !passing(err) || time.Now().After(giveUp) || !pause.For(ctx, interval) {
			return err
		}
	}
}
