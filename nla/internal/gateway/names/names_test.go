package names

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"weft/internal/model"
	"weft/nla/internal/gateway"
	"weft/nla/internal/gateway/gatewaytest"
)

// A directory has one port that the view lacks, and tells every tenant of it.
type directory struct{}

func (directory) Resolve(_ context.Context, from model.NetworkName, name model.PortName, _ netip.Addr) ([]model.Port, error) {
	if name.Network() == "acme/down" {
		return nil, errors.New("no server answers")
	}
	if from == "acme/absent" {
		return nil, errors.New("no such network")
	}
	return []model.Port{{Name: "acme/far/away", IPs: gatewaytest.Addrs("10.7.0.7")}}, nil
}

func (directory) Find(_ context.Context, q model.Query) (*model.View, error) {
	if q.Port == "acme/web/down" || q.IP == netip.MustParseAddr("10.0.1.66") {
		return &model.View{}, errors.New("no server answers")
	}
	return gatewaytest.View(), nil
}

func TestNamesOfAPartialNetworkAreLookedUp(t *testing.T) {
	v := gatewaytest.View()
	v.Partial = map[model.NetworkName]model.Summary{"acme/web": {}, "acme/db": {}}
	delete(v.Ports, "acme/web/web2")
	delete(v.Ports, "acme/db/db1")
	for name, want := range map[string]string{
		"web2.":                      "NOERROR 10.0.1.11",
		"db1.db.acme.internal.":      "NOERROR 10.0.2.10 fd00:2::10",
		"_gateway.db.acme.internal.": "NOERROR 10.0.2.1 fd00:2::1",
		"absent.web.acme.internal.":  "NXDOMAIN in acme.internal.",
		"no_port.web.acme.internal.": "NXDOMAIN in acme.internal.",
		"down.web.acme.internal.":    "SERVFAIL",
		"10.0.1.11":                  "NOERROR web2.web.acme.internal.",
		"fd00:2::10":                 "NOERROR db1.db.acme.internal.",
		"10.0.2.100":                 "NXDOMAIN in 2.0.10.in-addr.arpa.",
		"10.0.1.66":                  "SERVFAIL",
	} {
		if got := describe(over(t, clientOf(newServer(t), v, "acme/web/web1"), packed(query(name, dns.TypeANY)), 1400)); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}

func newServer(t testing.TB) *Server {
	return NewServer(directory{}, NewUpstream(filepath.Join(t.TempDir(), "resolv.conf"), slog.New(slog.DiscardHandler)))
}

func clientOf(s *Server, v *model.View, port model.PortName) *Client {
	n := gateway.Networks(v, 9000)[port.Network()]
	return s.NewClient(func() (*gateway.Network, model.Port) { return n, v.Ports[port] })
}

func query(name string, kind uint16) *dns.Msg {
	if reverse, err := dns.ReverseAddr(name); err == nil {
		name = reverse
	}
	return new(dns.Msg).SetQuestion(name, kind)
}

func packed(q *dns.Msg) []byte {
	b, _ := q.Pack()
	return b
}

func over(t *testing.T, c *Client, query []byte, room int) *dns.Msg {
	t.Helper()
	b, wait := c.Ask(query, room)
	if wait != nil {
		b = wait(t.Context())
	}
	if b == nil {
		return nil
	}
	r := new(dns.Msg)
	if err := r.Unpack(b); err != nil || len(b) > room || !r.Response || !slices.Equal(b[:2], query[:2]) {
		t.Fatalf("%v in %d bytes: %v", err, len(b), r)
	}
	return r
}

func describe(r *dns.Msg) string {
	if r == nil {
		return "silence"
	}
	s := dns.RcodeToString[r.Rcode]
	for _, rr := range r.Answer {
		s += " " + dns.Field(rr, 1)
	}
	for _, rr := range r.Ns {
		s += " in " + rr.Header().Name
	}
	return s
}

func TestWhatATenantSees(t *testing.T) {
	const acme, twin = "acme/web/web1", "twin/web/shop"
	for _, c := range []struct {
		from model.PortName
		name string
		kind uint16
		want string
	}{
		{acme, "web1.web.acme.internal.", dns.TypeA, "NOERROR 10.0.1.10 10.0.9.10"},
		{acme, "Db1.dB.ACME.Internal.", dns.TypeAAAA, "NOERROR fd00:2::10"},
		{acme, "db1.db.acme.internal.", dns.TypeANY, "NOERROR 10.0.2.10 fd00:2::10"},
		{acme, "web2.web.acme.internal.", dns.TypeAAAA, "NOERROR in acme.internal."},
		{acme, "web2.", dns.TypeA, "NOERROR 10.0.1.11"},
		{acme, "web2.", dns.TypeAAAA, "NOERROR in ."},
		{acme, "db1.", dns.TypeA, "NXDOMAIN in ."},
		{acme, "_gateway.db.acme.internal.", dns.TypeA, "NOERROR 10.0.2.1"},
		{acme, "web.acme.internal.", dns.TypeA, "NOERROR in acme.internal."},
		{acme, "far.acme.internal.", dns.TypeA, "NOERROR in acme.internal."},
		{acme, "absent.acme.internal.", dns.TypeA, "NXDOMAIN in acme.internal."},
		{acme, "down.acme.internal.", dns.TypeA, "NXDOMAIN in acme.internal."},
		{acme, "web2.", dns.TypeHTTPS, "NOERROR in ."},
		{acme, "com.", dns.TypeDS, "REFUSED"},
		{acme, "_dns.resolver.arpa.", dns.TypeSVCB, "NOERROR in resolver.arpa."},
		{acme, "nas.home.arpa.", dns.TypeA, "NXDOMAIN in home.arpa."},
		{acme, "acme.internal.", dns.TypeNS, "NOERROR _gateway.web.acme.internal."},
		{acme, "acme.internal.", dns.TypeSOA, "NOERROR _gateway.web.acme.internal."},
		{acme, "internal.", dns.TypeA, "NOERROR in internal."},
		{acme, "nobody.web.acme.internal.", dns.TypeA, "NXDOMAIN in acme.internal."},
		{acme, "www.web1.web.acme.internal.", dns.TypeA, "NXDOMAIN in acme.internal."},
		{acme, "web/web1.acme.internal.", dns.TypeA, "NXDOMAIN in acme.internal."},
		{acme, "away.far.acme.internal.", dns.TypeA, "NOERROR 10.7.0.7"},
		{acme, "nobody.far.acme.internal.", dns.TypeA, "NXDOMAIN in acme.internal."},
		{acme, "x.down.acme.internal.", dns.TypeA, "SERVFAIL"},
		{acme, "shop.web.twin.internal.", dns.TypeA, "NXDOMAIN in internal."},
		{acme, "twin.internal.", dns.TypeSOA, "NXDOMAIN in internal."},
		{acme, "absent.internal.", dns.TypeSOA, "NXDOMAIN in internal."},
		{acme, "example.com.", dns.TypeA, "REFUSED"},

		{acme, "10.0.1.10", dns.TypePTR, "NOERROR web1.web.acme.internal."},
		{twin, "10.0.1.10", dns.TypePTR, "NOERROR shop.web.twin.internal."},
		{acme, "fd00:2::10", dns.TypePTR, "NOERROR db1.db.acme.internal."},
		{acme, "10.0.2.1", dns.TypePTR, "NOERROR _gateway.db.acme.internal."},
		{acme, "10.0.1.10", dns.TypeTXT, "NOERROR in 1.0.10.in-addr.arpa."},
		{acme, "10.0.1.99", dns.TypePTR, "NXDOMAIN in 1.0.10.in-addr.arpa."},
		{acme, "010.1.0.10.in-addr.arpa.", dns.TypePTR, "NXDOMAIN in 1.0.10.in-addr.arpa."},
		{acme, "0.10.in-addr.arpa.", dns.TypePTR, "NOERROR in 10.in-addr.arpa."},
		{acme, "10.7.0.7", dns.TypePTR, "NOERROR away.far.acme.internal."},
		{twin, "10.7.0.7", dns.TypePTR, "NXDOMAIN in 10.in-addr.arpa."},
		{twin, "10.0.2.10", dns.TypePTR, "NXDOMAIN in 10.in-addr.arpa."},
		{acme, "198.51.100.7", dns.TypePTR, "NXDOMAIN in 100.51.198.in-addr.arpa."},
		{acme, "198.51.100.8", dns.TypePTR, "REFUSED"},
	} {
		q := query(c.name, c.kind)
		r := over(t, clientOf(newServer(t), gatewaytest.View(), c.from), packed(q), 512)
		if got := describe(r); got != c.want || r.Question[0] != q.Question[0] || len(r.Answer) > 0 && (r.Answer[0].Header().Name != q.Question[0].Name || !r.Authoritative) {
			t.Errorf("%s asks for %s: got %q, want %q\n%v", c.from, c.name, got, c.want, r)
		}
	}
}

func TestQueriesThatAreNotAnswered(t *testing.T) {
	c := clientOf(newServer(t), gatewaytest.View(), "acme/web/web1")
	for i, x := range []struct {
		spoil func(*dns.Msg)
		want  string
	}{
		{func(q *dns.Msg) { q.Response = true }, "silence"},
		{func(q *dns.Msg) { q.Opcode = dns.OpcodeUpdate }, dns.RcodeToString[dns.RcodeNotImplemented]},
		{func(q *dns.Msg) { q.Question = nil }, "FORMERR"},
		{func(q *dns.Msg) { q.Question = append(q.Question, q.Question...) }, "FORMERR"},
		{func(q *dns.Msg) { q.SetEdns0(512, false).SetEdns0(512, false) }, "FORMERR"},
		{func(q *dns.Msg) { q.SetEdns0(512, false).IsEdns0().SetVersion(1) }, dns.RcodeToString[dns.RcodeBadVers]},
		{func(q *dns.Msg) { q.Question[0].Qclass = dns.ClassCHAOS }, "REFUSED"},
		{func(q *dns.Msg) { q.Question[0].Qtype = dns.TypeAXFR }, "REFUSED"},
	} {
		q := query("acme.internal.", dns.TypeSOA)
		x.spoil(q)
		if got := describe(over(t, c, packed(q), 512)); got != x.want {
			t.Errorf("%d: got %s, want %s", i, got, x.want)
		}
	}
	whole := packed(query("acme.internal.", dns.TypeSOA))
	for n := headerLen; n < len(whole); n++ {
		if got := describe(over(t, c, whole[:n], 512)); got != "FORMERR" {
			t.Errorf("cut after %d bytes: got %s", n, got)
		}
	}
}

func TestALongAnswerNeedsEDNSOrTCP(t *testing.T) {
	v := gatewaytest.View()
	gatewaytest.Change(v.Ports, "acme/web/web2", func(p *model.Port) { p.IPs = slices.Repeat(p.IPs, 60) })
	c, q := clientOf(newServer(t), v, "acme/web/web1"), query("web2.", dns.TypeA)
	if r := over(t, c, packed(q), 1400); !r.Truncated || r.IsEdns0() != nil {
		t.Errorf("without EDNS: %v", r.MsgHdr)
	}
	edns := packed(q.Copy().SetEdns0(4096, true))
	if r := over(t, c, edns, 1400); r.Truncated || len(r.Answer) != 60 || !r.IsEdns0().Do() {
		t.Errorf("with EDNS: %v", r)
	}
	if r := over(t, c, edns, 700); !r.Truncated || r.IsEdns0() == nil {
		t.Errorf("over a small MTU: %v", r.MsgHdr)
	}

	near, far := net.Pipe()
	defer near.Close()
	go c.Converse(t.Context(), far)
	framed := append([]byte{0, byte(len(packed(q)))}, packed(q)...)
	go func() { _, _ = near.Write(slices.Repeat(framed, 3)) }()
	for range 3 {
		if r, err := (&dns.Conn{Conn: near}).ReadMsg(); err != nil || len(r.Answer) != 60 {
			t.Fatalf("over TCP: %v, %v", r, err)
		}
	}
}

// resolverOnLoopback answers "long.example." only over TCP, and notes in each answer the
// options that it got. NAME.alias. leads to NAME.
func resolverOnLoopback(t *testing.T) uint16 {
	handler := dns.HandlerFunc(func(w dns.ResponseWriter, q *dns.Msg) {
		r, name := new(dns.Msg).SetReply(q), q.Question[0].Name
		if r.Truncated = name == "long.example." && w.LocalAddr().Network() == "udp"; !r.Truncated {
			if target, ok := strings.CutSuffix(name, "alias."); ok {
				alias, _ := dns.NewRR(name + " CNAME " + target)
				r.Answer, name = []dns.RR{alias}, target
			}
			rr, _ := dns.NewRR(fmt.Sprintf("%s TXT %d-options", name, len(q.IsEdns0().Option)))
			extra, _ := dns.NewRR("host.corp.internal. A 198.51.100.7")
			r.Answer, r.Extra = append(r.Answer, rr), []dns.RR{extra}
		}
		_ = w.WriteMsg(r.SetEdns0(4096, false))
	})
	for {
		tcp, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { tcp.Close() })
		if udp, err := net.ListenPacket("udp", tcp.Addr().String()); err == nil {
			t.Cleanup(func() { udp.Close() })
			go func() { _ = dns.ActivateAndServe(tcp, nil, handler) }()
			go func() { _ = dns.ActivateAndServe(nil, udp, handler) }()
			return netip.MustParseAddrPort(tcp.Addr().String()).Port()
		}
	}
}

