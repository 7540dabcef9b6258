package repo

import (
	"context"
	"errors"
	"slices"
	"sync"

	"weft/internal/pause"
	"weft/internal/pki"
	"weft/repo/internal/api"
	"weft/repo/internal/store"
)

// keepCertificate renews the server's own until ctx ends. The API asks for it
// at each handshake, and etcd reads its file at each.
func (n *node) keepCertificate(ctx context.Context) {
	failing := false
	n.identity.Keep(ctx, func(ctx context.Context) error {
		err := n.renew(ctx)
		switch end := n.identity.Certificate().NotAfter; {
		case err == nil:
			n.Log.Info("renewed this server's certificate", "until", end)
		case !failing:
			n.Log.Warn("cannot renew this server's certificate, and will keep trying", "until", end, "cause", err)
		}
		failing = err != nil
		return err
	})
}

func (n *node) renew(ctx context.Context) error {
	if n.ReadOnly {
		return n.others.Renew(ctx, n.identity)
	}
	cert, err := n.ca.Renew(n.identity.Certificate())
	if err == nil {
		err = n.identity.Adopt(n.ca.Certificate(), cert)
	}
	if err != nil {
		return err
	}
	n.others.Close() // so that its next call shows the new one
	return errors.Join(n.dir.writeIdentity(n.identity), n.identity.SaveCertificate())
}

// An adminKeeper sees that a full server's admin.yaml always works.
type adminKeeper struct {
	node *node
	db   *store.Store

	mu      sync.Mutex
	written *pki.Credentials
	servers []string
	failing bool
}

// write makes new credentials at the start, when they are due, and when
// they have been revoked. Otherwise it keeps their list of servers current.
func (k *adminKeeper) write() error {
	current := k.db.State()
	id := pki.Identity{Role: pki.RoleAdmin, Name: pki.AdminName, Edition: current.Credential(pki.AdminName).GetEdition()}
	servers := api.FullAddresses(current, k.node.addrs.local)
	if k.written != nil && !k.written.Due() && k.written.Identity().Edition == id.Edition {
		if slices.Equal(servers, k.servers) {
			return nil
		}
		k.servers = servers
		return k.written.SaveServers(servers)
	}
	admin, err := k.node.ca.IssueTo(id, servers)
	if err == nil {
		err = admin.Save(k.node.dir.path(adminFile))
	}
	if err == nil {
		k.written, k.servers = admin, servers
	}
	return err
}

// start writes the file for the first time.
func (k *adminKeeper) start() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.write()
}

// update is for a server that is serving, and goes on if its disk is full.
func (k *adminKeeper) update() {
	k.mu.Lock()
	defer k.mu.Unlock()
	err := k.write()
	if err != nil && !k.failing {
		k.node.Log.Warn("cannot write "+k.node.dir.path(adminFile), "cause", err)
	}
	k.failing = err != nil
}

func (k *adminKeeper) run(ctx context.Context) {
	for pause.For(ctx, tendEvery) {
		k.update()
	}
}
