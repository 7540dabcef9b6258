package dhcp

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"

	"weft/internal/model"
	"weft/nla/internal/gateway"
	"weft/nla/internal/gateway/gatewaytest"
	"weft/nla/internal/slowpath/wire"
)

const web1, db1 = "acme/web/web1", "acme/db/db1"

var (
	addr, ip = netip.MustParseAddr, net.ParseIP
	web1MAC  = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	clientID = &dhcpv6.DUIDLL{HWType: 1, LinkLayerAddr: net.HardwareAddr{9, 9, 9, 9, 9, 9}}
)

func send(v *model.View, from model.PortName, src string, message []byte) Result {
	port, d, dst := v.Ports[from], wire.Datagram{DstPort: 67, Data: message}, wire.Broadcast
	if addr(src).Is6() {
		d.DstPort, dst = 547, addr("ff02::1:2")
	}
	frame := wire.FromGateway(wire.BroadcastMAC, addr(src), dst).UDP(d)
	copy(frame[6:], port.MAC[:])
	p, _ := wire.Parse(frame)
	r, _ := Handle(gateway.Networks(v, 9000)[from.Network()], port, p)
	return r
}

func open(frame []byte) (route string, message []byte) {
	p, ok := wire.Parse(frame)
	if !ok {
		return "", nil
	}
	d, _ := p.Datagram()
	return fmt.Sprint(p.Src, " to ", p.DstMAC(), " ", netip.AddrPortFrom(p.Dst, d.DstPort)), d.Data
}

func message4(kind dhcpv4.MessageType, more ...dhcpv4.Modifier) []byte {
	m, _ := dhcpv4.New(append([]dhcpv4.Modifier{dhcpv4.WithHwAddr(web1MAC), dhcpv4.WithMessageType(kind)}, more...)...)
	return m.ToBytes()
}

func TestEveryStateOfAClient(t *testing.T) {
	const discover, request = dhcpv4.MessageTypeDiscover, dhcpv4.MessageTypeRequest
	const unicast, broadcast = "10.0.1.1 to 02:00:00:00:00:01 10.0.1.10:68", "10.0.1.1 to ff:ff:ff:ff:ff:ff 255.255.255.255:68"
	wants := func(a string) dhcpv4.Modifier { return dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(ip(a))) }
	chose := func(a string) dhcpv4.Modifier { return dhcpv4.WithOption(dhcpv4.OptServerIdentifier(ip(a))) }
	has := func(a string) dhcpv4.Modifier { return dhcpv4.WithClientIP(ip(a)) }
	for name, c := range map[string]struct {
		message []byte
		want    string
	}{
		"init":                 {message4(discover, wants("10.0.1.11")), "OFFER 10.0.1.10 for 168h0m0s, " + unicast},
		"deaf to unicast":      {message4(discover, dhcpv4.WithBroadcast(true)), "OFFER 10.0.1.10 for 168h0m0s, " + broadcast},
		"selecting":            {message4(request, wants("10.0.1.10"), chose("10.0.1.1")), "ACK 10.0.1.10 for 168h0m0s, " + unicast},
		"selecting another":    {message4(request, wants("10.0.1.10"), chose("10.0.1.2")), ""},
		"rebooting":            {message4(request, wants("10.0.9.10")), "ACK 10.0.9.10 for 168h0m0s, 10.0.9.1 to 02:00:00:00:00:01 10.0.9.10:68"},
		"rebooting, and wrong": {message4(request, wants("10.0.1.11")), "NAK 0.0.0.0 for 0s, " + broadcast},
		"renewing":             {message4(request, has("10.0.1.10"), dhcpv4.WithBroadcast(true)), "ACK 10.0.1.10 for 168h0m0s, " + unicast},
		"renewing, and wrong":  {message4(request, has("192.0.2.1")), "NAK 0.0.0.0 for 0s, " + broadcast},
		"informing":            {message4(dhcpv4.MessageTypeInform, has("10.0.1.10")), "ACK 0.0.0.0 for 0s, " + unicast},
		"releasing":            {message4(dhcpv4.MessageTypeRelease, has("10.0.1.10")), ""},
		"for another MAC":      {message4(discover, dhcpv4.WithHwAddr(net.HardwareAddr{2, 0, 0, 0, 0, 2})), ""},
	} {
		got, b := open(send(gatewaytest.View(), web1, "0.0.0.0", c.message).Reply)
		if r, err := dhcpv4.FromBytes(b); err == nil {
			got = fmt.Sprint(r.MessageType(), " ", r.YourIPAddr, " for ", r.IPAddressLeaseTime(0), ", ", got)
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}

	v := gatewaytest.View()
	if r := send(v, web1, "0.0.0.0", message4(dhcpv4.MessageTypeDecline)); !r.Declined || r.Reply != nil {
		t.Errorf("declining: %+v", r)
	}
	gatewaytest.Change(v.Networks, "acme/web", func(n *model.Network) { n.NoDHCP = true })
	if r := send(v, web1, "0.0.0.0", message4(discover)); r.Reply != nil {
		t.Error("an offer, with DHCP off")
	}
}

