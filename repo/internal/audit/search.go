package audit

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
)

// etcd counts all the remaining keys for each page, so pages must be few.
const pageSize = 5000

// A Search selects entries. What it leaves zero selects all, but it needs a Limit.
type Search struct {
	// Reader is the tenant that asks. It finds only what concerns it.
	Reader model.TenantName
	// Path is an object, or what contains several, in lower case.
	Path         string
	Who          string
	Since, Until time.Time // Until itself is left out
	Refused      bool
	Limit        int
}

// Find returns the newest entries that a search selects, the newest first.
func (l *Log) Find(ctx context.Context, q Search) (found []*rpc.AuditEntry, _ error) {
	select {
	case l.reading <- struct{}{}:
		defer func() { <-l.reading }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	l.save(ctx, nil)
	for s := range l.room {
		some, err := l.findOn(ctx, s, q)
		if err != nil {
			return nil, fmt.Errorf("read the audit log: %w", err)
		}
		found = append(found, some...)
	}
	slices.SortFunc(found, func(a, b *rpc.AuditEntry) int { return b.GetTime().AsTime().Compare(a.GetTime().AsTime()) })
	return found[:min(len(found), q.Limit)], nil
}

func (l *Log) findOn(ctx context.Context, s shelf, q Search) (found []*rpc.AuditEntry, _ error) {
	from, end := s.prefix(), clientv3.GetPrefixRangeEnd(s.prefix())
	if !q.Until.IsZero() {
		from = s.after(q.Until)
	}
	if !q.Since.IsZero() {
		end = s.after(q.Since)
	}
	for size, more := q.Limit, from < end; more; size = pageSize {
		options := []clientv3.OpOption{clientv3.WithRange(end), clientv3.WithLimit(int64(size))}
		if !l.writable() {
			options = append(options, clientv3.WithSerializable())
		}
		page, err := l.etcd.Get(ctx, from, options...)
		if err != nil {
			return nil, err
		}
		for _, kv := range page.Kvs {
			e := &rpc.AuditEntry{}
			if err := proto.Unmarshal(kv.Value, e); err != nil {
				return nil, fmt.Errorf("the entry %q is damaged: %w", kv.Key, err)
			}
			if q.selects(e) {
				if found = append(found, q.redact(e)); len(found) == q.Limit {
					return found, nil
				}
			}
			from = string(kv.Key) + "\x00"
		}
		more = page.More
	}
	return found, nil
}

// after sorts after the keys of the entries at that time, and before those of earlier ones.
func (s shelf) after(t time.Time) string {
	nanoseconds := max(t.Sub(time.Unix(0, 0)), 0) // Sub saturates
	return s.at(time.Unix(0, int64(nanoseconds))) + "."
}

func (q Search) selects(e *rpc.AuditEntry) bool {
	switch {
	case q.Reader != "" && e.GetTenant() != string(q.Reader):
	case q.Reader != "" && e.GetResult() != OK && e.GetRole() != string(pki.RoleTenant): // an admin's error may name anything
	case q.Refused && e.GetResult() == OK:
	case q.Who != "" && e.GetWho() != q.Who:
	default:
		return q.Path == "" || q.Path == e.GetTenant() || q.covers(e.GetObject()) ||
			slices.ContainsFunc(e.GetChanges(), func(c *rpc.Change) bool { return q.covers(c.GetName()) })
	}
	return false
}

func (q Search) covers(object string) bool {
	return strings.HasPrefix(strings.ToLower(object)+"/", q.Path+"/")
}

// redact hides from a tenant what is not its own.
func (q Search) redact(e *rpc.AuditEntry) *rpc.AuditEntry {
	if q.Reader != "" {
		if e.Skipped = 0; e.GetRole() != string(pki.RoleTenant) {
			e.Address = ""
		}
	}
	return e
}
