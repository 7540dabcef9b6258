package slowpath

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/miekg/dns"

	"weft/internal/model"
	"weft/nla/internal/datapath"
	"weft/nla/internal/gateway"
	"weft/nla/internal/gateway/gatewaytest"
	"weft/nla/internal/slowpath/wire"
)

const advert = "fe80::77:65ff:fe66:7401->ff02::1 RouterAdvertisement"

func dnsQuestion(name string) []byte {
	b, _ := new(dns.Msg).SetQuestion(name, dns.TypeA).Pack()
	return b
}

func lookup(src, dst, name string) []byte {
	return routed(src, dst).UDP(wire.Datagram{SrcPort: 40000, DstPort: 53, Data: dnsQuestion(name)})
}

func solicitation(hops uint8) []byte {
	h := routed("fe80::1", "ff02::2")
	h.Hops = hops
	return h.ICMP([]byte{layers.ICMPv6TypeRouterSolicitation, 7: 0})
}

func join(group byte) []byte {
	return routed("10.0.1.10", "239.0.0.1").IGMP([]byte{0x16, 0, 0, 0, 239, 0, 0, group})
}

func TestTheErrorsOfARouter(t *testing.T) {
	later := probe("10.0.1.10", "8.8.8.8")
	later[14+7] = 1
	onHost(t, func(h *host) {
		for _, c := range []struct {
			from   datapath.Slot
			errand datapath.Errand
			frame  []byte
			want   string
		}{
			{web1, datapath.Expired, probe("10.0.9.10", "10.0.2.10"), "10.0.9.1->10.0.9.10 TimeExceeded(TTLExceeded)"},
			{web1, datapath.Expired, probe("fd00:1::10", "fd00:2::10"), "fd00:1::1->fd00:1::10 TimeExceeded(HopLimitExceeded)"},
			{web1, datapath.NoRoute, probe("10.0.1.10", "8.8.8.8"), "10.0.1.1->10.0.1.10 DestinationUnreachable(Net)"},
			{web1, datapath.NoRoute, probe("fe80::1", "2001:db8::1"), "fe80::77:65ff:fe66:7401->fe80::1 DestinationUnreachable(NoRouteToDst)"},
			{web1, datapath.Forbidden, probe("10.0.1.10", "198.51.100.7"), "10.0.1.1->10.0.1.10 DestinationUnreachable(CommAdminProhibited)"},
			{web1, datapath.NoNeighbour, probe("10.0.1.10", "10.0.2.77"), "10.0.1.1->10.0.1.10 DestinationUnreachable(Host)"},
			{web1, datapath.NoNeighbour, probe("fd00:1::10", "fd00:2::77"), "fd00:1::1->fd00:1::10 DestinationUnreachable(AddressUnreachable)"},
			{db1, datapath.NoNeighbour, probe("10.0.2.10", "10.0.1.11"), "10.0.2.1->10.0.2.10 DestinationUnreachable(Host)"},
			{web1, datapath.Serve, probe("10.0.1.10", "10.0.2.1"), "10.0.2.1->10.0.1.10 DestinationUnreachable(Port)"},
			{lan, datapath.Serve, probe("10.0.3.50", "10.0.3.1"), "10.0.3.1->10.0.3.50 DestinationUnreachable(Port)"},
			{web1, datapath.Serve, routed("10.0.1.10", "10.0.1.1").IGMP(make([]byte, 8)), "10.0.1.1->10.0.1.10 DestinationUnreachable(Protocol)"},

			{web1, datapath.Expired, routed("10.0.1.10", "8.8.8.8").ICMP([]byte{layers.ICMPv4TypeTimeExceeded, 7: 0}), ""},
			{web1, datapath.Expired, routed("fd00:1::10", "fd00:2::10").ICMP([]byte{layers.ICMPv6TypePacketTooBig, 7: 0}), ""},
			{web1, datapath.Expired, later, ""},
			{web1, datapath.NoRoute, probe("10.0.1.10", "239.1.1.1"), ""},
			{web1, datapath.NoRoute, probe("0.0.0.0", "8.8.8.8"), ""},
			{web1, datapath.NoNeighbour, probe("10.0.1.10", "10.0.3.255"), ""},
			{shop, datapath.Serve, probe("10.0.1.10", "10.0.2.1"), ""},
		} {
			h.hand(c.from, c.errand, c.frame)
			h.wrote(slices.DeleteFunc([]string{c.want}, func(s string) bool { return s == "" })...)
		}
	})
}

