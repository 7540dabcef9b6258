package slowpath

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/insomniacslk/dhcp/dhcpv4"

	"weft/encap"
	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway"
	"weft/nla/internal/gateway/gatewaytest"
	"weft/nla/internal/slowpath/wire"
)

// partialView has all networks but acme/lan in part.
func partialView() *model.View {
	v := gatewaytest.View()
	v.Partial = map[model.NetworkName]model.Summary{"acme/web": {}, "acme/db": {}, "twin/web": {}}
	return v
}

func onPartialHost(t *testing.T, story func(*host)) {
	onHost(t, func(h *host) {
		h.show(partialView())
		h.take()
		story(h)
	})
}

func describeQueries(queries []model.Query) string {
	var words []string
	for _, q := range queries {
		switch {
		case q.IP.IsValid():
			words = append(words, fmt.Sprint(q.IP, " in ", q.Network))
		case q.Number.Host != 0:
			words = append(words, fmt.Sprintf("number %d of host %d", q.Number.Number, q.Number.Host))
		default:
			words = append(words, fmt.Sprint(q.MAC, " in ", q.Network))
		}
	}
	return strings.Join(words, ", ")
}

func (h *host) find(queries string) { h.answerTo(queries) <- struct{}{} }

// between gives a frame other MACs.
func between(src, dst encap.MAC, frame []byte) []byte {
	return slices.Concat(dst[:], src[:], frame[2*len(src):])
}

func whoHas(from byte, target netip.Addr) []byte {
	sender := addr("10.0.1.10")
	if target.Is6() {
		sender = addr("fd00:1::10")
	}
	frame := wire.Solicitation(sender, target)
	return between(gatewaytest.MAC(from), encap.MAC(frame), frame)
}

func TestWhatAFrameAsksFor(t *testing.T) {
	own, other := gatewaytest.MAC(1), gatewaytest.MAC(7)
	theirs := model.LinkLocal(other)
	h := new(host)
	h.known.Store(addr("10.0.2.100"), true)
	v := partialView()
	for _, c := range []struct {
		name  string
		frame []byte
		want  string
		whole bool
	}{
		{"ARP", whoHas(1, addr("10.0.9.77")), "10.0.9.77 in acme/web", false},
		{"a solicitation", whoHas(1, addr("fd00:1::77")), "fd00:1::77 in acme/web", false},
		{"one for a MAC's address", whoHas(1, theirs), "fe80::ff:fe00:7 in acme/web", false},
		{"one for a chosen address", whoHas(1, addr("fe80::1234")), "", false},
		{"ARP for another network's address", whoHas(1, addr("10.0.2.77")), "", false},
		{"a neighbour's packet", between(own, other, probe("10.0.1.10", "10.0.1.77")), "02:00:00:00:00:07 in acme/web, 10.0.1.77 in acme/web", false},
		{"no IP", between(own, other, make([]byte, 60)), "02:00:00:00:00:07 in acme/web", false},
		{"another's MAC", between(other, wire.BroadcastMAC, probe("10.0.1.10", "10.0.1.255")), "02:00:00:00:00:07 in acme/web", false},
		{"another's link-local address", between(own, wire.BroadcastMAC, probe(theirs.String(), "ff02::1")), "fe80::ff:fe00:7 in acme/web", false},
		{"a routed packet", probe("fd00:1::10", "fd00:2::77"), "fd00:2::77 in acme/db", false},
		{"a static route", probe("10.0.1.10", "172.20.0.1"), "10.0.2.10 in acme/db", false},
		{"a shared address", probe("10.0.1.10", "10.0.2.100"), "10.0.2.100 in acme/db, 02:00:00:00:00:63 in acme/db", false},
		{"a whole network", probe("10.0.1.10", "10.0.3.77"), "", true},
		{"the outside", probe("10.0.1.10", "203.0.113.1"), "", false},
		{"a runt", make([]byte, 7), "", false},
	} {
		q := outboundQuestion(gateway.Networks(v, mtu)["acme/web"], v.Ports["acme/web/web1"], c.frame, h)
		if got := describeQueries(q.queries[:q.count]); got != c.want || q.whole != c.whole {
			t.Errorf("%s asks for %q, and for whole networks %v; want %q and %v", c.name, got, q.whole, c.want, c.whole)
		}
	}
}

func FuzzQuestionsStayWithTheTenant(f *testing.F) {
	for _, frame := range [][]byte{whoHas(1, addr("10.0.1.77")), whoHas(1, addr("fd00:1::77")), probe("10.0.1.10", "172.20.0.1")} {
		f.Add(frame)
	}
	v := partialView()
	n := gateway.Networks(v, mtu)["acme/web"]
	f.Fuzz(func(t *testing.T, frame []byte) {
		for _, q := range []question{outboundQuestion(n, v.Ports["acme/web/web1"], frame, new(host)), inboundQuestion(n, frame)} {
			for _, query := range q.queries[:q.count] {
				if query.Network.Tenant() != "acme" {
					t.Errorf("it asks for %+v", query)
				}
			}
		}
	})
}

func TestASlowLookupHoldsUpOnlyItsOwnFrames(t *testing.T) {
	onPartialHost(t, func(h *host) {
		const slow, quick = "10.0.2.66 in acme/db", "10.0.2.77 in acme/db"
		first := probe("10.0.1.10", "10.0.2.66")
		h.hand(web1, datapath.Miss, first)
		h.saw("look up " + slow)
		h.hand(web1, datapath.Miss, append(first, 0))
		h.hand(web1, datapath.Miss, probe("10.0.1.10", "10.0.2.77"))
		h.saw("look up " + quick)
		h.find(quick)
		h.wrote("10.0.1.10->10.0.2.77")

		h.find(slow)
		h.saw(fmt.Sprintf("replay %d bytes from 3", len(first)), "look up "+slow)
		h.find(slow)
		h.saw(fmt.Sprintf("replay %d bytes from 3", len(first)+1))
	})
}

