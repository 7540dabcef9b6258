package datapath

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"weft/internal/model"
	"weft/internal/nstest"
)

// stack plays the host's end of weft-out, past its egress program and behind its ingress.
func (h *host) stack(t *testing.T) *wire {
	t.Helper()
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	nstest.Check(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	nstest.Check(t, errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: wirePort(unix.ETH_P_ALL), Ifindex: h.Exits().Ifindex}),
	))
	return &wire{link: byIndex(h.Exits().Ifindex), fd: fd}
}

// outsideOf returns a guest's addresses in the host's stack.
func (h *host) outsideOf(w *wire, e endpoint) endpoint {
	for _, ip := range []netip.Addr{e.ip4, e.ip6} {
		m := h.tables.mappings.have[bpfAddressKey{Slot: uint32(w.slot), Ip: ipOf(ip)}]
		e = e.with(netip.AddrFrom16(m.Outside.Bytes).Unmap())
	}
	return e
}

// offer writes a frame that may be dropped on its way out, which is an error for its writer.
func (w *wire) offer(frame []byte) { _, _ = unix.Write(w.fd, frame) }

func TestTransitAddressCarriesOnlyWhatItsGuestOpened(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		h := newHost(t, Options{})
		h.state.Forbidden = []netip.Prefix{netip.MustParsePrefix("2001:db8:bad::/48")}
		h.connect(t, func(r *model.Router) { r.NAT, r.NATLimit = true, 2 })
		guest, stack := h.guests["acme/web/a"], h.stack(t)
		transit := h.outsideOf(guest, a)

		answer := f.udp(world, transit.routed(), 53, 1000, 8)
		h.expectDrop(t, guest, "no-connection", func() { stack.offer(answer) })
		sent, leaves := hop(f.udp(a, world, 1000, 53, 8), f.udp(transit, world, 1000, 53, 8))
		guest.send(t, sent)
		stack.expect(t, leaves)
		stack.send(t, answer)
		guest.expect(t, f.udp(world, a, 53, 1000, 8))

		// The quoted upper header keeps its checksum, which nobody checks (RFC 5508, 4.1).
		stack.send(t, f.unreachable(world, transit.routed(), leaves))
		guest.expect(t, f.unreachable(world, a, patched(withTTL(sent, 8), len(sent)-10, leaves[len(sent)-10:][:2]...)))

		neighbour := h.guests["acme/web/b"]
		h.expectDrop(t, neighbour, "no-connection", func() { neighbour.send(t, f.unreachable(b, world, answer)) })

		guest.send(t, f.segment(a, world, 40000, 80, "S"))
		stack.receive(t)
		h.expectDrop(t, guest, "connection-limit", func() { guest.send(t, f.segment(a, world, 40001, 80, "S")) })

		for _, to := range []endpoint{
			{ip4: there, ip6: addr("2001:db8:bad::1")},
			{ip4: addr("169.254.1.1"), ip6: addr("fe80::1")},
			{ip4: addr("127.0.0.1"), ip6: addr("::1")},
			transit,
		} {
			h.expectRefusal(t, neighbour, f.udp(b, to.routed(), 1000, 53, 8), false, Forbidden, "forbidden")
		}
		h.expectRefusal(t, neighbour, f(b, world, layers.IPProtocolUDPLite, gopacket.Payload("any ports")), false, Forbidden, "forbidden")
		h.expectRefusal(t, neighbour, f.udp(b, world, 1000, 4789, 8), false, Forbidden, "forbidden")
		h.expectRefusal(t, neighbour, behind(udp6(b, world), layers.IPProtocolIPv6Routing), false, Forbidden, "forbidden")
		if frame := stack.poll(t); frame != nil {
			t.Errorf("the host's stack got\n%s", dump(frame))
		}
	})
}

func TestPublicAddressAnswersEvenWhatItMayNotCall(t *testing.T) {
	h := newHost(t, Options{})
	public := a.with(addr("203.0.113.10"))
	h.state.View.Pools = map[model.PoolName]model.PublicPool{"dmz": {Subnets: []model.Subnet{{CIDR: netip.MustParsePrefix("203.0.113.0/24")}}}}
	h.change(t, "acme/web/a", func(p *model.Port) { p.PublicIPs = []netip.Addr{public.ip4} })
	guest, stack, f, caller := h.guests["acme/web/a"], h.stack(t), family(ip4), world.with(there)

	h.expectRefusal(t, guest, f.segment(a, caller, 80, 40000, "S."), false, Forbidden, "forbidden")
	stack.send(t, f.segment(caller, public.routed(), 40000, 80, "S"))
	guest.expect(t, f.segment(caller, a, 40000, 80, "S"))
	sent, leaves := hop(f.segment(a, caller, 80, 40000, "S."), f.segment(public, caller, 80, 40000, "S."))
	guest.send(t, sent)
	stack.expect(t, leaves)
	h.expectRefusal(t, guest, f.segment(a, caller, 80, 40000, "S"), false, Forbidden, "forbidden")
	h.expectDrop(t, guest, "source-ip", func() { stack.offer(f.segment(b.routed(), public.routed(), 40000, 80, "S")) })
}

func TestQuotaBoundsTheHostsConntrack(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		h := newHost(t, Options{})
		h.connect(t, func(r *model.Router) { r.NAT, r.NATLimit = true, 1 })
		h.guard(t, model.SecurityGroup{})
		guest := h.guests[guarded]
		guest.send(t, f.udp(a, world, 1000, 53, 8))

		// A connection that began inside the network counts once it turns outside.
		guest.send(t, f.udp(a, world.withMAC(b.mac), 1001, 53, 8))
		h.guests["acme/web/b"].receive(t)
		h.expectDrop(t, guest, "connection-limit", func() { guest.send(t, f.udp(a, world, 1001, 53, 8)) })

		from, to, family := h.outsideOf(guest, a).ip6, world.ip6, netlink.InetFamily(unix.AF_INET6)
		if f.is4() {
			from, to, family = h.outsideOf(guest, a).ip4, world.ip4, unix.AF_INET
		}
		nstest.Check(t, netlink.ConntrackCreate(netlink.ConntrackTable, family, &netlink.ConntrackFlow{
			FamilyType: uint8(family), TimeOut: 3600,
			Forward: netlink.IPTuple{Protocol: unix.IPPROTO_UDP, SrcIP: from.AsSlice(), SrcPort: 1000, DstIP: to.AsSlice(), DstPort: 53},
			Reverse: netlink.IPTuple{Protocol: unix.IPPROTO_UDP, SrcIP: to.AsSlice(), SrcPort: 53, DstIP: from.AsSlice(), DstPort: 1000},
		}))
		nstest.Check(t, h.connections.sweep(Now()+time.Hour))
		if left, err := netlink.ConntrackTableList(netlink.ConntrackTable, family); err != nil || len(left) > 0 {
			t.Errorf("the connection has ended, but the host has %v (%v)", left, err)
		}
	})
}