func TestWhatAnOfferTells(t *testing.T) {
	v := gatewaytest.View()
	offer := func(more ...dhcpv4.Modifier) (*dhcpv4.DHCPv4, int) {
		_, b := open(send(v, web1, "0.0.0.0", message4(dhcpv4.MessageTypeDiscover, more...)).Reply)
		r, err := dhcpv4.FromBytes(b)
		if err != nil {
			t.Fatal(err)
		}
		return r, 28 + len(b)
	}
	r, _ := offer(dhcpv4.WithOption(dhcpv4.OptClientIdentifier([]byte("me"))))
	mtu, _ := dhcpv4.GetUint16(dhcpv4.OptionInterfaceMTU, r.Options)
	got := fmt.Sprintln(r.SubnetMask(), r.Router(), r.DNS(), mtu, r.HostName(), r.DomainName(), r.DomainSearch(),
		string(r.Options.Get(dhcpv4.OptionClientIdentifier)), r.ClasslessStaticRoute())
	if want := "ffffff00 [10.0.1.1] [10.0.1.1] 1450 web1 web.acme.internal [web.acme.internal acme.internal] me " +
		"[route to 10.0.9.0/24 via 0.0.0.0 route to 10.0.2.0/24 via 10.0.1.1 route to 10.0.3.0/24 via 10.0.1.1 " +
		"route to 172.20.0.0/16 via 10.0.1.1 route to 0.0.0.0/0 via 10.0.1.1]\n"; got != want {
		t.Errorf("got  %swant %s", got, want)
	}

	gatewaytest.Change(v.Routers, "acme/main", func(r *model.Router) {
		for i := range byte(200) {
			r.Routes = append(r.Routes, model.StaticRoute{To: model.PrefixOf(netip.AddrFrom4([4]byte{192, 0, 2, i})), Via: addr("10.0.2.10")})
		}
	})
	for _, limit := range []int{576, 1500} {
		r, size := offer(dhcpv4.WithOption(dhcpv4.OptMaxMessageSize(uint16(limit))))
		if routes := r.ClasslessStaticRoute(); size > limit || len(routes) < 15 || routes[len(routes)-1].Dest.String() != "0.0.0.0/0" {
			t.Errorf("within %d: %d bytes, with %v", limit, size, routes)
		}
	}
}

func message6(kind dhcpv6.MessageType, options ...dhcpv6.Option) []byte {
	return (&dhcpv6.Message{MessageType: kind, Options: dhcpv6.MessageOptions{Options: options}}).ToBytes()
}

func holding(addrs ...string) dhcpv6.Option {
	ia := &dhcpv6.OptIANA{}
	for _, a := range addrs {
		ia.Options.Add(&dhcpv6.OptIAAddress{IPv6Addr: ip(a)})
	}
	return ia
}

