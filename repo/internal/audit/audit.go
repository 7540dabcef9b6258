// Package audit keeps the log of who changed what, and who was refused. It is
// in etcd, so that any server can read it, but apart from the state: it takes no
// memory, and no write waits for it.
package audit

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/pki"
	"weft/internal/rpc"
)

const (
	// Prefix starts every key, and ends in the format's version. A shelf's name
	// follows, and then a number that falls with time. A value is an [rpc.AuditEntry].
	Prefix = "/weft-audit/1/"
	// OK is the result of a call that succeeded.
	OK = "ok"

	// patience is how long a caller waits for its entry to be stored.
	patience = 2 * time.Second
	// maxUnsaved is how many entries wait for a store that takes no writes.
	maxUnsaved = 2 * maxTenants
	// batchSize stays within what any etcd takes in one transaction.
	batchSize = 100

	refusalRate, refusalBurst = 10, 200
	// repeatAfter is how long the same refusal is not noted again.
	repeatAfter = time.Minute
)

// A shelf holds the newest entries of one kind, so that no kind pushes another out.
type shelf string

const (
	ofAdmins  shelf = "admins" // and joins
	ofTenants shelf = "tenants"
	ofRefused shelf = "refused"
)

func shelfOf(e *rpc.AuditEntry) shelf {
	switch {
	case e.GetResult() != OK && len(e.GetChanges()) == 0:
		return ofRefused
	case e.GetRole() == string(pki.RoleTenant):
		return ofTenants
	}
	return ofAdmins
}

func (s shelf) prefix() string { return Prefix + string(s) + "/" }

// at sorts before the keys of the entries at that time, and after those of later ones.
func (s shelf) at(t time.Time) string {
	return fmt.Sprintf("%s%016x", s.prefix(), math.MaxInt64-t.UnixNano())
}

// A Log is one server's access to the audit log.
type Log struct {
	etcd     clientv3.KV
	writable func() bool
	log      *slog.Logger
	writer   string // keeps this server's keys from another's
	room     map[shelf]int
	refusals *rate.Limiter
	reading  chan struct{} // a search may read every entry, so they take turns

	mu        sync.Mutex
	last      time.Time
	unsaved   []*rpc.AuditEntry
	untrimmed map[shelf]int // entries until the next trim
	refused   map[refusal]bool
	forgetAt  time.Time
	skipped   uint32
}

type refusal struct{ who, role, address, method, object, result string }

// New returns a log that also copies each entry to the server's own. While
// writable says no, entries wait in memory.
func New(etcd clientv3.KV, writable func() bool, log *slog.Logger) *Log {
	return &Log{
		etcd: etcd, writable: writable, log: log, writer: rand.Text()[:8],
		room:      map[shelf]int{ofAdmins: 40_000, ofTenants: 40_000, ofRefused: 10_000},
		refusals:  rate.NewLimiter(refusalRate, refusalBurst),
		reading:   make(chan struct{}, 1),
		untrimmed: map[shelf]int{},
		refused:   map[refusal]bool{},
	}
}

// Record notes a call, which may have any number of changes, and gives it its time.
// It does not fail: what cannot be stored now is stored with a later entry.
func (l *Log) Record(ctx context.Context, call *rpc.AuditEntry) {
	entries := split(call)
	if !l.admit(entries) {
		return
	}
	for _, e := range entries {
		l.log.Info("audit", attributes(e)...)
	}
	l.save(ctx, entries)
}

// admit gives each entry a time of its own, unless the call is a refusal too many.
func (l *Log) admit(entries []*rpc.AuditEntry) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if e := entries[0]; shelfOf(e) == ofRefused {
		if now.After(l.forgetAt) {
			clear(l.refused)
			l.forgetAt = now.Add(repeatAfter)
		}
		r := refusal{e.GetWho(), e.GetRole(), e.GetAddress(), e.GetMethod(), e.GetObject(), e.GetResult()}
		if l.refused[r] || !l.refusals.Allow() {
			l.skipped++
			return false
		}
		l.refused[r], e.Skipped, l.skipped = true, l.skipped, 0
	}
	for _, e := range entries {
		if l.last = l.last.Add(time.Nanosecond); now.After(l.last) {
			l.last = now
		}
		e.Time = timestamppb.New(l.last)
	}
	return true
}

// save stores the entries, after those that are waiting.
func (l *Log) save(ctx context.Context, entries []*rpc.AuditEntry) {
	l.mu.Lock()
	entries, l.unsaved = slices.Concat(l.unsaved, entries), nil
	l.mu.Unlock()
	for len(entries) > 0 && l.writable() {
		batch := entries[:min(len(entries), batchSize)]
		if err := l.put(ctx, batch); err != nil {
			l.log.Warn("the audit log could not be stored; this server keeps the newest entries until it can", "err", err)
			break
		}
		entries = entries[len(batch):]
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unsaved = slices.Concat(entries, l.unsaved)
	l.unsaved = l.unsaved[max(0, len(l.unsaved)-maxUnsaved):]
}

func (l *Log) put(ctx context.Context, batch []*rpc.AuditEntry) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience) // a caller can't hide by hanging up
	defer cancel()
	var ops []clientv3.Op
	for _, e := range batch {
		value, err := proto.Marshal(e)
		if err != nil {
			return err
		}
		ops = append(ops, clientv3.OpPut(shelfOf(e).at(e.GetTime().AsTime())+"-"+l.writer, string(value)))
	}
	if _, err := l.etcd.Txn(ctx).Then(ops...).Commit(); err != nil {
		return err
	}
	for _, s := range l.dueForTrim(batch) {
		if err := l.trim(ctx, s); err != nil {
			l.log.Warn("the audit log's oldest entries could not be deleted", "err", err)
		}
	}
	return nil
}

// dueForTrim returns a shelf at this server's first entry there, and then whenever it has added a twentieth.
func (l *Log) dueForTrim(added []*rpc.AuditEntry) (due []shelf) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range added {
		s := shelfOf(e)
		if l.untrimmed[s]--; l.untrimmed[s] <= 0 {
			l.untrimmed[s], due = l.room[s]/20, append(due, s)
		}
	}
	return due
}

func (l *Log) trim(ctx context.Context, s shelf) error {
	newest, err := l.etcd.Get(ctx, s.prefix(), clientv3.WithPrefix(), clientv3.WithKeysOnly(), clientv3.WithLimit(int64(l.room[s])))
	if err != nil || !newest.More {
		return err
	}
	last := string(newest.Kvs[len(newest.Kvs)-1].Key)
	_, err = l.etcd.Delete(ctx, last+"\x00", clientv3.WithRange(clientv3.GetPrefixRangeEnd(s.prefix())))
	return err
}
