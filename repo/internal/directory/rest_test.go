package directory

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/repo/internal/state"
)

func TestABusyServerLetsChangesGather(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, current := New(), &state.State{}
		write := func(edits ...state.Edit) {
			next, changed := current.Clone(), []state.Key{}
			for _, e := range edits {
				if err := next.Apply(e, current.Revision+1); err != nil {
					t.Fatal(err)
				}
				changed = append(changed, e.Key)
			}
			current = next
			d.Observe(next, changed)
		}
		write(state.PutHost(model.Host{Name: "h", ID: 1}), state.PutTenant(model.Tenant{Name: "a"}), state.PutNetwork(model.Network{Name: "a/n"}))
		f := d.Follow("h", pki.Fingerprint{}, func(Dismissal) {})
		for i, tt := range []struct {
			bindings int
			sync     bool
			want     time.Duration
		}{
			{100, false, 0}, // the snapshot
			{100, false, 100 * restPerBinding},
			{busyBindings - 1, false, 0},
			{1000, false, maxRest},
			{100, true, 0},
		} {
			var edits []state.Edit
			for n := range tt.bindings {
				name := model.PortName(fmt.Sprint("a/n/p", n))
				edits = append(edits, state.PutPort(model.Port{Name: name}), state.PutBinding(name, model.Binding{Host: "h", HostID: 1, Generation: uint64(i)}))
			}
			if write(edits...); tt.sync {
				go func() { synctest.Wait(); f.Sync(1) }()
			}
			began := time.Now()
			if _, err := f.Next(t.Context()); err != nil || time.Since(began) != tt.want {
				t.Errorf("%+v: the change came after %s (%v)", tt, time.Since(began), err)
			}
		}
	})
}