func describe6(b []byte) string {
	r, err := dhcpv6.MessageFromBytes(b)
	if err != nil {
		return ""
	}
	words := []any{r.MessageType}
	for _, ia := range r.Options.IANA() {
		for _, a := range ia.Options.Addresses() {
			words = append(words, a.IPv6Addr, a.ValidLifetime)
		}
		if s := ia.Options.Status(); s != nil {
			words = append(words, s.StatusCode)
		}
	}
	if pd := r.Options.OneIAPD(); pd != nil {
		words = append(words, pd.Options.Status().StatusCode)
	}
	if s := r.Options.Status(); s != nil {
		words = append(words, s.StatusCode)
	}
	if name := r.Options.FQDN(); name != nil {
		words = append(words, name.DomainName)
	}
	if r.Options.DNS() != nil {
		words = append(words, r.Options.DNS(), r.Options.DomainSearchList())
	}
	return strings.TrimSpace(fmt.Sprintln(words...))
}

func TestEveryMessageOfDHCPv6(t *testing.T) {
	const lease, dns = " fd00:1::10 168h0m0s", " [fd00:1::1] [web.acme.internal acme.internal]"
	const names = " [web1.web.acme.internal]" + dns
	me, weft, other := dhcpv6.OptClientID(clientID), dhcpv6.OptServerID(serverID), dhcpv6.OptServerID(clientID)
	for i, c := range []struct {
		message []byte
		want    string
	}{
		{message6(dhcpv6.MessageTypeSolicit, me, holding()), "ADVERTISE" + lease + names},
		{message6(dhcpv6.MessageTypeSolicit, me, holding(), &dhcpv6.OptionGeneric{OptionCode: dhcpv6.OptionRapidCommit}), "REPLY" + lease + names},
		{message6(dhcpv6.MessageTypeSolicit, holding()), ""},
		{message6(dhcpv6.MessageTypeSolicit, me, weft, holding()), ""},
		{message6(dhcpv6.MessageTypeRequest, me, weft, holding("fd00:1::99"), holding(), &dhcpv6.OptIAPD{}), "REPLY" + lease + " NoAddrsAvail NoPrefixAvail" + names},
		{message6(dhcpv6.MessageTypeRequest, me, other, holding()), ""},
		{message6(dhcpv6.MessageTypeRenew, me, weft, holding("fd00:1::10")), "REPLY" + lease + names},
		{message6(dhcpv6.MessageTypeRebind, me, holding("fd00:1::99")), "REPLY" + lease + " fd00:1::99 0s" + names},
		{message6(dhcpv6.MessageTypeConfirm, me, holding("fd00:1::10")), "REPLY Success"},
		{message6(dhcpv6.MessageTypeConfirm, me, holding("fd00:1::99")), "REPLY NotOnLink"},
		{message6(dhcpv6.MessageTypeConfirm, me, holding()), ""},
		{message6(dhcpv6.MessageTypeRelease, me, weft, holding("fd00:1::10")), "REPLY Success"},
		{message6(dhcpv6.MessageTypeDecline, me, weft, holding("fd00:1::10")), "REPLY Success"},
		{message6(dhcpv6.MessageTypeInformationRequest), "REPLY" + dns},
		{message6(dhcpv6.MessageTypeInformationRequest, holding()), ""},
		{message6(dhcpv6.MessageTypeReply, me, weft), ""},
	} {
		route, b := open(send(gatewaytest.View(), web1, "fe80::1", c.message).Reply)
		if got := describe6(b); got != c.want || got != "" && route != "fe80::77:65ff:fe66:7401 to 02:00:00:00:00:01 [fe80::1]:546" {
			t.Errorf("%d: got %q, %s; want %q", i, got, route, c.want)
		}
	}
}

func relaying() *model.View {
	v := gatewaytest.View()
	gatewaytest.Change(v.Networks, "acme/web", func(n *model.Network) { n.DHCPRelay = gatewaytest.Addrs("10.0.2.10", "10.0.3.5", "fd00:2::10") })
	return v
}

// relayed checks where frames go, and returns the first one's message.
func relayed(t *testing.T, r Result, want ...string) (message []byte) {
	t.Helper()
	var got []string
	for _, f := range r.Relayed {
		route, _ := open(f.Frame)
		got = append(got, fmt.Sprint(f.VNI, ": ", route))
		_, message = open(r.Relayed[0].Frame)
	}
	if !slices.Equal(got, want) || r.Reply != nil {
		t.Fatalf("got %q, and the reply %x; want %q", got, r.Reply, want)
	}
	return message
}

