package repo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"connectrpc.com/connect"

	"weft/internal/model"
	"weft/internal/paths"
	"weft/internal/pause"
	"weft/internal/rpc"
	"weft/internal/version"
	"weft/repo/internal/api"
)

const (
	// A server looks this often at the list of servers.
	tendEvery = 100 * time.Millisecond
	// Without a quorum it asks the others this often whether it is still one of them.
	doubtEvery = time.Second
)

// errRemoved ends a server that is no longer one of its cluster's.
var errRemoved = api.ErrRemoved

// removed explains that end.
func (d *dataDir) removed() error {
	return fmt.Errorf("%w: disable it, and empty %s, which still holds the cluster's secrets; after that it can join anew", errRemoved, d.dir)
}

// wasRemoved finds out whether a removal is behind the error that has stopped the server.
func (n *node) wasRemoved(ctx context.Context, err error) bool {
	return err != nil && ctx.Err() == nil && (errors.Is(err, errRemoved) || n.members != nil && n.members.Removed() || n.disowned(ctx))
}

// disowned says yes only if another server, with a quorum, does.
func (n *node) disowned(ctx context.Context) bool {
	if n.others == nil || len(n.others.Servers()) == 0 {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, joinPatience/2)
	defer cancel()
	key := n.identity.Identity().Key
	res, _ := n.others.Cluster.CheckServer(ctx, &rpc.CheckServerRequest{Key: key[:]})
	return res.GetRemoved()
}

// register gets the server its vote, if it is to have one, and tells the
// cluster where it is. That ends a join, and takes a quorum.
func (n *node) register(ctx context.Context, b api.Backend) error {
	ctx, cancel := context.WithTimeout(ctx, joinPatience)
	defer cancel()
	if _, err := b.Store.Sync(ctx); err != nil {
		return err
	}
	if err := n.announce(ctx, b); err != nil {
		return err
	}
	if _, err := b.Store.Sync(ctx); err != nil { // so that its record is in its own memory
		return err
	}
	if err := n.identity.Save(n.dir.path(paths.ServerIdentity)); err != nil || !n.dir.has(paths.ServerToken) {
		return err
	}
	n.Log.Info("joined the cluster", "server", b.Name)
	return n.dir.remove(paths.ServerToken)
}

func (n *node) announce(ctx context.Context, b api.Backend) error {
	if n.ReadOnly {
		_, err := n.others.Cluster.ReportServer(ctx, &rpc.ReportServerRequest{Addresses: n.addrs.advertised, Version: version.Version})
		return err
	}
	self := model.Server{Name: b.Name, Addresses: n.addrs.advertised, Version: version.Version, Key: n.identity.Identity().Key}
	if n.members != nil {
		self.MemberID = n.members.ID()
		if err := n.members.Promote(ctx); err != nil {
			return err
		}
		if known, _ := n.members.Member(self.MemberID); !slices.Contains(n.addrs.peers, known.Peer) {
			if err := n.members.Move(ctx, n.addrs.peer); err != nil {
				return err
			}
		}
	}
	return b.Register(ctx, self, !n.dir.has(paths.ServerIdentity))
}

// settle tries once to register, or for a server that is joining, until it has. Only a
// lasting reason is an error.
func (n *node) settle(ctx context.Context, b api.Backend) (registered bool, _ error) {
	for {
		err := n.register(ctx, b)
		switch quorum, _ := b.Store.Quorum(); {
		case err == nil:
			return true, nil
		case errors.Is(err, errRemoved), connect.CodeOf(err) == connect.CodeAlreadyExists, ctx.Err() != nil:
			return false, err
		case n.disowned(ctx):
			return false, errRemoved
		case quorum || n.token != nil:
			n.Log.Warn("cannot tell the cluster of this server yet", "cause", err)
		}
		if n.token == nil || !pause.For(ctx, doubtEvery) {
			return false, nil
		}
	}
}

// tend keeps the lists of servers in the data directory current, until ctx ends
// or the server is removed.
func (n *node) tend(ctx context.Context, b api.Backend, registered bool) (err error) {
	var listed []string
	for doubted := time.Now(); pause.For(ctx, tendEvery); {
		if quorum, _ := b.Store.Quorum(); (!quorum || !registered) && time.Since(doubted) > doubtEvery {
			if !registered {
				registered, err = n.settle(ctx, b)
			} else if n.disowned(ctx) {
				err = errRemoved
			}
			if doubted = time.Now(); err != nil {
				return err
			}
		}
		current := b.Store.State()
		if self, _ := current.Server(b.Name); registered && self.Key != n.identity.Identity().Key {
			return errRemoved
		}
		if full := api.FullAddresses(current, nil); len(full) > 0 && !slices.Equal(full, listed) {
			listed = full
			others := slices.DeleteFunc(current.Servers(), func(s model.Server) bool { return s.ReadOnly || s.Name == b.Name })
			if err := errors.Join(n.others.Learn(others), n.identity.SaveServers(full)); err != nil {
				n.Log.Warn("cannot save the list of servers", "cause", err)
			}
		}
	}
	return nil
}
