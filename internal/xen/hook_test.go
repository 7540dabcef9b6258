package xen

import (
	"context"
	"errors"
	"io"
	"maps"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/vishvananda/netlink"

	"weft/internal/nstest"
	"weft/internal/rpc"
)

const (
	backend  = "backend/vif/7/0"
	frontend = "/local/domain/7/device/vif/0"
	nameKey  = "/local/domain/7/name"
)

var online = Call{Action: "online", Backend: backend, Device: "vif7.0"}

type mapStore map[string]string

func newStore(changes mapStore) mapStore {
	s := mapStore{
		backend + "/bridge": "br-web", backend + "/mac": "00:16:3e:00:00:01",
		backend + "/frontend": frontend, backend + "/frontend-id": "7", nameKey: "web1",
	}
	maps.Copy(s, changes)
	return s
}

func (s mapStore) List(_ context.Context, path string) (names []string, _ error) {
	for key := range s {
		if name, ok := strings.CutPrefix(key, path+"/"); ok {
			names = append(names, name)
		}
	}
	return names, nil
}

func (s mapStore) Read(_ context.Context, path string) (string, error) {
	if value, ok := s[path]; ok {
		return value, nil
	}
	return "", errors.New("no such key")
}

func (s mapStore) Write(ctx context.Context, path, value string) error {
	if ctx.Err() == nil {
		s[path] = value
	}
	return ctx.Err()
}

func TestOnline(t *testing.T) {
	for _, c := range []struct {
		name              string
		keys              mapStore
		asked, mtu, fault string
	}{
		{name: "a bridge", asked: "OCCASION_START|web1||br-web|vif7.0", mtu: "1450"},
		{name: "a port", keys: mapStore{backend + "/bridge": "acme/web/a"}, asked: "OCCASION_START|web1|acme/web/a||vif7.0", mtu: "1450"},
		{name: "a migration", keys: mapStore{nameKey: "web1--incoming"}, asked: "OCCASION_MIGRATION|web1||br-web|vif7.0", mtu: "1450"},
		{name: "a name", keys: mapStore{backend + "/vifname": "web1"}, asked: "OCCASION_START|web1||br-web|web1", mtu: "1450"},
		{name: "a name that is taken", keys: mapStore{backend + "/vifname": "lo"}, fault: `vifname "lo"`},
		{name: "a smaller MTU", keys: mapStore{backend + "/mtu": "1300"}, asked: "OCCASION_START|web1||br-web|vif7.0", mtu: "1300"},
		{name: "a larger MTU", keys: mapStore{backend + "/mtu": "9000"}, asked: "OCCASION_START|web1||br-web|vif7.0", fault: "mtu=9000"},
		{name: "a refusal", keys: mapStore{backend + "/bridge": "xenbr0"}, asked: "OCCASION_START|web1||xenbr0|vif7.0", fault: "no such bridge"},
	} {
		t.Run(c.name, func(t *testing.T) {
			if c.keys[backend+"/vifname"] != "" {
				nstest.Enter(t)
				link, _ := nstest.TAP(t, online.Device)
				nstest.Check(t, netlink.LinkSetDown(link))
			}
			store, asked := newStore(c.keys), ""
			hook := Hook{Store: store, Log: io.Discard, Plug: func(_ context.Context, req *rpc.PlugRequest) (*rpc.PlugResponse, error) {
				asked = strings.Join([]string{req.GetOccasion().String(), req.GetGuest(), req.GetPort(), req.GetBridge(), req.GetDevice()}, "|")
				if req.GetBridge() == "xenbr0" {
					return nil, errors.New("no such bridge")
				}
				return &rpc.PlugResponse{Mtu: 1450}, nil
			}}
			err := hook.Run(t.Context(), online)

			status := map[bool]string{true: "connected", false: "error"}[c.fault == ""]
			if (err == nil) != (c.fault == "") || store[backend+"/hotplug-status"] != status || !strings.Contains(store[backend+"/hotplug-error"], c.fault) {
				t.Errorf("got %v and the store %v, want the status %s %q", err, store, status, c.fault)
			}
			if mtu := store[frontend+"/mtu"]; asked != c.asked || mtu != c.mtu {
				t.Errorf("asked %q and told the guest the MTU %q, want %q and %q", asked, mtu, c.asked, c.mtu)
			}
		})
	}
}

func TestOtherActionsTouchNothing(t *testing.T) {
	for _, action := range []string{"offline", "add", "remove"} {
		if err := (Hook{}).Run(t.Context(), Call{Action: action}); err != nil {
			t.Errorf("%s: %v", action, err)
		}
	}
}

func TestFrozenAgentIsReportedInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, began := newStore(nil), time.Now()
		err := Hook{Store: store, Plug: func(ctx context.Context, _ *rpc.PlugRequest) (*rpc.PlugResponse, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		}}.Run(t.Context(), online)
		if err == nil || store[backend+"/hotplug-status"] != "error" || time.Since(began) >= 40*time.Second {
			t.Errorf("after %s: %v, and the store %v", time.Since(began), err, store)
		}
	})
}
