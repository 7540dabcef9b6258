package repo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/internal/client"
	"weft/internal/metrics"
	"weft/internal/paths"
	"weft/internal/pki"
	"weft/repo/internal/store"
)

// A node is this server as one of a cluster's: who it is, and where its store is.
type node struct {
	Config
	dir   *dataDir
	addrs addresses
	token *pki.Token // nil unless it is joining

	metrics *metrics.Endpoint

	ca       *pki.Authority // without its key, if the server is read-only
	identity *pki.Credentials
	others   *client.Client // of the other full servers

	etcd    *clientv3.Client
	members *store.Embedded // nil unless etcd is inside
}

// open joins the cluster or starts one, if need be, and reaches its store.
func (n *node) open(ctx context.Context) (err error) {
	if err := n.dir.beginRestore(n.Join != "" || n.dir.has(paths.ServerToken)); err != nil {
		return err
	}
	if n.token, err = n.joinToken(); err != nil {
		return err
	}
	if n.dir.has(paths.ServerIdentity) {
		saved, err := n.savedIdentity()
		if err != nil {
			return err
		}
		if n.Name != "" && !strings.EqualFold(n.Name, saved.Name()) {
			n.Log.Warn("ignoring --name: this server has joined under another", "name", saved.Name())
		}
		n.ReadOnly = n.ReadOnly || !pki.FullServer(saved.Identity())
	}
	switch {
	case n.ReadOnly:
		return n.openMirror(ctx)
	case len(n.Etcd.URLs) > 0:
		return n.openExternal(ctx)
	}
	return n.openEmbedded(ctx)
}

func (n *node) close() {
	if n.others != nil {
		n.others.Close()
	}
	if n.members != nil {
		n.members.Close()
	} else if n.etcd != nil {
		_ = n.etcd.Close() // it only ever reports its own cancellation
	}
}

func (n *node) savedIdentity() (*pki.Credentials, error) {
	return pki.LoadCredentials(n.dir.path(paths.ServerIdentity))
}

// identify reads who the server is. The first of a cluster makes that up.
func (n *node) identify() (err error) {
	if n.ReadOnly {
		if n.identity, err = n.savedIdentity(); err == nil {
			n.ca = n.identity.Verifier()
		}
	} else if n.ca, err = n.dir.authority(); err == nil {
		n.ca.Lifetime = n.CertLifetime
		n.identity, err = n.certify()
	}
	if err != nil {
		return err
	}
	if n.others != nil {
		n.others.Close()
	}
	own := n.identity.Identity().Key
	addresses := slices.DeleteFunc(slices.Clone(n.identity.Servers), func(a string) bool { return slices.Contains(n.addrs.local, a) })
	n.others = client.Among(n.identity, addresses, func(id pki.Identity) bool { return pki.FullServer(id) && id.Key != own })
	return nil
}

// certify gives a full server a new certificate, so that it may have been off for any time.
func (n *node) certify() (*pki.Credentials, error) {
	if n.dir.has(paths.ServerIdentity) {
		saved, err := n.savedIdentity()
		if err != nil {
			return nil, err
		}
		return n.ca.Reissue(saved)
	}
	name, errName := n.ownName()
	key, errKey := pki.KeepKey(n.dir.path(keyFile))
	if err := errors.Join(errName, errKey); err != nil {
		return nil, err
	}
	cert, err := n.ca.Sign(pki.RoleServer, string(name), &key.PublicKey)
	if err != nil {
		return nil, err
	}
	return pki.NewCredentials(n.addrs.advertised, n.ca.Certificate(), cert, key)
}

// openMirror has a read-only server get the store from the full ones.
func (n *node) openMirror(ctx context.Context) error {
	switch {
	case n.dir.has(caFile) || n.dir.has(storeDir):
		return fmt.Errorf("the data directory %s is a full server's: leave out --read-only, or run 'weft server remove', empty it and join anew", n.dir.dir)
	case len(n.Etcd.URLs) > 0:
		return errors.New("a read-only server gets the store from the other servers: leave out --etcd")
	case n.dir.has(paths.ServerIdentity):
	case n.token == nil:
		return errors.New("a read-only server cannot start a cluster: give --join a token from 'weft token create --role read-only-server'")
	default:
		if _, err := n.join(ctx, ""); err != nil {
			return err
		}
	}
	if err := n.identify(); err != nil {
		return err
	}
	if n.identity.Expired() {
		return fmt.Errorf("this server's certificate has expired: run 'weft server remove %s', empty %s, and join anew", n.identity.Name(), n.dir.dir)
	}
	n.etcd = store.Mirror(n.others.Cluster)
	return nil
}
