package api

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"weft/internal/model"
	"weft/internal/rpc"
	"weft/repo/internal/state"
	"weft/repo/internal/store/storetest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// twoServers share a store that has the network acme/web, on a bridge.
func twoServers(t *testing.T) (a, b *service) {
	etcd := storetest.Etcd(t)
	a, b = newService(t, etcd), newService(t, etcd)
	a.Log, b.Log = storetest.Log, storetest.Log
	must(a.Apply(t.Context(), &rpc.ApplyRequest{Config: bridgedWith(0)}))
	return a, b
}

func bridgedWith(ports int) *rpc.Config {
	config := webWith("p", ports)
	config.Networks[0].Bridge = "br-web"
	return config
}

func guestMAC(i int) string { return fmt.Sprintf("52:54:00:00:%02x:%02x", i>>8, i&0xff) }

func startGuest(ctx context.Context, s *service, i int) (*rpc.EnsurePortResponse, error) {
	return s.EnsurePort(context.WithValue(ctx, callKey{}, call{}), &rpc.EnsurePortRequest{Network: "acme/web", Mac: guestMAC(i)})
}

func TestALongApplyIsPlannedOnceWhileGuestsStart(t *testing.T) {
	t.Parallel()
	const ports = 3 * batchSize
	ctx := t.Context()
	a, b := twoServers(t)
	config := bridgedWith(ports)
	config.Networks = append(config.Networks, &rpc.Network{Name: "acme/db"})
	var stages []string
	guests := 0
	// These writes are made from within the apply, so none can have waited for it.
	res := must(a.apply(ctx, &rpc.ApplyRequest{Config: config}, func(p *rpc.Progress) {
		stages = append(stages, fmt.Sprint(p.GetStage(), " ", p.GetDone()))
		for _, s := range []*service{a, b} {
			guests++
			must(startGuest(ctx, s, guests))
			must(s.CreateNetwork(ctx, &rpc.CreateNetworkRequest{Network: &rpc.Network{Name: fmt.Sprint("acme/n", guests)}}))
		}
	}))
	if want := "checking 1000, checking 2000, checking 3000, writing 1000, writing 2000, writing 3000, writing 3002"; strings.Join(stages, ", ") != want {
		t.Errorf("the progress was %q, want %s", stages, want)
	}
	current, addresses := must(b.Store.Sync(ctx)), map[string]bool{}
	for p := range current.Ports("") {
		addresses[p.IPs[0].String()] = true
	}
	if len(addresses) != ports+guests || len(res.GetChanges()) != ports+1 {
		t.Errorf("%d changes and %d guests gave %d distinct addresses", len(res.GetChanges()), guests, len(addresses))
	}
}

func TestAGuestWaitsForThePortThatAnApplyIsAboutToWrite(t *testing.T) {
	t.Parallel()
	a, _ := twoServers(t)
	config := bridgedWith(batchSize + 1)
	config.Ports[batchSize].Mac = guestMAC(1)
	var guest sync.WaitGroup
	must(a.apply(t.Context(), &rpc.ApplyRequest{Config: config}, func(p *rpc.Progress) {
		if p.GetStage() == "writing" && p.GetDone() == batchSize {
			guest.Go(func() {
				if res, err := startGuest(t.Context(), a, 1); err != nil || res.GetPort().GetName() != portName(batchSize) {
					t.Errorf("the guest got %v, %v", res, err)
				}
			})
			must(startGuest(t.Context(), a, 2)) // and lets the other go first
		}
	}))
	guest.Wait()
}

func TestAnApplyThatIsOvertakenSaysHowFarItGot(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	a, b := twoServers(t)
	must(a.Apply(ctx, &rpc.ApplyRequest{Config: bridgedWith(batchSize + 2)}))
	// overtake changes all ports, if they are as read, and has the other server change one after the first write.
	overtake := func(check string, port int, conditional bool) (*rpc.ApplyResponse, error) {
		config := &rpc.Config{Ports: must(a.ListPorts(ctx, &rpc.ListPortsRequest{})).GetPorts()}
		for _, p := range config.GetPorts() {
			if p.SourceCheck = check; !conditional {
				p.Version = 0
			}
		}
		other := &rpc.SetPortRequest{Port: &rpc.Port{Name: config.GetPorts()[port].GetName(), SourceCheck: "enforce"}, Fields: &fieldmaskpb.FieldMask{Paths: []string{"source_check"}}}
		var once sync.Once
		return a.apply(ctx, &rpc.ApplyRequest{Config: config}, func(p *rpc.Progress) {
			if p.GetStage() == "writing" {
				once.Do(func() { must(b.SetPort(ctx, other)) })
			}
		})
	}
	if res, err := overtake("log", batchSize, false); err != nil || len(res.GetChanges()) != batchSize+2 {
		t.Errorf("without conditions, got %d changes, %v", len(res.GetChanges()), err)
	}
	if _, err := overtake("off", 0, true); err != nil {
		t.Errorf("a later write to a port that was done: %v", err)
	}
	_, err := overtake("log", batchSize, true)
	if connect.CodeOf(err) != connect.CodeAborted || !strings.Contains(err.Error(), "1000 changes are stored") || strings.Contains(err.Error(), "more faults") {
		t.Errorf("got %v", err)
	}
}