func TestErrorsAreLimitedForEachPort(t *testing.T) {
	onHost(t, func(h *host) {
		for range errorBurst + 50 {
			h.hand(web1, datapath.Expired, probe("10.0.1.10", "10.0.2.10"))
		}
		if got, _ := h.take(); len(got) != errorBurst {
			t.Errorf("got %d errors", len(got))
		}
		h.hand(db1, datapath.Expired, probe("10.0.2.10", "10.0.1.10"))
		h.wrote("10.0.2.1->10.0.2.10 TimeExceeded(TTLExceeded)")
	})
}

func TestARoutedPacketMustFitBothNetworks(t *testing.T) {
	onHost(t, func(h *host) {
		for dst, want := range map[string]uint16{"10.0.2.10": 1300, "172.20.1.1": 1300, "10.0.3.9": mtu, "8.8.8.8": mtu, "10.0.2.1": mtu} {
			frame := routed("10.0.1.10", dst).UDP(wire.Datagram{Data: make([]byte, 1472)})
			frame[14+6] = 0x40 // don't fragment
			h.hand(web1, datapath.TooBig, frame)
			_, frames := h.take()
			if got := describe(frames[0]); got != "10.0.1.1->10.0.1.10 DestinationUnreachable(FragmentationNeeded)" || binary.BigEndian.Uint16(frames[0][14+20+6:]) != want {
				t.Errorf("to %s: got %s, %.42x", dst, got, frames[0])
			}
		}
	})
}

func TestANextHopIsSought(t *testing.T) {
	const request = "who has 10.0.2.100, tell 10.0.2.1"
	onHost(t, func(h *host) {
		for range maxHeldPerHop + 1 {
			h.hand(web1, datapath.NoNeighbour, probe("10.0.1.10", "10.0.2.100"))
		}
		h.saw("send 42 bytes into 2")
		time.Sleep(requestInterval + longestPollGap)
		h.wrote(request)
		h.known.Store(addr("10.0.2.100"), true)
		time.Sleep(longestPollGap)
		h.saw(slices.Repeat([]string{"replay 47 bytes from 3"}, maxHeldPerHop)...)

		h.hand(web1, datapath.Stale, probe("10.0.1.10", "10.0.2.100"))
		time.Sleep(time.Minute)
		h.wrote(request)
	})
}

func TestASilentNextHopIsUnreachable(t *testing.T) {
	onHost(t, func(h *host) {
		h.hand(web1, datapath.NoNeighbour, probe("fd00:1::10", "fd00:2::100"))
		time.Sleep(maxRequests*requestInterval - time.Nanosecond)
		h.wrote(slices.Repeat([]string{"fd00:2::1->ff02::1:ff00:100 NeighborSolicitation"}, maxRequests)...)
		time.Sleep(longestPollGap)
		h.wrote("fd00:1::1->fd00:1::10 DestinationUnreachable(AddressUnreachable)")

		for i := range 200 {
			h.hand(web1, datapath.NoNeighbour, probe("10.0.1.10", fmt.Sprint("10.0.3.", 2+i)))
		}
		h.saw(slices.Repeat([]string{"send 42 bytes into 3"}, maxSearches)...)
	})
}

