package store_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"weft/internal/model"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
	"weft/repo/internal/store/storetest"
)

// another returns a second client of an etcd, for a test to put faults in.
func another(etcd *clientv3.Client) *clientv3.Client {
	c := clientv3.NewCtxClient(context.Background())
	c.KV, c.Watcher, c.Maintenance = etcd.KV, etcd.Watcher, etcd.Maintenance
	return c
}

// lagging returns the client of a server that is the last to learn of each write.
func lagging(etcd *clientv3.Client) *clientv3.Client {
	c := another(etcd)
	c.Watcher = lateWatcher{etcd.Watcher}
	return c
}

type lateWatcher struct{ clientv3.Watcher }

func (w lateWatcher) Watch(ctx context.Context, key string, options ...clientv3.OpOption) clientv3.WatchChan {
	late := make(chan clientv3.WatchResponse)
	go func() {
		defer close(late)
		for res := range w.Watcher.Watch(ctx, key, options...) {
			time.Sleep(time.Millisecond)
			select {
			case late <- res:
			case <-ctx.Done():
			}
		}
	}()
	return late
}

type commitFunc func() (*clientv3.TxnResponse, error)

// A faultyKV gives each transaction to commit, which may send it.
type faultyKV struct {
	clientv3.KV
	commit func(send commitFunc) (*clientv3.TxnResponse, error)
}

type faultyTxn struct {
	txn clientv3.Txn
	kv  faultyKV
}

func (kv faultyKV) Txn(ctx context.Context) clientv3.Txn   { return faultyTxn{kv.KV.Txn(ctx), kv} }
func (t faultyTxn) If(c ...clientv3.Cmp) clientv3.Txn      { t.txn.If(c...); return t }
func (t faultyTxn) Then(o ...clientv3.Op) clientv3.Txn     { t.txn.Then(o...); return t }
func (t faultyTxn) Else(o ...clientv3.Op) clientv3.Txn     { t.txn.Else(o...); return t }
func (t faultyTxn) Commit() (*clientv3.TxnResponse, error) { return t.kv.commit(t.txn.Commit) }

func count(current *state.State) ([]state.Edit, error) {
	return []state.Edit{state.PutLastHostID(current.LastHostID + 1)}, nil
}

func TestNoServerStarves(t *testing.T) {
	t.Parallel()
	etcd := storetest.Etcd(t)
	busy, stop := context.WithTimeout(t.Context(), time.Minute)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	for range 4 {
		s := storetest.Open(t, etcd)
		wg.Go(func() {
			for busy.Err() == nil {
				if _, err := s.Update(t.Context(), count); err != nil {
					t.Error(err)
				}
			}
		})
	}
	slow := storetest.Open(t, lagging(etcd))
	for range 20 {
		if _, err := slow.Update(busy, count); err != nil {
			t.Fatal(err)
		}
	}
}

func TestADeadServerLosesItsTurn(t *testing.T) {
	t.Parallel()
	etcd := storetest.Etcd(t)
	if _, err := etcd.Put(t.Context(), "/weft/waiting/dead", ""); err != nil {
		t.Fatal(err)
	}
	write(t, storetest.Open(t, etcd), state.PutLastHostID(1))
	if res, err := etcd.Get(t.Context(), "/weft/waiting/", clientv3.WithPrefix()); err != nil || len(res.Kvs) > 0 {
		t.Errorf("the line is %v (%v), want it empty", res, err)
	}
}

