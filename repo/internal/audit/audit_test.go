package audit

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"weft/internal/rpc"
	"weft/repo/internal/store/storetest"
)

func TestNoKindPushesAnotherOut(t *testing.T) {
	t.Parallel()
	writable := false
	l := New(storetest.Etcd(t), func() bool { return writable }, slog.New(slog.DiscardHandler))
	l.room = map[shelf]int{ofAdmins: 3, ofTenants: 3, ofRefused: 3}
	objects := func() (all []string) {
		found, err := l.Find(t.Context(), Search{Limit: 100})
		if err != nil {
			t.Fatal(err)
		}
		for _, e := range found {
			all = append(all, e.GetObject())
		}
		return all
	}
	l.Record(t.Context(), &rpc.AuditEntry{Role: "admin", Object: "first", Result: OK})
	if got := objects(); got != nil {
		t.Errorf("a store that takes no writes has %q", got)
	}
	writable = true
	for i := range 6 {
		l.Record(t.Context(), &rpc.AuditEntry{Role: "tenant", Object: fmt.Sprint("t", i), Result: OK})
		l.Record(t.Context(), &rpc.AuditEntry{Object: fmt.Sprint("r", i), Result: "unauthenticated"})
	}
	if got, want := strings.Join(objects(), " "), "r5 t5 r4 t4 r3 t3 first"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestLargeCallsAreCounted(t *testing.T) {
	call := &rpc.AuditEntry{}
	for i := range 3 * maxTenants {
		call.Changes = append(call.Changes,
			&rpc.Change{Kind: "port", Name: fmt.Sprint("acme/web/p", i)},
			&rpc.Change{Kind: "tenant", Name: fmt.Sprint("t", i)},
			&rpc.Change{Kind: "public-pool", Name: "acme"})
	}
	entries, counted := split(call), 0
	for _, e := range entries {
		counted += len(e.GetChanges()) + int(e.GetMoreChanges())
		if proto.Size(e) > 4<<10 {
			t.Errorf("an entry has %d bytes", proto.Size(e))
		}
	}
	if acme := entries[0]; len(entries) > maxTenants+1 || counted != len(call.GetChanges()) || len(acme.GetChanges())+int(acme.GetMoreChanges()) != 3*maxTenants {
		t.Errorf("%d entries count %d changes; the first is %v", len(entries), counted, acme)
	}
}

func FuzzAnyTextCanBeStored(f *testing.F) {
	f.Add("\xff\n")
	f.Add("a" + strings.Repeat("é", 1<<16))
	f.Fuzz(func(t *testing.T, text string) {
		e := split(&rpc.AuditEntry{Who: text, Role: text, Method: text, Object: text, Tenant: text, Error: text})[0]
		if value, err := proto.Marshal(e); err != nil || len(value) > 4<<10 {
			t.Errorf("%d bytes, %v", len(value), err)
		}
	})
}