func TestWhenAdvertisementsAreSent(t *testing.T) {
	onHost(t, func(h *host) {
		h.hand(web1, datapath.Serve, solicitation(255))
		h.wrote(advert)
		h.hand(web1, datapath.Serve, solicitation(254))
		h.hand(shop, datapath.Serve, solicitation(255)) // has no IPv6
		h.show(gatewaytest.View())
		h.wrote()
		time.Sleep(gateway.Refresh)
		h.wrote(advert, advert)

		v := gatewaytest.View()
		gatewaytest.Change(v.Networks, "acme/web", func(n *model.Network) { n.MTU-- })
		gatewaytest.Change(v.Networks, "acme/db", func(n *model.Network) { n.NoDHCP = true })
		h.show(v)
		h.wrote(advert)
		time.Sleep(gateway.Refresh)
		h.wrote(advert)
	})
}

func TestGroupsAreToldToTheAgent(t *testing.T) {
	onHost(t, func(h *host) {
		time.Sleep(time.Second)
		h.hand(web1, datapath.Membership, join(1))
		h.hand(lan, datapath.Membership, join(2))
		h.saw("acme/web/web1 has joined [239.0.0.1]")
		time.Sleep(5 * time.Minute)
		const query4, query6 = "deliver 50 bytes to 3", "deliver 90 bytes to 3"
		h.saw(query4, query6, query4, query6, "acme/web/web1 has joined []")
	})
}

func TestAFragmentedPingIsAnswered(t *testing.T) {
	onHost(t, func(h *host) {
		for _, c := range []struct {
			guest, gateway string
			request        byte
		}{{"10.0.1.10", "10.0.1.1", layers.ICMPv4TypeEchoRequest}, {"fd00:1::10", "fd00:2::1", layers.ICMPv6TypeEchoRequest}} {
			ping := routed(c.guest, c.gateway).ICMP(append([]byte{c.request, 7: 0}, payload(0, 4000)...))
			p, _ := wire.Parse(ping)
			h.hand(web1, datapath.Serve, ping)
			_, frames := h.take()
			var r wire.Reassembler
			var reply wire.Packet
			for _, frame := range frames {
				piece, _ := wire.Parse(frame)
				if reply, _ = r.Add(piece); len(piece.IP) > mtu {
					t.Errorf("a fragment of %d bytes", len(piece.IP))
				}
			}
			if len(frames) != 3 || reply.Src != p.Dst || !bytes.Equal(reply.Payload[4:], p.Payload[4:]) {
				t.Errorf("%s: got %d frames, which make %.60x", c.gateway, len(frames), reply.IP)
			}
		}
	})
}

func TestAStuckPortDelaysNoOther(t *testing.T) {
	onHost(t, func(h *host) {
		h.onDelivery(func(to datapath.Slot, _ []byte) {
			if to == web1 {
				<-h.t.Context().Done()
			}
		})
		for range 10 * backlog {
			h.hand(web1, datapath.Serve, lookup("10.0.1.10", "10.0.1.1", "web1."))
			h.hand(db1, datapath.Serve, lookup("10.0.2.10", "10.0.2.1", "x.far.acme.internal."))
		}
		h.hand(shop, datapath.Serve, lookup("10.0.1.10", "10.0.1.1", "shop."))
		h.wrote("10.0.1.1->10.0.1.10 No Error 10.0.1.10")
	})
}

func TestASlotsNextGuestGetsNoLateAnswer(t *testing.T) {
	onHost(t, func(h *host) {
		h.hand(web1, datapath.Serve, lookup("10.0.1.10", "10.0.1.1", "x.far.acme.internal."))
		h.saw()
		h.Show(Scene{View: gatewaytest.View(), MaxMTU: mtu, Guests: map[datapath.Slot]Guest{web1: {"", "twin/web"}}})
		time.Sleep(time.Minute)
		h.saw()
	})
}

