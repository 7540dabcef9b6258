package peer

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"weft/encap"
	"weft/internal/model"
	"weft/internal/pki"
)

// A viewer is an agent that only has a view.
type viewer struct {
	Agent
	view *model.View
}

func (v viewer) View() *model.View { return v.view }

// guestOf returns the one port that runs on a host.
func guestOf(h model.Host) model.Port {
	high, low := byte(h.ID>>8), byte(h.ID)
	return model.Port{
		Name: model.PortName("acme/web/on-" + h.Name), MAC: encap.MAC{2, 0, 0, 0, high, low},
		IPs: []netip.Addr{netip.AddrFrom4([4]byte{10, 0, high, low})}, AllowedAddresses: []netip.Addr{netip.MustParseAddr("10.0.200.1")},
		Binding: model.Binding{Host: h.Name, HostID: h.ID, Generation: 1}, Numbers: []model.PortNumber{{Host: h.ID, Number: 7, Since: 3}},
	}
}

// startHosts runs hosts on loopback addresses. Each knows only its own guest.
func startHosts(t *testing.T, count int) (peers []*Peers, guests []model.Port) {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	ca, err := pki.NewAuthority()
	check(err)
	hosts, port := map[model.HostName]model.Host{}, uint16(0)
	var rest model.Summary
	for i := range count {
		rest.Hosts = append(rest.Hosts, model.HostID(1+i))
	}
	var serve []func()
	for _, id := range rest.Hosts {
		h := model.Host{Name: model.HostName(fmt.Sprint("h", id)), ID: id, Address: netip.AddrFrom4([4]byte{127, 74, byte(id >> 8), byte(id)})}
		credentials, err := ca.Issue(pki.RoleHost, string(h.Name), []string{"127.0.0.1:1"})
		check(err)
		h.Key = pki.IdentityOf(credentials.Certificate()).Key
		listener, err := net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(netip.AddrPortFrom(h.Address, port)))
		check(err)
		guest := guestOf(h)
		hosts[h.Name], port, guests = h, uint16(listener.Addr().(*net.TCPAddr).Port), append(guests, guest)

		p := New(credentials, viewer{view: &model.View{
			Hosts: hosts, Ports: map[model.PortName]model.Port{guest.Name: guest}, Partial: map[model.NetworkName]model.Summary{"acme/web": rest},
		}})
		p.port, p.patience, peers = port, time.Minute, append(peers, p)
		p.transport.HTTP2 = nil // on a busy machine, its pings would be late
		server := p.Server(slog.New(slog.DiscardHandler))
		t.Cleanup(func() { p.Close(); server.Close() })
		serve = append(serve, func() { _ = server.Serve(tls.NewListener(listener, server.TLSConfig)) })
	}
	for _, run := range serve {
		go run()
	}
	return peers, guests
}

func expectFound(t *testing.T, asker *Peers, q model.Query, want model.Port) {
	t.Helper()
	if got := asker.Find(t.Context(), []model.Query{q}); len(got) != 1 || got[0].Name != want.Name || got[0].Binding != want.Binding {
		t.Errorf("for %+v it found %+v, want %s", q, got, want.Name)
	}
}

func TestAPortIsFoundAmongHundredsOfHosts(t *testing.T) {
	peers, guests := startHosts(t, 200)
	asker, far := peers[0], guests[117]

	began := time.Now()
	if got := asker.Find(t.Context(), []model.Query{{Network: "acme/web", IP: netip.MustParseAddr("10.0.99.99")}}); got != nil {
		t.Errorf("it found %+v", got)
	}
	t.Logf("asking all %d hosts took %s", len(peers), time.Since(began))
	if open := asker.transport.open.Load(); open > maxKept+maxCalls {
		t.Errorf("%d connections are still open", open)
	}

	expectFound(t, asker, model.Query{Network: "acme/web", IP: far.IPs[0]}, far)
	if leads := peers[117].leads(); len(leads) != 1 || leads[0] != 1 {
		t.Errorf("for the way back, hosts %v are asked first", leads)
	}
	expectFound(t, peers[117], model.Query{Network: "acme/web", MAC: guests[0].MAC}, guests[0])
}

func TestEveryKindOfQueryIsAnswered(t *testing.T) {
	peers, guests := startHosts(t, 2)
	far := guests[1]
	for _, q := range []model.Query{
		{Port: far.Name},
		{Network: "acme/web", MAC: far.MAC},
		{Network: "acme/web", IP: far.AllowedAddresses[0]},
		{Network: "acme/web", IP: model.LinkLocal(far.MAC)},
		{Number: model.PortNumber{Host: 2, Number: 7}},
	} {
		expectFound(t, peers[0], q, far)
	}
	if got, err := peers[0].ask(t.Context(), 2, []model.Query{{Network: "twin/web", IP: far.IPs[0]}, {Network: "twin/web", MAC: far.MAC}}); got != nil || err != nil {
		t.Errorf("another tenant's query found %+v: %v", got, err)
	}
}

func TestAHostNamesItsOwnOfThoseWhoShareAnAddress(t *testing.T) {
	v := &model.View{Hosts: map[model.HostName]model.Host{}, Ports: map[model.PortName]model.Port{}}
	for id := range model.HostID(20) {
		h := model.Host{Name: model.HostName(fmt.Sprint("h", 1+id)), ID: 1 + id}
		v.Hosts[h.Name], v.Ports[guestOf(h).Name] = h, guestOf(h)
	}
	for name := range maps.Keys(v.Hosts) {
		if p, _ := newIndex(v, name).find(model.Query{Network: "acme/web", IP: netip.MustParseAddr("10.0.200.1")}); p.Binding.Host != name {
			t.Errorf("%s names %q", name, p.Name)
		}
	}
}

func TestAHostThatAsksTooMuchIsRefusedAlone(t *testing.T) {
	peers, guests := startHosts(t, 3)
	queries := []model.Query{{Port: guests[0].Name}}
	peers[0].finder.mu.Lock()
	peers[0].finder.callers["h2"] = rate.NewLimiter(0, 1)
	peers[0].finder.mu.Unlock()
	for i, want := range []error{nil, errBusy} {
		if _, err := peers[1].ask(t.Context(), 1, queries); !errors.Is(err, want) {
			t.Errorf("call %d: got %v, want %v", i, err, want)
		}
	}
	expectFound(t, peers[2], queries[0], guests[0])

	for _, bad := range [][]model.Query{{{}}, make([]model.Query, model.MaxQueries+1)} {
		if _, err := peers[2].ask(t.Context(), 1, bad); err == nil {
			t.Errorf("%d empty queries were taken", len(bad))
		}
	}
}
