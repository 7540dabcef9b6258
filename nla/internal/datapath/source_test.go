package datapath

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"weft/internal/model"
	"weft/internal/nstest"
)

const (
	hopByHop, routing, destination = layers.IPProtocolIPv6HopByHop, layers.IPProtocolIPv6Routing, layers.IPProtocolIPv6Destination
	fragment, authentication       = layers.IPProtocolIPv6Fragment, layers.IPProtocolAH
)

type forgery struct {
	name   string
	frame  []byte
	reason string
}

// forgeries are frames from a to b that a managed network refuses.
func forgeries() []forgery {
	router := icmp6(a, b, layers.ICMPv6TypeRouterAdvertisement, &layers.ICMPv6RouterAdvertisement{RouterLifetime: 1800})
	offer4, offer6 := family(ip4).udp(a, b, 67, 68, 300), family(ip6).udp(a, b, 547, 546, 30)
	toB := func(frame []byte) []byte { return patched(frame, 0, b.mac[:]...) }
	all := []forgery{
		{"a stranger's MAC", udp4(a.withMAC(stranger.mac), b), "source-mac"},
		{"another port's MAC", udp4(a.withMAC(c.mac), b), "source-mac"},
		{"another port's IPv4 address", udp4(a.with(c.ip4), b), "source-ip"},
		{"a free IPv4 address", udp4(a.with(stranger.ip4), b), "source-ip"},
		{"no IPv4 address", udp4(a.with(netip.IPv4Unspecified()), b), "source-ip"},
		{"ARP with another's address", arp(a.mac, b.mac, layers.ARPReply, a.with(c.ip4), b), "arp-sender"},
		{"ARP with another's MAC", arp(a.mac, b.mac, layers.ARPReply, a.withMAC(c.mac), b), "arp-sender"},
		{"ARP for other hardware", patched(arp(a.mac, b.mac, layers.ARPReply, a.with(c.ip4), b), 14, 0, 6), "malformed"},
		{"a DHCP answer", offer4, "dhcp-answer"},
		{"a DHCP answer from an odd port", family(ip4).udp(a, b, 6700, 68, 300), "dhcp-answer"},
		{"a DHCP answer in fragments", patched(offer4, 14+6, 0x20), "dhcp-answer"},
		{"an unknown EtherType", exotic(a, b), "ethertype"},
		{"a priority tag", tagged(udp4(a, b), layers.EthernetTypeDot1Q, 0), "vlan-tag"},
		{"a forgery in a tag", tagged(udp4(a.with(c.ip4), b), layers.EthernetTypeDot1Q, 5), "vlan-tag"},
		{"a forgery in two tags", tagged(tagged(router, layers.EthernetTypeDot1Q, 0), layers.EthernetTypeQinQ, 0), "vlan-tag"},
		{"half an IPv4 header", udp4(a, b)[:14+10], "malformed"},
		{"too short an IPv4 header", patched(udp4(a, b), 14, 0x44), "malformed"},
		{"its IPv4 address as an IPv6 source", udp6(a.with(netip.AddrFrom16(a.ip4.As16())), b), "malformed"},
		{"endless extension headers", behind(router, slices.Repeat([]layers.IPProtocol{destination}, 9)...), "malformed"},
		{"a neighbour advertisement in fragments", behind(advertisement(a, b, 0x20, a), fragment), "malformed"},
		{"a first fragment that ends before its decoy", patched(behind(udp6(a, b), fragment, destination), 14+4, 0, 16), "malformed"},
		{"an option of no length", patched(advertisement(a, b, 0x20, a), 14+40+24, 14, 0), "malformed"},
	}
	for _, f := range []forgery{
		{"another port's IPv6 address", udp6(a.with(c.ip6), b), "source-ip"},
		{"a free IPv6 address", udp6(a.with(stranger.ip6), b), "source-ip"},
		{"no IPv6 address", udp6(a.with(netip.IPv6Unspecified()), b), "source-ip"},
		{"another port's link-local address", udp6(a.with(model.LinkLocal(c.mac)), b), "source-ip"},
		{"an idle port's link-local address", udp6(a.with(model.LinkLocal(idle.mac)), b), "source-ip"},
		{"an advertisement of another's address", advertisement(a, b, 0x20, a.with(c.ip6)), "nd-sender"},
		{"an advertisement of another's MAC", advertisement(a, b, 0x20, a.withMAC(c.mac)), "nd-sender"},
		{"a solicitation with another's MAC", toB(solicitation(a, addr("fe80::77"), sourceMAC(a.mac), sourceMAC(c.mac), sourceMAC(a.mac))), "nd-sender"},
		{"a router solicitation with another's MAC", icmp6(a, b, layers.ICMPv6TypeRouterSolicitation,
			&layers.ICMPv6RouterSolicitation{Options: layers.ICMPv6Options{sourceMAC(c.mac)}}), "nd-sender"},
		{"a router advertisement", router, "router-advertisement"},
		{"a redirect", icmp6(a, b, layers.ICMPv6TypeRedirect, gopacket.Payload(make([]byte, 36))), "router-advertisement"},
		{"a DHCPv6 answer", offer6, "dhcp-answer"},
	} {
		hidden := behind(f.frame, hopByHop, destination, routing, authentication, destination)
		all = append(all, f, forgery{f.name + " behind extension headers", hidden, f.reason})
	}
	return append(all, forgery{"a router advertisement in fragments", behind(router, fragment, destination), "router-advertisement"})
}