func TestAScannerHoldsUpNobodyElse(t *testing.T) {
	onPartialHost(t, func(h *host) {
		next := addr("fd00:1::1000")
		scan := func(slot datapath.Slot, mac byte, count int) (asked int) {
			for range count {
				next = next.Next()
				h.hand(slot, datapath.Miss, whoHas(mac, next))
			}
			events, _ := h.take()
			return len(slices.DeleteFunc(events, func(e string) bool { return !strings.HasPrefix(e, "look up") }))
		}
		if asked := scan(web1, 1, 2*maxLanesPerParty); asked != maxLanesPerParty {
			t.Errorf("one guest has %d lookups under way", asked)
		}
		h.hand(shop, datapath.Miss, whoHas(4, addr("10.0.1.77")))
		h.saw("look up 10.0.1.77 in twin/web")
		h.hand(web1, datapath.Stranger, between(model.GatewayMAC, gatewaytest.MAC(1), probe("10.0.2.77", "10.0.1.10")))
		h.saw("look up 10.0.2.77 in acme/db")
	})
}

func TestNewQuestionsArePaced(t *testing.T) {
	onPartialHost(t, func(h *host) {
		began, next := time.Now(), addr("fd00:1::1000")
		for range askBurst + askRate {
			next = next.Next()
			h.hand(web1, datapath.Miss, whoHas(1, next))
			h.find(fmt.Sprint(next, " in acme/web"))
			h.take()
		}
		if took := time.Since(began).Round(10 * time.Millisecond); took != time.Second {
			t.Errorf("the questions after the burst took %s", took)
		}
	})
}

func TestAStrangersFrameIsOnlyForTheGuestThatItCameFor(t *testing.T) {
	onPartialHost(t, func(h *host) {
		const sender = "10.0.1.77 in acme/web, 02:00:00:00:00:07 in acme/web"
		frame := between(gatewaytest.MAC(7), gatewaytest.MAC(1), probe("10.0.1.77", "10.0.1.10"))
		h.hand(web1, datapath.Stranger, frame)
		h.find(sender)
		h.saw("look up "+sender, fmt.Sprintf("inspect %d bytes for 3", len(frame)))

		h.hand(web1, datapath.Stranger, frame)
		h.saw("look up " + sender)
		h.Show(Scene{View: partialView(), MaxMTU: mtu, Guests: map[datapath.Slot]Guest{web1: {"", "twin/web"}}})
		h.find(sender)
		h.saw()
	})
}

func TestAnUnknownNumberIsLookedUp(t *testing.T) {
	onHost(t, func(h *host) {
		h.Show(Scene{View: partialView(), SourceOf: func([]byte) (model.PortNumber, bool) { return model.PortNumber{Host: 5, Number: 9}, true }})
		h.miss(datapath.UplinkSlot, 60)
		h.find("number 9 of host 5")
		h.answer()
		h.saw("look up number 9 of host 5", "ask", "replay 60 bytes from 0")
	})
}

func TestFragmentsWaitForTheirDestination(t *testing.T) {
	onPartialHost(t, func(h *host) {
		packet := build(toTarget(type4), ipv4(layers.IPProtocolUDP, 0), payload(0, 1480))
		h.hand(web1, datapath.TooBig, between(gatewaytest.MAC(1), gatewaytest.MAC(7), packet))
		events, _ := h.take()
		if len(events) != 1 || !strings.HasPrefix(events[0], "look up 02:00:00:00:00:07 in acme/web") {
			t.Fatalf("got %q", events)
		}
		close(h.answerTo(strings.TrimPrefix(events[0], "look up ")))
		events, _ = h.take()
		if got := slices.DeleteFunc(events, func(e string) bool { return strings.HasPrefix(e, "look up") }); !slices.Equal(got, []string{"replay 1458 bytes from 3", "replay 90 bytes from 3"}) {
			t.Errorf("got %q", got)
		}
	})
}

func TestARelayLooksItsServerUp(t *testing.T) {
	mac := gatewaytest.MAC(1)
	discover, _ := dhcpv4.NewDiscovery(mac[:])
	frame := routed("0.0.0.0", "255.255.255.255").UDP(wire.Datagram{SrcPort: 68, DstPort: 67, Data: discover.ToBytes()})
	onHost(t, func(h *host) {
		show := func(hasServer bool) {
			v := partialView()
			gatewaytest.Change(v.Networks, "acme/web", func(n *model.Network) { n.DHCPRelay = gatewaytest.Addrs("10.0.2.67") })
			if hasServer {
				v.Ports["acme/db/dhcp"] = model.Port{Name: "acme/db/dhcp", MAC: gatewaytest.MAC(67), IPs: gatewaytest.Addrs("10.0.2.67")}
			}
			h.show(v)
		}
		for _, want := range []encap.MAC{wire.BroadcastMAC, gatewaytest.MAC(67)} {
			show(false)
			h.hand(web1, datapath.Serve, frame)
			h.saw("look up 10.0.2.67 in acme/db")
			show(!want.IsMulticast())
			h.find("10.0.2.67 in acme/db")
			if events, frames := h.take(); len(frames) != 1 || encap.MAC(frames[0]) != want {
				t.Errorf("got %q, want one frame to %s", events, want)
			}
		}
	})
}
