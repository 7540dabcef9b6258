package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
	"weft/repo/internal/store/storetest"
)

const smallQuota = 2 << 20

// A ward is a member with a small quota, whose care acts only when the test has it look.
type ward struct {
	*store.Embedded
	t      *testing.T
	config store.EmbeddedConfig
	care   *store.Care
	log    bytes.Buffer
}

func noError(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// newWard starts a cluster, or joins that of another.
func newWard(t *testing.T, quota int64, beside *ward) *ward {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.77:0")
	noError(t, err, l.Close())
	dir, peer := t.TempDir(), netip.MustParseAddrPort(l.Addr().String())
	c := store.EmbeddedConfig{
		Name: peer.String(), Dir: filepath.Join(dir, "etcd"), PeerListen: peer, PeerAddress: peer.String(), Quota: quota,
		CAFile: filepath.Join(dir, "ca"), IdentityFile: filepath.Join(dir, "identity"), Log: storetest.Log,
	}
	if beside == nil {
		ca, err := pki.NewAuthority()
		noError(t, err)
		creds, err := ca.Issue(pki.RoleServer, "test", nil)
		noError(t, err)
		caPEM, identity, err := creds.PEM()
		noError(t, err, os.WriteFile(c.CAFile, caPEM, 0o600), os.WriteFile(c.IdentityFile, identity, 0o600))
	} else {
		c.CAFile, c.IdentityFile, c.Others = beside.config.CAFile, beside.config.IdentityFile, []string{beside.config.PeerAddress}
		_, err := beside.AddLearner(t.Context(), c.PeerAddress)
		noError(t, err)
	}
	w := &ward{t: t, config: c}
	w.Embedded, err = store.StartEmbedded(c)
	noError(t, err)
	t.Cleanup(w.Close)
	noError(t, w.Ready(t.Context()), w.Promote(t.Context()))
	w.care = w.Care(slog.New(slog.NewTextHandler(&w.log, nil)))
	w.look()
	return w
}

func (w *ward) look() { noError(w.t, w.care.Look(w.t.Context())) }

func (w *ward) logged(words string) bool { return strings.Contains(w.log.String(), words) }

// put writes 32 KiB, and returns once etcd's file has them.
func (w *ward) put(key string) error {
	var ops []clientv3.Op
	for i := range 64 { // with large values the file would grow in leaps
		ops = append(ops, clientv3.OpPut(fmt.Sprint(key, "/", i), strings.Repeat("x", 512)))
	}
	_, err := w.Client.Txn(w.t.Context()).Then(ops...).Commit()
	w.Flush()
	return err
}

func (w *ward) size() int64 {
	s, err := w.Client.Status(w.t.Context(), "")
	noError(w.t, err)
	return s.DbSize
}

func TestBindingsRewrittenForeverNeverFillTheQuota(t *testing.T) {
	t.Parallel()
	w := newWard(t, smallQuota, nil)
	s := storetest.Open(t, w.Client)
	for written, generation := 0, uint64(1); written < 2*smallQuota; generation++ {
		var edits []state.Edit
		for i := range 250 {
			name := model.PortName(fmt.Sprint(strings.Repeat("t", 60), "/", strings.Repeat("n", 60), "/p", i))
			e := state.PutBinding(name, model.Binding{Host: "host", HostID: 1, Generation: generation})
			edits, written = append(edits, e), written+len(e.Name)+len(e.Value)
		}
		write(t, s, edits...)
		w.Flush()
		w.look()
	}
	if w.logged("store is") || w.logged("store was") || w.logged("defragmented") {
		t.Errorf("compaction alone should have done:\n%s", &w.log)
	}
}

func TestTheAlarmClearsByItselfUnlessRecordsFillTheStore(t *testing.T) {
	t.Parallel()
	w := newWard(t, smallQuota, nil)
	var err error
	for err == nil {
		err = w.put("same")
	}
	if !errors.Is(err, store.ErrFull) {
		t.Fatal(err)
	}
	w.look()
	if err = w.put("same"); err != nil || !w.logged("has room again") || w.size() > smallQuota/4 {
		t.Fatalf("got %v, with %d bytes:\n%s", err, w.size(), &w.log)
	}

	w.log.Reset()
	for i := 0; !w.logged("takes no changes: raise --store-quota"); i++ {
		if err = w.put(fmt.Sprint(i)); i > 1000 {
			t.Fatalf("got %v:\n%s", err, &w.log)
		}
		w.look()
	}
	if !w.logged("the store is nearly full") { // which is said only before the alarm
		t.Errorf("no warning came in time:\n%s", &w.log)
	}
}

func TestMembersTakeTurnsToDefragmentAndNotAsLeader(t *testing.T) {
	t.Parallel()
	const quota = 4 * smallQuota
	ctx, leader := t.Context(), newWard(t, quota, nil)
	other := newWard(t, quota, leader)
	const turn = "/weft-defragment"
	_, err := other.Client.Put(ctx, turn, "")
	for i := 0; leader.size() < quota*5/8; i++ {
		noError(t, err, leader.put(fmt.Sprint("junk", i)))
	}
	deleted, err := leader.Client.Delete(ctx, "junk", clientv3.WithPrefix())
	noError(t, err)
	_, err = leader.Client.Compact(ctx, deleted.Header.Revision, clientv3.WithCompactPhysical())
	noError(t, err)
	for inUse := int64(quota); inUse > quota/16; { // etcd counts pages as free some writes later
		_, errPut := leader.Client.Put(ctx, "a", "")
		leader.Flush()
		s, err := leader.Client.Status(ctx, "")
		noError(t, errPut, err)
		inUse = s.DbSizeInUse
	}

	if leader.look(); leader.logged("defragmented") || leader.Leader() != leader.ID() {
		t.Fatalf("it did not wait for its turn:\n%s", &leader.log)
	}
	_, err = leader.Client.Delete(ctx, turn)
	noError(t, err)
	if leader.look(); leader.size() > quota/4 || leader.Leader() != other.ID() {
		t.Fatalf("it has %d bytes, and the leader is %x:\n%s", leader.size(), leader.Leader(), &leader.log)
	}
	if held, err := other.Client.Get(ctx, turn); err != nil || held.Count > 0 {
		t.Errorf("it has kept its turn: %v", err)
	}
}

func TestAnInterruptedFillOpensForNobody(t *testing.T) {
	t.Parallel()
	ctx, etcd := t.Context(), storetest.Etcd(t)
	fill := func(tenant string, end error) error {
		return store.Fill(ctx, etcd, func(revision int64, add func(...state.Edit) error) error {
			for i := range 250 {
				noError(t, add(state.PutTenant(model.Tenant{Name: model.TenantName(fmt.Sprint(tenant, i))})))
			}
			return errors.Join(add(state.PutRestore(state.Restore{Epoch: 1, Revision: 1e9, Offset: 1e9 - revision})), end)
		})
	}
	if err := fill("old", os.ErrClosed); !errors.Is(err, os.ErrClosed) {
		t.Fatal(err)
	}
	if _, err := store.Open(ctx, etcd, func(*state.State, []state.Key) {}, storetest.Log); err == nil || !strings.Contains(err.Error(), "unfinished restore") {
		t.Errorf("got %v", err)
	}
	noError(t, fill("new", nil))
	s := storetest.Open(t, etcd)
	if now := s.State(); now.TenantCount() != 250 || !now.HasTenant("new0") || now.Revision <= 1e9 || write(t, s, state.PutLastVNI(1)) != now.Revision+1 {
		t.Errorf("got %d tenants at revision %d", now.TenantCount(), now.Revision)
	}
	if err := fill("newer", nil); !errors.Is(err, store.ErrNotEmpty) {
		t.Errorf("got %v", err)
	}
}