func TestSourceCheck(t *testing.T) {
	h := newHost(t, Options{})
	forger, victim := h.guests["acme/web/a"], h.guests["acme/web/b"]
	for _, check := range []model.SourceCheck{model.SourceCheckEnforce, model.SourceCheckLog, model.SourceCheckOff} {
		h.change(t, "acme/web/a", func(p *model.Port) { p.SourceCheck = check })
		for _, f := range forgeries() {
			t.Run(string(check)+"/"+f.name, func(t *testing.T) {
				if check == model.SourceCheckEnforce {
					h.expectDrop(t, forger, f.reason, func() { forger.send(t, f.frame) })
					return
				}
				want := h.drops(t, forger.slot, f.reason)
				if check == model.SourceCheckLog {
					want.Logged++
				}
				forger.send(t, f.frame)
				victim.expect(t, f.frame)
				if got := h.drops(t, forger.slot, f.reason); got != want {
					t.Errorf("the count is %+v, want %+v", got, want)
				}
			})
		}
		for _, from := range []endpoint{a.withMAC(broadcast.mac), a.withMAC([6]byte{})} {
			h.expectDrop(t, forger, "source-mac", func() { forger.send(t, udp4(from, b)) })
		}
	}
}

func TestSourceCheckPassesHonestFrames(t *testing.T) {
	h := newHost(t, Options{})
	second4, second6, chosen := addr("10.0.1.200"), addr("fd00:1::200"), addr("fe80::1234:5678")
	n := h.state.View.Networks["acme/web"]
	n.NoDHCP = true
	h.state.View.Networks[n.Name] = n
	h.change(t, "acme/web/a", func(p *model.Port) { p.IPs = append(p.IPs, second4, second6) })
	nobody := a.with(netip.IPv4Unspecified()).with(netip.IPv6Unspecified())
	for name, frame := range map[string][]byte{
		"a second IPv4 address":         udp4(a.with(second4), b),
		"a second IPv6 address":         udp6(a.with(second6), b),
		"its MAC's link-local address":  udp6(a.with(model.LinkLocal(a.mac)), b),
		"a chosen link-local address":   advertisement(a.with(chosen), b, 0x20, a.with(chosen)),
		"a DHCP request":                family(ip4).udp(nobody, b, 68, 67, 300),
		"a DHCPv6 request":              family(ip6).udp(a.with(chosen), b, 546, 547, 30),
		"an ARP reply":                  arp(a.mac, b.mac, layers.ARPReply, a, b),
		"an early MLD report":           behind(icmp6(nobody, b, layers.ICMPv6TypeMLDv2MulticastListenerReportMessageV2, gopacket.Payload{0, 0, 0, 0}), hopByHop),
		"a first IPv6 fragment":         behind(udp6(a, b), fragment),
		"a later IPv6 fragment":         patched(behind(family(ip6).udp(a, b, 547, 546, 30), fragment), 14+40+2, 0, 8),
		"a later IPv4 fragment":         patched(family(ip4).udp(a, b, 67, 68, 30), 14+6, 0, 1),
		"a protocol with no ports":      ip4(a, b, layers.IPProtocolESP, gopacket.Payload{1}),
		"IPv4 with ICMPv6's own number": ip4(a, b, layers.IPProtocolICMPv6, gopacket.Payload{134, 0, 0, 0, 0, 0, 0, 0}),
	} {
		t.Run(name, func(t *testing.T) {
			h.guests["acme/web/a"].send(t, frame)
			h.guests["acme/web/b"].expect(t, frame)
		})
	}
}