func TestAHeldFrameDoesNotPassForTheNextGuests(t *testing.T) {
	onHost(t, func(h *host) {
		h.hand(web1, datapath.Miss, probe("10.0.1.10", "10.0.1.11"))
		h.saw("ask")
		h.Show(Scene{View: gatewaytest.View(), MaxMTU: mtu, Guests: map[datapath.Slot]Guest{web1: {"", "twin/web"}}})
		h.answer()
		h.saw()
	})
}

func TestRelayedBroadcastsAreLimited(t *testing.T) {
	mac := gatewaytest.MAC(1)
	discover, _ := dhcpv4.NewDiscovery(mac[:])
	frame := routed("0.0.0.0", "255.255.255.255").UDP(wire.Datagram{SrcPort: 68, DstPort: 67, Data: discover.ToBytes()})
	copy(frame[len(mac):], mac[:])
	onHost(t, func(h *host) {
		v := gatewaytest.View()
		gatewaytest.Change(v.Networks, "acme/web", func(n *model.Network) { n.DHCPRelay = gatewaytest.Addrs("10.0.3.5") })
		h.show(v)
		for range 2 * broadcastRate {
			h.hand(web1, datapath.Serve, frame)
		}
		h.saw(slices.Repeat([]string{fmt.Sprintf("send %d bytes into 3", len(frame))}, broadcastRate)...)
	})
}

func TestAPanicCostsOnePacket(t *testing.T) {
	onHost(t, func(h *host) {
		h.onDelivery(func(datapath.Slot, []byte) { panic("a bug") })
		h.hand(web1, datapath.Serve, lookup("10.0.1.10", "10.0.1.1", "web1."))
		h.hand(web1, datapath.Serve, lookup("10.0.1.10", "10.0.1.1", "x.far.acme.internal."))
		h.answer()
		if got, _ := h.take(); len(got) != 1 || !strings.Contains(got[0], `port=acme/web/web1 panic="a bug"`) {
			t.Errorf("got %q", got)
		}
		h.onDelivery(func(datapath.Slot, []byte) {})
		h.hand(web1, datapath.Serve, lookup("fd00:1::10", "fd00:1::1", "web2."))
		h.wrote("fd00:1::1->fd00:1::10 No Error 10.0.1.11")
	})
}

func FuzzErrands(f *testing.F) {
	mac := gatewaytest.MAC(1)
	discover, _ := dhcpv4.NewDiscovery(mac[:])
	for _, frame := range [][]byte{
		probe("10.0.1.10", "10.0.2.100"), probe("fd00:1::10", "fd00:1::1"), solicitation(255), join(1),
		lookup("10.0.1.10", "10.0.1.1", "db1.db.acme.internal."),
		routed("0.0.0.0", "255.255.255.255").UDP(wire.Datagram{SrcPort: 68, DstPort: 67, Data: discover.ToBytes()}),
		routed("10.0.1.10", "10.0.1.1").ICMP([]byte{layers.ICMPv4TypeEchoRequest, 2000: 0}),
	} {
		for errand := range datapath.Stale {
			f.Add(uint8(errand), frame)
		}
	}
	f.Fuzz(func(t *testing.T, errand uint8, frame []byte) {
		if p, ok := wire.Parse(frame); ok && p.Protocol == layers.IPProtocolTCP {
			t.Skip("FuzzTCP has these: the stack can't run on the test's clock")
		}
		onHost(t, func(h *host) {
			h.hand(web1, 1+datapath.Errand(errand)%datapath.Stale, frame)
			time.Sleep(5 * time.Second)
			events, frames := h.take()
			for i, e := range events {
				p, isIP := wire.Parse(frames[i])
				switch verb, _, _ := strings.Cut(e, " "); {
				case strings.Contains(e, "panic"),
					verb == "deliver" && (!isIP || !strings.HasSuffix(e, " to 3") || len(p.IP) > mtu),
					verb == "send" && strings.HasSuffix(e, " into 4"):
					t.Errorf("%s: %x", e, frames[i])
				}
			}
		})
	})
}
