package store

import (
	"cmp"
	"context"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// turnTime is how long a server is given to take its turn.
const turnTime = 500 * time.Millisecond

// A line has the servers that wait to write, in order. Without it, the one that
// is nearest to etcd's leader would win the head every time. It is only a
// courtesy: the head alone keeps writes apart. A line never changes once it is shared.
type line []ticket

// A ticket is a server's key, and the revision at which that was written.
type ticket struct {
	key      string
	revision int64
}

func (l line) without(key string) line {
	return slices.DeleteFunc(slices.Clone(l), func(t ticket) bool { return t.key == key })
}

func (l line) with(t ticket) line {
	l = append(l.without(t.key), t)
	slices.SortFunc(l, func(a, b ticket) int { return cmp.Compare(a.revision, b.revision) })
	return l
}

func (s *Store) ticketKey() string { return linePrefix + s.id }

// joinLine is for a write that has lost. A server that is in line keeps its place.
func (s *Store) joinLine() clientv3.Op {
	absent := clientv3.Compare(clientv3.CreateRevision(s.ticketKey()), "=", 0)
	return clientv3.OpTxn([]clientv3.Cmp{absent}, []clientv3.Op{clientv3.OpPut(s.ticketKey(), "")}, nil)
}

// passTurn is for a write that has won. While others wait, the server goes to
// the end of the line, so that busy servers take turns and no write is lost.
func (s *Store) passTurn() clientv3.Op {
	if len(s.replica().line.without(s.ticketKey())) > 0 {
		return clientv3.OpPut(s.ticketKey(), "")
	}
	return clientv3.OpDelete(s.ticketKey())
}

// leaveLine is for a server that has nothing to write.
func (s *Store) leaveLine(ctx context.Context) {
	for _, t := range s.replica().line {
		if t.key == s.ticketKey() {
			s.dismiss(ctx, t)
		}
	}
}

// awaitTurn waits for those who are ahead just now.
func (s *Store) awaitTurn(ctx context.Context) {
	for _, t := range s.replica().line {
		if t.key == s.ticketKey() {
			return
		}
		if !s.awaitGone(ctx, t) {
			s.dismiss(ctx, t)
		}
	}
}

func (s *Store) awaitGone(ctx context.Context, t ticket) bool {
	ctx, cancel := context.WithTimeout(ctx, turnTime)
	defer cancel()
	_, err := s.until(ctx, func(r replica) bool { return !slices.Contains(r.line, t) })
	return err == nil
}

// dismiss removes a ticket. If it fails, whoever next waits for that one will.
func (s *Store) dismiss(ctx context.Context, t ticket) {
	ctx, cancel := context.WithTimeout(ctx, turnTime)
	defer cancel()
	same := clientv3.Compare(clientv3.ModRevision(t.key), "=", t.revision)
	if _, err := s.etcd.Txn(ctx).If(same).Then(clientv3.OpDelete(t.key)).Commit(); err == nil {
		s.awaitGone(ctx, t)
	}
}