func TestConditionalWritesLoseNoUpdate(t *testing.T) {
	t.Parallel()
	const writers, each = 6, 5
	ctx := t.Context()
	etcd := storetest.Etcd(t)
	servers := []*service{newService(t, etcd), newService(t, etcd)}
	must(servers[0].Apply(ctx, &rpc.ApplyRequest{Config: webWith("p", 1)}))
	read := func(s *service) *rpc.Network {
		return must(s.ListNetworks(ctx, &rpc.ListNetworksRequest{})).GetNetworks()[0]
	}
	var wg sync.WaitGroup
	for i := range writers {
		wg.Go(func() {
			for done := 0; done < each; {
				n := read(servers[done%2])
				n.BroadcastLimit++
				_, err := servers[i%2].SetNetwork(ctx, &rpc.SetNetworkRequest{Network: n, Fields: &fieldmaskpb.FieldMask{Paths: []string{"broadcast_limit"}}})
				if err == nil {
					done++
				} else if connect.CodeOf(err) != connect.CodeAborted {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	must(servers[0].CreateTenant(ctx, &rpc.CreateTenantRequest{Tenant: &rpc.Tenant{Name: "later"}}))
	live, loaded := read(servers[1]), read(newService(t, etcd))
	if live.GetBroadcastLimit() != writers*each || live.GetVersion() != loaded.GetVersion() {
		t.Errorf("got %v, and after a load version %d", live, loaded.GetVersion())
	}
}

func TestATenantKeepsACredentialThatIsMadeAsItIsDeleted(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	a, b := twoServers(t)
	must(a.CreateTenant(ctx, &rpc.CreateTenantRequest{Tenant: &rpc.Tenant{Name: "late"}}))
	err := tenantKind.remove(ctx, a, &rpc.DeleteTenantRequest{Name: "late"}, func(planned *state.State, tenant model.Tenant) error {
		must(b.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
			_, edits, err := addCredential(current, &rpc.Credential{Name: "ci", Role: "tenant", Tenant: "late"})
			return edits, err
		}))
		return checkUnused(tenant.Name, "it has", credentialsOf(planned, tenant.Name))
	})
	if connect.CodeOf(err) != connect.CodeFailedPrecondition || !a.Store.State().HasTenant("late") {
		t.Errorf("got %v", err)
	}
}

func TestQuotaHoldsAgainstConcurrentRequests(t *testing.T) {
	t.Parallel()
	const most, callers = 7, 24
	ctx := t.Context()
	a, b := twoServers(t)
	must(a.Apply(ctx, &rpc.ApplyRequest{Config: &rpc.Config{Tenants: []*rpc.Tenant{{Name: "acme", Quota: &rpc.Amounts{Ports: new(uint32(most))}}}}}))
	var wg sync.WaitGroup
	var made atomic.Int32
	for i := range callers {
		wg.Go(func() {
			var err error
			if s := []*service{a, b}[i%2]; i%3 == 0 {
				_, err = startGuest(ctx, s, i)
			} else {
				_, err = s.CreatePort(ctx, &rpc.CreatePortRequest{Port: &rpc.Port{Name: portName(i)}})
			}
			if err == nil {
				made.Add(1)
			} else if connect.CodeOf(err) != connect.CodeResourceExhausted {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if has := must(b.Store.Sync(ctx)).Usage("acme")[model.ResourcePorts]; made.Load() != most || has != most {
		t.Errorf("%d calls succeeded, and the tenant has %d ports; want %d", made.Load(), has, most)
	}
}

func TestPagesHaveEachPortThatStaysOnce(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	a, b := twoServers(t)
	config := bridgedWith(20)
	// These sort just before and just after the network's own.
	config.Networks = append(config.Networks, &rpc.Network{Name: "acme/web-2"}, &rpc.Network{Name: "acme/web2"})
	config.Ports = append(config.Ports, &rpc.Port{Name: "acme/web-2/p"}, &rpc.Port{Name: "acme/web2/p"})
	must(a.Apply(ctx, &rpc.ApplyRequest{Config: config}))
	var got, want []string
	for _, p := range must(a.ListPorts(ctx, &rpc.ListPortsRequest{Path: "acme/web"})).GetPorts() {
		want = append(want, p.GetName())
	}
	req := &rpc.ListPortsRequest{Path: "acme/web", PageSize: 4}
	for i := 0; i == 0 || req.GetPageToken() != ""; i++ {
		res := must([]*service{a, b}[i%2].ListPorts(ctx, req))
		for _, p := range res.GetPorts() {
			got = append(got, p.GetName())
		}
		if req.PageToken = res.GetNextPageToken(); len(res.GetPorts()) != 4 {
			t.Fatalf("page %d is %v", i, res)
		}
		must(a.DeletePort(ctx, &rpc.DeletePortRequest{Name: got[len(got)-1-i%2]}))
		must(b.CreatePort(ctx, &rpc.CreatePortRequest{Port: &rpc.Port{Name: fmt.Sprint("acme/web/a", i)}}))
	}
	if len(want) != 20 || !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func FuzzPageToken(f *testing.F) {
	f.Add(pageToken("port", "acme", "acme/web/a"))
	f.Add("AQ")
	f.Fuzz(func(t *testing.T, text string) {
		if last, ok := readPageToken(text, "port", "acme"); ok && text != "" && pageToken("port", "acme", last) != text {
			t.Errorf("%q is taken for %q", text, last)
		}
		token := pageToken("port", "acme", text+"a")
		if last, ok := readPageToken(token, "port", "acme"); !ok || last != text+"a" {
			t.Errorf("%q came back as %q", text+"a", last)
		}
		if _, ok := readPageToken(token, "port", "acmf"); ok {
			t.Errorf("%q is good for another path", token)
		}
	})
}