func TestAnUnansweredWriteIsMadeOnce(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct{ arrives, rival bool }{{false, false}, {false, true}, {true, false}, {true, true}} {
		etcd := storetest.Etcd(t)
		rival := storetest.Open(t, etcd)
		want, wantRevision := model.HostID(1), int64(0)
		var failed atomic.Bool
		faulty := another(etcd)
		faulty.KV = faultyKV{etcd.KV, func(send commitFunc) (*clientv3.TxnResponse, error) {
			if failed.Swap(true) {
				return send()
			}
			if tt.arrives {
				res, err := send()
				if err != nil {
					return nil, err
				}
				wantRevision = res.Header.Revision
			}
			if tt.rival { // with the very edit that was lost
				want++
				if _, err := rival.Update(t.Context(), count); err != nil {
					t.Error(err)
				}
			}
			return nil, rpctypes.ErrTimeoutDueToLeaderFail
		}}
		s := storetest.Open(t, faulty)
		revision, err := s.Update(t.Context(), count)
		if got := s.State().LastHostID; err != nil || got != want || tt.arrives && revision != wantRevision {
			t.Errorf("%+v: counted to %d at revision %d (%v), want %d at %d", tt, got, revision, err, want, wantRevision)
		}
	}
}

func TestWithoutAQuorum(t *testing.T) {
	t.Parallel()
	etcd := storetest.Etcd(t)
	s := storetest.Open(t, etcd)
	write(t, s, state.PutTenant(model.Tenant{Name: "a"}))
	has, changed := s.Quorum()
	// One of two is no majority. No server listens at port 0.
	if _, err := etcd.MemberAdd(t.Context(), []string{"https://127.0.0.2:0"}); err != nil || !has {
		t.Fatal(has, err)
	}

	if _, err := s.Update(t.Context(), count); !errors.Is(err, store.ErrNoQuorum) || !errors.Is(err, store.ErrUncertain) {
		t.Errorf("the write under way got %v", err)
	}
	<-changed
	_, errUpdate := s.Update(t.Context(), count)
	_, errSync := s.Sync(t.Context())
	for _, err := range []error{errUpdate, errSync} {
		if !errors.Is(err, store.ErrNoQuorum) || errors.Is(err, store.ErrUncertain) {
			t.Errorf("a later call got %v", err)
		}
	}
	restarted := storetest.Open(t, etcd)
	if has, _ := restarted.Quorum(); has || !restarted.State().HasTenant("a") {
		t.Errorf("a server that starts has %d tenants, and a quorum: %t", restarted.State().TenantCount(), has)
	}
}

func TestAPanicIsTheCallers(t *testing.T) {
	t.Parallel()
	s := storetest.Open(t, storetest.Etcd(t))
	defer func() {
		if p := fmt.Sprint(recover()); !strings.Contains(p, "a bug") {
			t.Errorf("recovered %s", p)
		}
		write(t, s, state.PutLastHostID(1))
	}()
	_, _ = s.Update(t.Context(), func(*state.State) ([]state.Edit, error) { panic("a bug") })
}

// An oldKV has no streams, and small pages.
type oldKV struct{ clientv3.KV }

func (oldKV) GetStream(context.Context, string, ...clientv3.OpOption) (clientv3.GetStreamChan, error) {
	return nil, status.Error(codes.Unimplemented, "unknown method")
}

func (kv oldKV) Get(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	return kv.KV.Get(ctx, key, append(options, clientv3.WithLimit(3000))...)
}

func TestTheLargestWriteIsLoaded(t *testing.T) {
	t.Parallel()
	etcd := storetest.Etcd(t)
	var edits []state.Edit
	for i := range store.MaxEdits {
		edits = append(edits, state.PutPort(model.Port{Name: cellPort(i)}))
	}
	s := storetest.Open(t, etcd)
	revision := write(t, s, edits...)
	write(t, s, state.PutLastVNI(1))
	old := another(etcd)
	old.KV = oldKV{etcd.KV}
	for _, client := range []*clientv3.Client{etcd, old} {
		if got := storetest.Open(t, client).State(); got.PortCount() != len(edits) || got.PortVersion(cellPort(1)) != revision {
			t.Errorf("loaded %d ports at version %d, want %d at %d", got.PortCount(), got.PortVersion(cellPort(1)), len(edits), revision)
		}
	}
}
