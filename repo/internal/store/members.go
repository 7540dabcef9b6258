package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/types"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"

	"weft/internal/pause"
)

const (
	// MaxMembers bounds the embedded etcd, since each member slows every write.
	MaxMembers = 5

	membersLock = "/weft-members"
	// membersLockTTL is how many seconds a dead holder keeps the lock.
	membersLockTTL = 10
	// Raft drops a change of members without a word while another is under way.
	changeAttempt = 3 * time.Second
	changePause   = 50 * time.Millisecond
)

// A Member is one of an embedded etcd's.
type Member struct {
	ID uint64
	// Peer is the host:port at which the others reach it.
	Peer string
	// A Learner has no vote, and does not count for the quorum.
	Learner bool
}

// ID returns this member's.
func (e *Embedded) ID() uint64 { return uint64(e.etcd.Server.MemberID()) }

// Leader returns the leader's ID, or 0 if this member knows of none.
func (e *Embedded) Leader() uint64 { return e.etcd.Server.Lead() }

// Members returns what this one knows of them: all changes up to the last [Store.Sync].
func (e *Embedded) Members() (members []Member) {
	for _, m := range e.etcd.Server.Cluster().Members() {
		members = append(members, Member{ID: uint64(m.ID), Peer: strings.TrimPrefix(m.PeerURLs[0], peerScheme), Learner: m.IsLearner})
	}
	return members
}

// Member looks a member up.
func (e *Embedded) Member(id uint64) (Member, bool) {
	return e.find(func(m Member) bool { return m.ID == id })
}

func (e *Embedded) find(match func(Member) bool) (Member, bool) {
	members := e.Members()
	if i := slices.IndexFunc(members, match); i >= 0 {
		return members[i], true
	}
	return Member{}, false
}

// Removed reports whether this member has heard of its own removal. It may stop before it does.
func (e *Embedded) Removed() bool { return e.etcd.Server.IsIDRemoved(e.ID()) }

// memberStatus makes an error of what etcd panics at: the status of a member that has been removed.
type memberStatus struct {
	clientv3.Maintenance
	of *Embedded
}

func (m memberStatus) Status(ctx context.Context, endpoint string) (res *clientv3.StatusResponse, err error) {
	gone := func() bool {
		_, known := m.of.Member(m.of.ID())
		return !known
	}
	defer func() {
		if gone() {
			_ = recover() // it may have gone during the call
			res, err = nil, errors.New("this server is no member of the store")
		}
	}()
	if !gone() {
		res, err = m.Maintenance.Status(ctx, endpoint)
	}
	return res, err
}

// Lock keeps other servers from adding and removing members. Two removals that
// are each safe may not be so together.
func (e *Embedded) Lock(ctx context.Context) (unlock func(), err error) {
	session, err := concurrency.NewSession(e.Client, concurrency.WithTTL(membersLockTTL), concurrency.WithContext(ctx))
	if err == nil {
		unlock = func() { _ = session.Close() } // or else it expires
		if err = concurrency.NewMutex(session, membersLock).Lock(ctx); err == nil {
			return unlock, nil
		}
		unlock()
	}
	return nil, fmt.Errorf("wait for other changes to the servers: %w", err)
}

// AddLearner makes room for a member, at an address that no other has, and returns its ID.
func (e *Embedded) AddLearner(ctx context.Context, peer string) (uint64, error) {
	urls, err := types.NewURLs([]string{peerScheme + peer})
	if err != nil {
		return 0, err
	}
	// The ID is a hash of the address, that text and the second, and a removed member's may never return.
	learner := membership.NewMemberAsLearner("", urls, rand.Text(), new(time.Now()))
	return uint64(learner.ID), e.change(ctx, "add a member", func() bool {
		_, added := e.Member(uint64(learner.ID))
		return added
	}, func(ctx context.Context) error {
		_, err := e.etcd.Server.AddMember(ctx, *learner)
		return err
	})
}

// Promote gives this member its vote, once it has caught up.
func (e *Embedded) Promote(ctx context.Context) error {
	return e.change(ctx, "become a voter", func() bool {
		self, known := e.Member(e.ID())
		return known && !self.Learner
	}, func(ctx context.Context) error {
		// The leader logs an error for each request that comes too early.
		if _, err := e.Client.Get(ctx, headKey); err != nil {
			return err
		}
		_, err := e.etcd.Server.PromoteMember(ctx, e.ID())
		return err
	})
}

// Move tells the others where this member is, which must be a voter.
func (e *Embedded) Move(ctx context.Context, peer string) error {
	moved := membership.Member{ID: e.etcd.Server.MemberID(), RaftAttributes: membership.RaftAttributes{PeerURLs: []string{peerScheme + peer}}}
	return e.change(ctx, "change this member's address to "+peer, func() bool {
		self, _ := e.Member(e.ID())
		return self.Peer == peer
	}, func(ctx context.Context) error {
		_, err := e.etcd.Server.UpdateMember(ctx, moved)
		return err
	})
}

// Remove takes another member out.
func (e *Embedded) Remove(ctx context.Context, id uint64) error {
	return e.change(ctx, "remove a member", func() bool {
		_, there := e.Member(id)
		return !there
	}, func(ctx context.Context) error {
		if e.Leader() == id { // or writes would wait for an election
			if err := e.etcd.Server.MoveLeader(ctx, id, e.ID()); err != nil {
				return err
			}
		}
		_, err := e.etcd.Server.RemoveMember(ctx, id)
		return err
	})
}

// change tries until this member sees it done, or ctx ends.
func (e *Embedded) change(ctx context.Context, what string, done func() bool, try func(context.Context) error) error {
	for !done() {
		attempt, cancel := context.WithTimeout(ctx, changeAttempt)
		err := try(attempt)
		cancel()
		if done() {
			break
		}
		if !pause.For(ctx, changePause) {
			return fmt.Errorf("%s: %w", what, cmp.Or(err, ctx.Err()))
		}
	}
	return nil
}