func TestRelay(t *testing.T) {
	v := relaying()
	m, _ := dhcpv4.FromBytes(relayed(t, send(v, web1, "0.0.0.0", message4(dhcpv4.MessageTypeDiscover)),
		"2: 10.0.1.1 to 02:00:00:00:00:03 10.0.2.10:67", "3: 10.0.1.1 to ff:ff:ff:ff:ff:ff 10.0.3.5:67"))
	if m.HopCount != 1 || m.GatewayIPAddr.String() != "10.0.1.1" {
		t.Errorf("relayed: %s", m.Summary())
	}
	offer, _ := dhcpv4.NewReplyFromRequest(m, dhcpv4.WithYourIP(ip("10.0.1.10")))
	relayed(t, send(v, db1, "10.0.2.10", offer.ToBytes()), "1: 10.0.1.1 to 02:00:00:00:00:01 10.0.1.10:68")
	relayed(t, send(v, db1, "10.0.2.100", offer.ToBytes()))
	relayed(t, send(v, "acme/web/web2", "10.0.2.10", offer.ToBytes()))
	relayed(t, send(v, "twin/web/shop", "10.0.2.10", offer.ToBytes()))

	forward, _ := dhcpv6.RelayMessageFromBytes(relayed(t, send(v, web1, "fe80::1", message6(dhcpv6.MessageTypeSolicit)),
		"2: fd00:1::1 to 02:00:00:00:00:03 [fd00:2::10]:547"))
	back, err := dhcpv6.NewRelayReplFromRelayForw(forward, &dhcpv6.Message{MessageType: dhcpv6.MessageTypeAdvertise})
	if err != nil {
		t.Fatal(err)
	}
	if got := describe6(relayed(t, send(v, db1, "fd00:2::10", back.ToBytes()), "1: fe80::77:65ff:fe66:7401 to 02:00:00:00:00:01 [fe80::1]:546")); got != "ADVERTISE" {
		t.Errorf("the client gets %q", got)
	}
	relayed(t, send(v, db1, "fd00:2::100", back.ToBytes()))
}

func TestARelaysServerIsLeasedItsOwnAddress(t *testing.T) {
	v := gatewaytest.View()
	gatewaytest.Change(v.Networks, "acme/web", func(n *model.Network) { n.DHCPRelay = gatewaytest.Addrs("10.0.1.10") })
	if r := send(v, web1, "0.0.0.0", message4(dhcpv4.MessageTypeDiscover)); r.Reply == nil || r.Relayed != nil {
		t.Errorf("got %+v", r)
	}
}

func FuzzHandle(f *testing.F) {
	f.Add(message4(dhcpv4.MessageTypeDiscover))
	f.Add(message4(dhcpv4.MessageTypeOffer, dhcpv4.WithGatewayIP(ip("10.0.1.1")), func(m *dhcpv4.DHCPv4) { m.OpCode = dhcpv4.OpcodeBootReply }))
	f.Add(message6(dhcpv6.MessageTypeRebind, dhcpv6.OptClientID(clientID), holding("fd00::1"), &dhcpv6.OptIATA{}))
	f.Add((&dhcpv6.RelayMessage{MessageType: dhcpv6.MessageTypeRelayReply, LinkAddr: ip("fd00:1::1"), Options: dhcpv6.RelayOptions{
		Options: dhcpv6.Options{dhcpv6.OptInterfaceID(web1MAC), dhcpv6.OptRelayMessage(&dhcpv6.Message{})},
	}}).ToBytes())
	views := []*model.View{gatewaytest.View(), relaying()}
	f.Fuzz(func(t *testing.T, message []byte) {
		for _, v := range views {
			for _, from := range []model.PortName{web1, db1} {
				for _, src := range v.Ports[from].IPs {
					r := send(v, from, src.String(), message)
					_, b := open(r.Reply)
					_, err := dhcpv4.FromBytes(b)
					if r.Reply != nil && (len(r.Reply) > 14+1280 || err != nil && describe6(b) == "") {
						t.Errorf("a bad reply: %x", r.Reply)
					}
					if slices.ContainsFunc(r.Relayed, func(f Relayed) bool { return f.VNI == v.Networks["twin/web"].VNI }) {
						t.Error("relayed to another tenant")
					}
				}
			}
		}
	})
}