func TestForwarding(t *testing.T) {
	s, v := newServer(t), gatewaytest.View()
	s.upstream.port = resolverOnLoopback(t)
	gatewaytest.Change(v.Routers, "acme/main", func(r *model.Router) { r.NAT = true })
	check := func(from model.PortName, name, want string) {
		t.Helper()
		q := query(name, dns.TypeTXT).SetEdns0(1232, false)
		q.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_NSID{Code: dns.EDNS0NSID}}
		if r := over(t, clientOf(s, v, from), packed(q), 1400); !strings.HasPrefix(describe(r), want) || len(r.Extra) != 1 {
			t.Errorf("%s asks for %s: want %s, got %v", from, name, want, r)
		}
	}
	configure := func(text string) {
		if err := os.WriteFile(s.upstream.path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	check("acme/web/web1", "example.com.", "SERVFAIL")
	configure("search example\n")
	check("acme/web/web1", "example.com.", "SERVFAIL")
	configure("nameserver 127.0.0.1\n")
	for _, name := range []string{"example.com.", "long.example.", "192.0.2.1"} {
		check("acme/web/web1", name, "NOERROR 0-options")
	}
	for _, name := range []string{"192.168.0.1", "fe80::1", "198.51.100.7", "printer.local.", "host.corp.internal."} {
		check("acme/web/web1", name, "NXDOMAIN")
	}
	check("acme/web/web1", "example.com.alias.", "NOERROR example.com. 0-options")
	check("acme/web/web1", "host.corp.internal.alias.", "NXDOMAIN host.corp.internal. in internal.")
	check("acme/web/web1", "1.0.168.192.in-addr.arpa.alias.", "NXDOMAIN 1.0.168.192.in-addr.arpa. in 168.192.in-addr.arpa.")
	check("acme/web/web1", "away.far.acme.internal.alias.", "NOERROR away.far.acme.internal. in acme.internal.")
	check("twin/web/shop", "example.com.", "REFUSED")
	gatewaytest.Change(v.Ports, "twin/web/shop", func(p *model.Port) { p.PublicIPs = gatewaytest.Addrs("203.0.113.1") })
	check("twin/web/shop", "example.com.", "NOERROR")
}

func TestNoPortTakesAllTheWaiting(t *testing.T) {
	s, q := newServer(t), packed(query("away.far.acme.internal.", dns.TypeA))
	fill := func() (c *Client, waits []func(context.Context) []byte) {
		for c = clientOf(s, gatewaytest.View(), "acme/web/web1"); ; {
			_, wait := c.Ask(q, 512)
			if wait == nil {
				return c, waits
			}
			waits = append(waits, wait)
		}
	}
	for range maxWaiting / maxWaitingPerPort {
		if _, waits := fill(); len(waits) != maxWaitingPerPort {
			t.Fatalf("a port has %d waiting", len(waits))
		}
	}
	c, waits := fill()
	if len(waits) != minWaitingPerPort {
		t.Fatalf("the last port has %d waiting", len(waits))
	}
	waits[0](t.Context())
	if got := describe(over(t, c, q, 512)); got != "NOERROR 10.7.0.7" {
		t.Errorf("after one has ended: %s", got)
	}
}

func TestAConnectionsQueriesArePaced(t *testing.T) {
	v := gatewaytest.View()
	gatewaytest.Change(v.Routers, "acme/main", func(r *model.Router) { r.NAT = true })
	for name, perSecond := range map[string]int{"web2.": streamRate, "example.com.": forwardRate} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			defer near.Close()
			go func() {
				defer far.Close()
				clientOf(newServer(t), v, "acme/web/web1").Converse(t.Context(), far)
			}()
			stream, began := dns.Conn{Conn: near}, time.Now()
			for range 3 * perSecond {
				_ = stream.WriteMsg(query(name, dns.TypeA))
				if _, err := stream.ReadMsg(); err != nil {
					t.Fatal(err)
				}
			}
			if took := time.Since(began).Round(time.Second / 10); took != time.Second {
				t.Errorf("%s: a burst and a second's worth took %s on the test's clock", name, took)
			}
		})
	}
}

func FuzzAsk(f *testing.F) {
	for _, name := range []string{"shop.web.twin.internal.", "x.far.twin.internal.", "shop.", "10.0.1.10", "fd00:1::10"} {
		f.Add(packed(query(name, dns.TypeANY).SetEdns0(1232, true)))
	}
	s, v := newServer(f), gatewaytest.View()
	f.Fuzz(func(t *testing.T, query []byte) {
		if got := describe(over(t, clientOf(s, v, "twin/web/shop"), query, 512)); strings.Contains(got, "acme") || strings.Contains(got, " fd00:") {
			t.Errorf("the twin learns %s", got)
		}
	})
}