// stackSockets see the frames that get past a device's programs, as the host's protocols do.
func stackSockets(t testing.TB, w *wire) []int {
	t.Helper()
	var fds []int
	for _, etherType := range []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6, unix.ETH_P_ARP, 0x88b5} {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		nstest.Check(t, err)
		t.Cleanup(func() { nstest.Check(t, unix.Close(fd)) })
		nstest.Check(t, unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: wirePort(etherType), Ifindex: w.link.Attrs().Index}))
		fds = append(fds, fd)
	}
	return fds
}

func reachedStack(fds []int) bool {
	return slices.ContainsFunc(fds, func(fd int) bool {
		_, err := unix.Read(fd, make([]byte, 1))
		return !errors.Is(err, unix.EAGAIN)
	})
}

func TestHostCannotSpeakToAGuest(t *testing.T) {
	h := newHost(t, Options{})
	guest := h.guests["acme/web/a"]
	h.expectDrop(t, guest, "from-host", func() {
		if _, err := unix.Write(stackSockets(t, guest)[0], udp4(b, a)); !errors.Is(err, unix.ENOBUFS) {
			t.Errorf("sending gave %v, want a refusal", err)
		}
	})
}

// FuzzGuest sends any frame from a guest of each kind of network. It must stay
// in that network, and on a managed one bear the guest's own MAC.
func FuzzGuest(f *testing.F) {
	h := newHost(f, Options{})
	stack := map[model.PortName][]int{}
	for _, name := range []model.PortName{"acme/web/a", "acme/plain/a"} {
		stack[name] = stackSockets(f, h.guests[name])
	}
	uplinkStack := stackSockets(f, h.uplink)
	h.uplink.send(f, udp4(c, endpoint{mac: uplinkMAC, ip4: addr("192.0.2.200")}))
	eventually(f, "the sockets show that they can see a frame", func() bool { return reachedStack(uplinkStack) })
	nstest.Check(f, h.slow.close())

	self := endpoint{mac: [6]byte(h.guests["acme/web/a"].link.Attrs().HardwareAddr), ip4: here, ip6: allNodes.ip6}
	for _, to := range []endpoint{b, c, broadcast, self} {
		for _, frame := range everyEthernet(a, to) {
			f.Add(frame)
		}
	}
	for _, forgery := range forgeries() {
		f.Add(forgery.frame)
	}
	f.Add(whoHas(a, c.ip4))
	f.Add(whoHas(a, here))
	f.Add(solicitation(a, c.ip6))
	f.Add(patched(arriving(there, twinVNI, udp4(c, a)), 0, slices.Concat(self.mac[:], a.mac[:])...))

	f.Fuzz(func(t *testing.T, frame []byte) {
		if len(frame) < 14 || len(frame) > 1400 {
			return
		}
		for sender, sockets := range stack {
			network := h.state.View.Networks[sender.Network()]
			h.guests[sender].send(t, frame)
			if reachedStack(sockets) {
				t.Fatalf("from %s, this reached the host's stack:\n%s", sender, dump(frame))
			}
			for name, w := range h.guests {
				for got := w.poll(t); got != nil; got = w.poll(t) {
					if name.Network() != network.Name || name != sender && network.Managed() && !slices.Equal(got[6:12], a.mac[:]) {
						t.Fatalf("from %s, %s got\n%s", sender, name, dump(got))
					}
				}
			}
			for got := h.uplink.poll(t); got != nil; got = h.uplink.poll(t) {
				if len(got) < 50 || !slices.Equal(got[:14], pathTo(there).Bytes()[:14]) || binary.BigEndian.Uint32(got[46:]) != uint32(network.VNI)<<8 {
					t.Fatalf("from %s, the uplink got\n%s", sender, dump(got))
				}
			}
		}
	})
}
