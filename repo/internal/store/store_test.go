package store_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"weft/internal/model"
	"weft/repo/internal/state"
	"weft/repo/internal/store"
	"weft/repo/internal/store/storetest"
)

func write(t *testing.T, s *store.Store, edits ...state.Edit) int64 {
	t.Helper()
	revision, err := s.Update(t.Context(), func(*state.State) ([]state.Edit, error) { return edits, nil })
	if err != nil {
		t.Fatal(err)
	}
	return revision
}

func TestTheFirstFormatIsStillRead(t *testing.T) {
	t.Parallel()
	etcd := storetest.Etcd(t)
	for key, value := range map[string]string{"/weft/head": "1", "/weft/tenant/a": "\n\x01a"} {
		if _, err := etcd.Put(t.Context(), key, value); err != nil {
			t.Fatal(err)
		}
	}
	if !storetest.Open(t, etcd).State().HasTenant("a") {
		t.Error("the tenant is missing")
	}
}

func TestServersLoseNoUpdate(t *testing.T) {
	t.Parallel()
	const servers, each = 3, 40
	etcd := storetest.Etcd(t)
	var wg sync.WaitGroup
	for range servers {
		s := storetest.Open(t, etcd)
		for range each {
			wg.Go(func() {
				revision, err := s.Update(t.Context(), func(current *state.State) ([]state.Edit, error) {
					return []state.Edit{state.PutLastVNI(current.LastVNI + 1)}, nil
				})
				if err != nil || s.State().Revision < revision {
					t.Errorf("wrote revision %d (%v), but memory has %d", revision, err, s.State().Revision)
				}
			})
		}
	}
	wg.Wait()
	if got := storetest.Open(t, etcd).State().LastVNI; got != servers*each {
		t.Errorf("the counter is %d, want %d", got, servers*each)
	}
}

func TestLastEditCounts(t *testing.T) {
	t.Parallel()
	s := storetest.Open(t, storetest.Etcd(t))
	before := s.State()
	write(t, s, state.PutTenant(model.Tenant{Name: "a"}), state.Delete(state.KindTenant, "b"), state.Delete(state.KindTenant, "a"), state.PutTenant(model.Tenant{Name: "b"}))
	if got := slices.Collect(s.State().Tenants("")); !slices.Equal(got, []model.Tenant{{Name: "b"}}) {
		t.Errorf("got tenants %v", got)
	}
	if before.TenantCount() != 0 {
		t.Error("an earlier state has changed")
	}
}

func TestReloadAfterCompaction(t *testing.T) {
	t.Parallel()
	etcd := storetest.Etcd(t)
	writer := storetest.Open(t, etcd)
	write(t, writer, state.PutTenant(model.Tenant{Name: "old"}))
	loads := 0
	late, err := store.Open(t.Context(), etcd, func(_ *state.State, changed []state.Key) {
		if changed == nil {
			loads++
		}
	}, storetest.Log)
	if err != nil {
		t.Fatal(err)
	}
	write(t, writer, state.Delete(state.KindTenant, "old"))
	if _, err := etcd.Compact(t.Context(), write(t, writer, state.PutTenant(model.Tenant{Name: "new"}))); err != nil {
		t.Fatal(err)
	}

	done := make(chan error)
	go func() { done <- late.Run(t.Context()) }()
	t.Cleanup(func() {
		if err := <-done; err != nil && !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
	})
	write(t, late, state.PutTenant(model.Tenant{Name: "newer"}))
	if got := slices.Collect(late.State().Tenants("")); !slices.Equal(got, []model.Tenant{{Name: "new"}, {Name: "newer"}}) || loads != 2 {
		t.Errorf("got tenants %v after %d loads", got, loads)
	}
}

func TestUnreadableStore(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct{ key, value, want string }{
		{"/weft/head", "5", "format 5, newer than this weft reads (4): upgrade weft"},
		{"/weft/port/a/b/c", "\xff", `the stored port "a/b/c" is damaged`},
	} {
		etcd := storetest.Etcd(t)
		open := func() (*store.Store, error) {
			return store.Open(t.Context(), etcd, func(*state.State, []state.Key) {}, storetest.Log)
		}
		running, err := open()
		if err != nil {
			t.Fatal(err)
		}
		if _, err := etcd.Put(t.Context(), tt.key, tt.value); err != nil {
			t.Fatal(err)
		}
		_, errOpen := open()
		for _, err := range []error{errOpen, running.Run(t.Context())} {
			if err == nil || !strings.Contains(err.Error(), tt.want) {
				t.Errorf("got %v, want %s", err, tt.want)
			}
		}
	}
}
