package api

import (
	"errors"
	"fmt"
	"sync"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/plan"
	"weft/repo/internal/state"
	"weft/repo/internal/store/storetest"
)

// newService returns one of the servers that share an etcd.
func newService(t *testing.T, etcd *clientv3.Client) *service {
	return &service{Backend: Backend{Store: storetest.Open(t, etcd)}, planning: make(chan struct{}, 1)}
}

func webWith(prefix string, ports int) *rpc.Config {
	config := &rpc.Config{
		Tenants:  []*rpc.Tenant{{Name: "acme"}},
		Networks: []*rpc.Network{{Name: "acme/web", Subnets: []*rpc.Subnet{{Cidr: "10.0.0.0/16"}}}},
	}
	for i := range ports {
		config.Ports = append(config.Ports, &rpc.Port{Name: fmt.Sprint("acme/web/", prefix, i)})
	}
	return config
}

func TestServersAllocateWithoutClashes(t *testing.T) {
	t.Parallel()
	const servers, each = 3, 2*batchSize + 1
	etcd := storetest.Etcd(t)
	var wg sync.WaitGroup
	for i := range servers {
		s := newService(t, etcd)
		wg.Go(func() {
			res, err := s.Apply(t.Context(), &rpc.ApplyRequest{Config: webWith(fmt.Sprint("s", i, "-"), each)})
			if n := len(res.GetChanges()); err != nil || n < each {
				t.Errorf("reported %d changes, %v", n, err)
			}
		})
	}
	wg.Wait()
	seen := map[string]bool{}
	for p := range storetest.Open(t, etcd).State().Ports("") {
		seen[p.IPs[0].String()] = true
	}
	if len(seen) != servers*each {
		t.Errorf("%d distinct addresses, want %d", len(seen), servers*each)
	}
}

func TestServersKeepPublicAndSharedAddressesApart(t *testing.T) {
	t.Parallel()
	const servers, each = 3, 10
	etcd := storetest.Etcd(t)
	config := webWith("", 0)
	config.PublicPools = []*rpc.PublicPool{{Name: "dmz", Subnets: []*rpc.Subnet{{Cidr: "203.0.113.0/24"}}}}
	if _, err := newService(t, etcd).Apply(t.Context(), &rpc.ApplyRequest{Config: config}); err != nil {
		t.Fatal(err)
	}
	var wg sync.WaitGroup
	for i := range servers {
		s := newService(t, etcd)
		wg.Go(func() {
			for j := range each {
				// Each would share an address that the allocator is about to reach.
				port := &rpc.Port{Name: fmt.Sprint("acme/web/s", i, "-", j), PublicIps: []string{"dmz"}, AllowedAddresses: []string{fmt.Sprint("10.0.0.", 3+4*j)}}
				if _, err := s.CreatePort(t.Context(), &rpc.CreatePortRequest{Port: port}); err != nil {
					port.AllowedAddresses = nil
					if _, err := s.CreatePort(t.Context(), &rpc.CreatePortRequest{Port: port}); err != nil {
						t.Error(err)
					}
				}
			}
		})
	}
	wg.Wait()
	current, public := storetest.Open(t, etcd).State(), map[string]bool{}
	for p := range current.Ports("") {
		public[p.PublicIPs[0].String()] = true
		if sharer, shared := current.Claims().Sharer(state.IPClaim("acme/web", p.IPs[0])); shared {
			t.Errorf("%s has %s, which %s shares", p.Name, p.IPs[0], sharer)
		}
	}
	if len(public) != servers*each {
		t.Errorf("%d distinct public addresses, want %d", len(public), servers*each)
	}
}

func TestPortBoundDuringAPruneStays(t *testing.T) {
	t.Parallel()
	s := newService(t, storetest.Etcd(t))
	if _, err := s.Apply(t.Context(), &rpc.ApplyRequest{Config: webWith("p", 1)}); err != nil {
		t.Fatal(err)
	}
	_, _, err := s.configure(t.Context(), func(current *state.State) (plan.Plan, error) {
		_, err := s.rebind(t.Context(), "acme/web/p0", func(*state.State, model.Port) (model.Binding, error) {
			return model.Binding{Host: "h1", HostID: 1}, nil
		})
		if err != nil {
			t.Fatal(err)
		}
		return plan.Make(current, &rpc.ApplyRequest{Config: webWith("p", 0), Prune: true})
	})
	if _, refused := errors.AsType[model.Faults](err); !refused || s.Store.State().PortCount() != 1 {
		t.Errorf("got %v, and %d ports", err, s.Store.State().PortCount())
	}
}

func TestPortBoundDuringAChangeOfModeStopsIt(t *testing.T) {
	t.Parallel()
	s := newService(t, storetest.Etcd(t))
	if _, err := s.Apply(t.Context(), &rpc.ApplyRequest{Config: webWith("p", 1)}); err != nil {
		t.Fatal(err)
	}
	spain := &rpc.Fabric{Mode: "spain", Switches: []*rpc.Switch{{Name: "a", Mac: "02:00:00:00:01:01"}}}
	_, _, err := s.configure(t.Context(), func(current *state.State) (plan.Plan, error) {
		_, err := s.rebind(t.Context(), "acme/web/p0", func(*state.State, model.Port) (model.Binding, error) {
			return model.Binding{Host: "h1", HostID: 1}, nil
		})
		if err != nil {
			t.Fatal(err)
		}
		return plan.Make(current, &rpc.ApplyRequest{Config: &rpc.Config{Fabric: spain}})
	})
	if faults, _ := errors.AsType[model.Faults](err); len(faults) != 1 || faults[0].Field != "mode" || s.Store.State().Fabric.Mode != "" {
		t.Errorf("got %v, and mode %q", err, s.Store.State().Fabric.Mode)
	}
}
