package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"

	"connectrpc.com/connect"

	"weft/internal/atomicfile"
	"weft/internal/paths"
	"weft/internal/rpc"
	"weft/repo/internal/api"
	"weft/repo/internal/store"
)

// openEmbedded starts this server's member of etcd.
func (n *node) openEmbedded(ctx context.Context) error {
	release, err := n.addrs.reservePeer()
	if err != nil {
		return err
	}
	defer release()
	switch {
	case n.dir.has(storeDir) && !n.dir.has(unfinishedFile):
		return n.startMember(nil)
	case n.token != nil:
		// etcd refuses a new member whose list of the others is out of date.
		err = persist(ctx, func(err error) bool { return errors.Is(err, store.ErrPeers) }, func() error { return n.joinMember(ctx) })
	case n.dir.has(paths.ServerIdentity):
		return fmt.Errorf("%s is missing, though this server has run before: give it the --etcd that it had; "+
			"or if its store is lost, run 'weft server remove' on another, empty %s, and join anew", n.dir.path(storeDir), n.dir.dir)
	default:
		err = n.startAnew(nil)
	}
	if err == nil {
		err = n.members.Ready(ctx)
	}
	if err != nil {
		return err
	}
	return n.dir.remove(unfinishedFile) // only now may it get a vote
}

func (n *node) joinMember(ctx context.Context) error {
	n.addrs.peer = cmp.Or(api.PeerAt(n.addrs.peers, sourceTowards(ctx, n.token.Servers)), n.addrs.peer)
	others, err := n.join(ctx, n.addrs.peer)
	if err != nil {
		return err
	}
	if err := n.startAnew(others); err != nil {
		return err
	}
	// A member that can only call out may catch up, and fail later as the leader.
	_, err = n.others.Cluster.CheckPeerPort(ctx, &rpc.CheckPeerPortRequest{})
	if refusal, ok := errors.AsType[*connect.Error](err); ok && refusal.Code() == connect.CodeFailedPrecondition {
		return fmt.Errorf("joining the cluster: %s", refusal.Message())
	}
	return nil
}

// startAnew starts a member with no data: a learner beside the others, or else a cluster's first.
func (n *node) startAnew(others []string) error {
	if err := n.identify(); err != nil { // which makes a CA only while there is no store
		return err
	}
	if err := errors.Join(atomicfile.Write(n.dir.path(unfinishedFile), nil), os.RemoveAll(n.dir.path(storeDir))); err != nil {
		return err
	}
	return n.startMember(others)
}

func (n *node) startMember(others []string) (err error) {
	if n.identity == nil {
		err = n.identify()
	}
	if err == nil {
		err = n.dir.writeIdentity(n.identity)
	}
	if err != nil {
		return err
	}
	n.members, err = store.StartEmbedded(store.EmbeddedConfig{
		Name:         n.identity.Name(),
		Dir:          n.dir.path(storeDir),
		PeerListen:   n.addrs.peerListen,
		PeerAddress:  n.addrs.peer,
		Others:       others,
		Quota:        n.StoreQuota,
		CAFile:       n.dir.path(caCertFile),
		IdentityFile: n.dir.path(identityFile),
		Log:          n.Log,
	})
	if _, listening := errors.AsType[*net.OpError](err); listening && !errors.Is(err, store.ErrPeers) {
		return explainListen(err, n.addrs.peerListen, "--peer-listen")
	} else if err != nil {
		return fmt.Errorf("start the store in %s: %w", n.dir.path(storeDir), err)
	}
	n.etcd = n.members.Client
	return nil
}
